"""``solver="active_set"``: block pivoting on stored matrices. In C++ on a CPU, a problem per thread."""

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.solvers import dense
from torchcfd.solvers.interior_point import minimise
from torchcfd.solvers.memory import in_parts
from torchcfd.solvers.moments import dense as dense_moments
from torchcfd.solvers.moments import held
from torchcfd.solvers.moments.held import HeldIterate
from torchcfd.solvers.moments.search import HeldSearch, minimise_held
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.solvers.search import Search

TOLERANCE = 1e-6
MAX_ITER = 300
_ROUNDS = 40

adjoint = dense.adjoint
adjoint_with_moments = dense_moments.adjoint


def matrices(capped: bool) -> int:
    return dense.MATRICES


def rounds_within(max_iter: int) -> int:
    return min(_ROUNDS, max_iter)


def pivot_natively(problem: Problem, rounds: int, *moments: Tensor) -> Iterate:
    """Pivot in C++. With moments, `moments` holds their features, their leeway, and room for multipliers."""
    masses = problem.start.new_empty(problem.start.shape)
    used = problem.group.new_empty(len(problem.group))
    batch, n = masses.shape
    linear = problem.centre - problem.embedding
    size = torch.get_num_threads() * max(1, 2**18 // n**2)  # so that the matrices stay in cache
    for first in range(0, batch, size):
        at = slice(first, first + size)
        matrix = problem.gram.select(at).matrix()
        arguments = dense.native_arguments(problem, matrix, problem.ridge, problem.group, at)
        arguments += (
            linear[at],
            problem.upper[at],
            rounds,
            masses[at],
            used[at],
            *(each[at] for each in moments),
        )
        native.call("pivot_with_moments" if moments else "pivot", *arguments)
    masses = problem.repair(masses)
    return Iterate(masses, problem.product(masses) - problem.embedding, used)


def _pivot_in_torch(problem: Problem, masses: Tensor, rounds: int, tol: float, max_iter: int) -> Iterate:
    def pivoted(at: slice, part: Problem) -> Iterate:
        return minimise(Search(dense.DenseSystem(part), tol, max_iter), masses[at], rounds)

    return Iterate.joined(in_parts(problem, dense.MATRICES, pivoted))


def solve(problem: Problem, tol: float, max_iter: int) -> Iterate:
    if not dense.runs_natively(problem):
        return _pivot_in_torch(problem, problem.start, _ROUNDS, tol, max_iter)
    rounds = rounds_within(max_iter)
    result = pivot_natively(problem, rounds)
    unsettled = (~(problem.residual(result.masses, result.gradient) <= tol)).nonzero()[:, 0]
    if len(unsettled):
        # Two more rounds are enough where only rounding errors kept the residual above tol.
        better = _pivot_in_torch(
            problem.select(unsettled), result.masses[unsettled], 2, tol, max_iter - rounds
        )
        result.improve(unsettled, better)
    return result


def _pivot_with_moments_in_torch(
    problem: Problem, masses: Tensor, guess: Tensor | None, rounds: int, tol: float, max_iter: int
) -> HeldIterate:
    def pivoted(at: slice, part: Problem) -> HeldIterate:
        signs = None if guess is None else held.by_group(part, guess[at])
        search = HeldSearch(dense_moments.HeldDenseSystem(part), tol, max_iter, signs)
        return minimise_held(search, masses[at], rounds)

    return HeldIterate.joined(in_parts(problem, dense.MATRICES, pivoted))


def solve_with_moments(problem: Problem, tol: float, max_iter: int) -> HeldIterate:
    rounds = rounds_within(max_iter)
    if not dense.runs_natively(problem):
        return _pivot_with_moments_in_torch(problem, problem.start, None, rounds, tol, max_iter)
    multipliers = torch.empty_like(held.means(problem, problem.start))
    result = pivot_natively(problem, rounds, *held.moments_of(problem), multipliers)
    result.gradient.add_(held.force(problem, multipliers.nan_to_num_(0.0)))
    missed = held.breach(problem, result.masses, multipliers)
    by_row = held.by_row(problem, multipliers)
    unsettled = (~(held.residual(problem, result.masses, result.gradient, missed) <= tol)).nonzero()[:, 0]
    if len(unsettled):
        better = _pivot_with_moments_in_torch(
            problem.select(unsettled), result.masses[unsettled], by_row[unsettled], 3, tol, max_iter - rounds
        )
        result.improve(unsettled, better.iterate)
        by_row[unsettled] = better.multipliers
    return HeldIterate(result, by_row)
