"""Each solver's form for a problem with moments."""

import torch
from torch import Tensor

from torchcfd.solvers.moments import iterative, stored
from torchcfd.solvers.moments.held import Found
from torchcfd.solvers.problem import Problem

_SOLVE = {"active_set": stored.by_pivoting, "qpth": stored.by_qpth}


def solve(solver: str, problem: Problem, tol: float, max_iter: int) -> Found:
    return _SOLVE.get(solver, iterative.solve)(problem, tol, max_iter)


def adjoint(
    solver: str, problem: Problem, rhs: Tensor, free: Tensor, multipliers: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    """As `Solver.adjoint`, for steps that keep the binding moments. Also return their multipliers."""
    assert problem.moments is not None
    binding = torch.logical_or(multipliers, problem.moments.leeway[:, None] == 0)
    return (stored if solver in _SOLVE else iterative).adjoint(problem, rhs, free, binding, tol, max_iter)
