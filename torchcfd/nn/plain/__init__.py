"""A fast path for the usual training step: a small problem with groups, on a CPU.

On such a problem the general path, ``nn/balancing.py``, spends its time on hundreds of tiny tensor
operations. This one solves the same program from one stored Gram matrix, with NumPy around the C++ solver. It
raises no errors or warnings: a call that is unusual, or fails to converge, is left to the general path. The
tests check that the two agree.
"""
