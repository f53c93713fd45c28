"""The benchmarks. Each package runs from the checkout as `python -m benchmarks.<name>`, and takes `--help`.

A package's `__main__.py` lists its sections and reads the command line. `designs.py` generates the data, and
`entrants.py` holds the estimators that are compared. The code that several packages need is in `common`.
"""
