"""Which solver runs."""

import importlib.util
from typing import Protocol

import torch
from torch import Tensor

from torchcfd.solvers import active_set, dense, matrix_free, qpth
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.support.ops import constant_when_compiled
from torchcfd.support.words import choose

DENSE_ROWS = 2000


class Solver(Protocol):
    """A solver is a module with these names."""

    TOLERANCE: float  # the default tol
    MAX_ITER: int  # the default max_iter
    MATRICES: int  # how many n × n matrices it holds at its peak

    def solve(self, problem: Problem, tol: float, max_iter: int) -> Iterate:
        """Return feasible masses, with their exact gradient. The caller judges convergence."""

    def adjoint(self, problem: Problem, rhs: Tensor, free: Tensor, tol: float, max_iter: int) -> Tensor:
        """Minimise dᵀH d / 2 − rhsᵀd over the d that are zero off `free` and sum to zero in each group."""


SOLVERS: dict[str, Solver] = {"active_set": active_set, "qpth": qpth, "matrix_free": matrix_free}
SOLVERS["low_rank"] = matrix_free  # on a factored operator


def check_solver(name: str) -> None:
    choose("solver", name, ("auto", *SOLVERS))


@constant_when_compiled
def _has_qpth(required: bool) -> bool:
    return qpth.library() is not None if required else importlib.util.find_spec("qpth") is not None


def choose_solver(name: str, rows: int, device: torch.device) -> str:
    """Resolve ``solver=``, and refuse one that cannot run before any work is done."""
    check_solver(name)
    if name == "auto":
        if rows > DENSE_ROWS:
            return "matrix_free"
        return "qpth" if device.type == "cuda" and _has_qpth(False) else "active_set"
    if name == "qpth":
        _has_qpth(True)
    dense.check_memory(name, rows, SOLVERS[name].MATRICES, device)
    return name
