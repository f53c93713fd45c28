"""Which solver runs."""

import functools
import importlib.util
from typing import Protocol

import torch
from torch import Tensor

from torchcfd.solvers import active_set, matrix_free, memory, qpth
from torchcfd.solvers.moments.held import HeldIterate
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.support.ops import constant_when_compiled
from torchcfd.support.warnings import FallbackWarning, warn
from torchcfd.support.words import choose

DENSE_ROWS = 2000


class Solver(Protocol):
    """A solver is a module with these names."""

    TOLERANCE: float  # the default tol
    MAX_ITER: int  # the default max_iter

    def matrices(self, capped: bool) -> int:
        """How many n × n matrices a problem holds at the peak, with or without upper bounds."""

    def solve(self, problem: Problem, tol: float, max_iter: int) -> Iterate:
        """Return feasible masses, with their exact gradient. The caller judges convergence."""

    def adjoint(self, problem: Problem, rhs: Tensor, free: Tensor, tol: float, max_iter: int) -> Tensor:
        """Minimise dᵀH d / 2 − rhsᵀd over the d that are zero off `free` and sum to zero in each group."""

    def solve_with_moments(self, problem: Problem, tol: float, max_iter: int) -> HeldIterate:
        """As `solve`, for a problem with moments. Also return their multipliers."""

    def adjoint_with_moments(
        self, problem: Problem, rhs: Tensor, free: Tensor, binding: Tensor, tol: float, max_iter: int
    ) -> tuple[Tensor, Tensor]:
        """As `adjoint`, over the d that also keep the `binding` moments. Return d and their multipliers."""


SOLVERS: dict[str, Solver] = {"active_set": active_set, "qpth": qpth, "matrix_free": matrix_free}
SOLVERS["low_rank"] = matrix_free  # on a factored operator


def check_solver(name: str) -> None:
    choose("solver", name, ("auto", *SOLVERS, "static"))  # the last takes a stored matrix, and no `Problem`


@functools.cache
def _qpth_imports() -> bool:
    """Whether qpth can be imported. An installed one fails if its cvxpy was built for another NumPy."""
    if importlib.util.find_spec("qpth") is None:
        return False
    try:
        qpth.library()
    except Exception as error:
        warn(f"qpth fails to import ({error.__cause__ or error}), so active_set is used.", FallbackWarning)
        return False
    return True


def _shortage(name: str, rows: int, capped: bool, device: torch.device) -> str | None:
    return memory.shortage(name, rows, SOLVERS[name].matrices(capped), device)


def _first_that_fits(names: list[str], rows: int, capped: bool, device: torch.device) -> str:
    chosen = next(name for name in names if not _shortage(name, rows, capped, device))
    if chosen != names[0]:
        warn(
            f"A single problem of {rows:,} rows is too large for solver={names[0]!r} in the memory that is "
            f"free on {device}, so {chosen!r} is used.",
            FallbackWarning,
        )
    return chosen


@constant_when_compiled
def _has_qpth(required: bool) -> bool:
    return qpth.library() is not None if required else _qpth_imports()


def choose_solver(name: str, rows: int, capped: bool, device: torch.device) -> str:
    """Resolve ``solver=``, and refuse one that cannot run before any work is done."""
    check_solver(name)
    if name == "auto" and rows > DENSE_ROWS:
        return "matrix_free"
    asks_memory = not torch.compiler.is_compiling()  # free memory changes, and a compiled graph does not
    if name == "auto":
        names = ["qpth"] * (device.type == "cuda" and _has_qpth(False)) + ["active_set", "matrix_free"]
        return _first_that_fits(names, rows, capped, device) if asks_memory else names[0]
    if name == "qpth":
        _has_qpth(True)
    if asks_memory and (shortage := _shortage(name, rows, capped, device)):
        raise MemoryError(f"{shortage} Use solver='matrix_free', which stores no matrix.")
    return name
