"""``solver="active_set"``: block pivoting on stored matrices. In C++ on a CPU, a problem per thread."""

import torch

from torchcfd.operators import native
from torchcfd.solvers import dense
from torchcfd.solvers.interior_point import minimise
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.solvers.search import Search

TOLERANCE, MAX_ITER, MATRICES = 1e-6, 300, 4
_ROUNDS = 40

adjoint = dense.adjoint


def _pivot_natively(problem: Problem, rounds: int) -> Iterate:
    masses, used = problem.start.new_empty(problem.start.shape), problem.group.new_empty(len(problem.group))
    (batch, n), linear = masses.shape, problem.centre - problem.embedding
    size = torch.get_num_threads() * max(1, 2**18 // n**2)  # so that the matrices stay in cache
    for first in range(0, batch, size):
        at = slice(first, first + size)
        matrix = problem.gram.select(at).matrix()
        arguments = dense.native_arguments(problem, matrix, problem.ridge, problem.group, at)
        native.call("pivot", *arguments, linear[at], problem.upper[at], rounds, masses[at], used[at])
    masses = problem.repair(masses)
    return Iterate(masses, problem.product(masses) - problem.embedding, used)


def solve(problem: Problem, tol: float, max_iter: int) -> Iterate:
    if not dense.runs_natively(problem):
        searches = (Search(dense.DenseSystem(part), tol, max_iter) for _, part in problem.chunks())
        found = [minimise(search, search.problem.start, _ROUNDS) for search in searches]
        return Iterate(*map(torch.cat, zip(*found, strict=True)))
    rounds = min(_ROUNDS, max_iter)
    result = _pivot_natively(problem, rounds)
    unsettled = (~(problem.residual(result.masses, result.gradient) <= tol)).nonzero()[:, 0]
    if len(unsettled):
        for at, part in problem.select(unsettled).chunks():
            problems = unsettled[at]
            # Two more rounds refine an answer that only rounding has spoilt.
            search = Search(dense.DenseSystem(part), tol, max_iter - rounds)
            better = minimise(search, result.masses[problems], 2)
            result.masses[problems], result.gradient[problems] = better.masses, better.gradient
            result.iterations[problems] += better.iterations
    return result
