# These change PyTorch or KeOps for good, so `test_apart.py` runs them in processes of their own.
collect_ignore = ["simulated.py", "on_simulator.py", "on_stand_in.py"]
