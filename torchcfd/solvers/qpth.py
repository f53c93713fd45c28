"""``solver="qpth"``: qpth's batched interior-point method, checked and finished by pivoting.

qpth reports no failure, stops for a whole batch at once, and leaves no weight exactly at zero. Its own
backward pass inherits those errors, so the gradient is taken at the finished solution.
"""

import importlib
from typing import Any

import torch
from torch import Tensor

from torchcfd.solvers import dense
from torchcfd.solvers.interior_point import minimise
from torchcfd.solvers.memory import in_parts
from torchcfd.solvers.moments import dense as dense_moments
from torchcfd.solvers.moments.held import HeldIterate
from torchcfd.solvers.moments.search import HeldSearch, minimise_held
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.solvers.search import Search
from torchcfd.support.concurrency import Lock
from torchcfd.support.warnings import FallbackWarning, warn

TOLERANCE = 1e-6
MAX_ITER = 300
ROUNDS = 10
# qpth stops at this loose tolerance, since its iterations synchronise with a GPU twelve times as often as
# rounds of pivoting do.
_ROUGHLY = 1e-2
_SAFE_BATCHED_LU = 128  # larger ones crash in MKL once torch.set_num_threads has been called
_LOCK = Lock()  # qpth keeps a mask of the problem's size in a global variable

adjoint = dense.adjoint
adjoint_with_moments = dense_moments.adjoint


def matrices(capped: bool) -> int:
    return 32 if capped else 13


def library() -> Any:
    try:
        return importlib.import_module("qpth.qp")
    except ImportError as error:
        raise ImportError(
            "solver='qpth' needs the qpth package. Install it with `pip install qpth` (it requires NumPy 1), "
            "or use solver='active_set'."
        ) from error


def _guess(problem: Problem, matrix: Tensor, capped: bool, max_iter: int) -> Tensor:
    """Return qpth's rough solution. Its variables are n times the masses, to suit its absolute tolerances."""
    members = problem.coupling.member
    batch, n = problem.group.shape
    groups = members.shape[1]
    scale = problem.scale[:, None]
    # One spare variable per group carries the sum of a group that a problem lacks. qpth's line search gives
    # NaN on a slack that stops moving, so spares have no bound, and absent rows are pushed to zero.
    lacking = members.sum(2) == 0
    identity = torch.eye(n + groups, dtype=matrix.dtype, device=matrix.device).expand(batch, -1, -1)
    quadratic = identity.clone()
    hessian = dense.hessian(problem, matrix.clone(), problem.ridge, problem.group)
    quadratic[:, :n, :n] = hessian / scale[..., None]
    linear = n * problem.among(problem.active).centred(problem.centre - problem.embedding) / scale
    linear = torch.nn.functional.pad(linear.where(problem.active, 1.0), (0, groups))
    equalities = torch.cat([members, torch.diag_embed(lacking)], 2)
    inequalities = -identity[:, :n]
    limits = torch.zeros_like(problem.upper)
    if capped:
        upper = (n * problem.upper.clamp(max=2)).where(problem.active, 2.0)
        inequalities = torch.cat([inequalities, identity[:, :n]], 1)
        limits = torch.cat([limits, upper], 1)
    if problem.moments is not None:  # as ranges, since collinear equalities would make its system singular
        features, leeway = problem.moments
        rows = torch.nn.functional.pad(
            (members[:, :, None] * features.mT[:, None]).flatten(1, 2), (0, groups)
        )
        ranges = (n * leeway.clamp(1e-4, 1e3)).repeat(1, groups)
        inequalities = torch.cat([inequalities, rows, -rows], 1)
        limits = torch.cat([limits, ranges, ranges], 1)
    sums = torch.where(lacking, 1, n).to(linear.dtype)
    arguments = quadratic, linear, inequalities, limits, equalities, sums

    size = 1 if matrix.device.type == "cpu" and limits.shape[1] > _SAFE_BATCHED_LU else batch
    solver = library().QPFunction(eps=_ROUGHLY, verbose=-1, maxIter=min(max_iter, 20), check_Q_spd=False)
    solutions = []
    for part in zip(*(each.split(size) for each in arguments), strict=True):
        try:
            with _LOCK, torch.device(matrix.device):  # otherwise qpth builds its matrices on the CPU
                solutions.append(solver(*part))
        except torch.OutOfMemoryError:
            raise
        except (RuntimeError, TypeError):  # a singular system: pivoting starts afresh
            solutions.append(torch.full_like(part[1], torch.nan))
    masses = (torch.cat(solutions)[:, :n] / n).where(problem.active, 0.0)
    near = _ROUGHLY * problem.start
    on_top = masses > problem.upper - near
    return problem.repair(torch.where(on_top, problem.upper, masses.masked_fill(masses < near, 0)))


def first_guess(system: dense.DenseSystem, capped: bool, max_iter: int) -> Tensor:
    try:
        return _guess(system.problem, system.matrix, capped, max_iter)
    except torch.OutOfMemoryError:
        if len(system.matrix) > 1:
            raise
        warn("qpth ran out of memory on a single problem, so pivoting alone solves it.", FallbackWarning)
    return system.problem.start


def solve(problem: Problem, tol: float, max_iter: int) -> Iterate:
    capped = bool(problem.upper.isfinite().any())

    def finished(_: slice, part: Problem) -> Iterate:
        system = dense.DenseSystem(part)
        masses = first_guess(system, capped, max_iter)
        return minimise(Search(system, tol, max_iter), masses, ROUNDS)

    return Iterate.joined(in_parts(problem, matrices(capped), finished))


def solve_with_moments(problem: Problem, tol: float, max_iter: int) -> HeldIterate:
    capped = bool(problem.upper.isfinite().any())

    def finished(_: slice, part: Problem) -> HeldIterate:
        system = dense_moments.HeldDenseSystem(part)
        masses = first_guess(system, capped, max_iter)
        return minimise_held(HeldSearch(system, tol, max_iter), masses, 2 * ROUNDS)

    return HeldIterate.joined(in_parts(problem, matrices(capped), finished))
