"""The quadratic program behind the weights, its solvers, and its gradient."""

from torchcfd.solvers.solution import Solution

__all__ = ["Solution"]
