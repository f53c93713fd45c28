"""``solver="matrix_free"``: block pivoting with conjugate gradients inside, in memory linear in n.

On a low-rank Gram operator this is ``solver="low_rank"``, and the preconditioner is then exact.
"""

import torch

from torchcfd.solvers import iterative
from torchcfd.solvers.interior_point import minimise
from torchcfd.solvers.merging import Merged
from torchcfd.solvers.moments import held
from torchcfd.solvers.moments import iterative as iterative_moments
from torchcfd.solvers.moments.held import HeldIterate
from torchcfd.solvers.moments.search import HeldSearch, minimise_held
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.solvers.search import Search
from torchcfd.support.progress import progress

TOLERANCE = 1e-3
MAX_ITER = 3000
ROUNDS = 100

adjoint = iterative.adjoint
adjoint_with_moments = iterative_moments.adjoint


def matrices(capped: bool) -> int:
    return 0


def solve(problem: Problem, tol: float, max_iter: int) -> Iterate:
    result = Iterate.zeros(problem)
    with progress("Balancing", unit=" passes") as bar:
        for b, rows, single in iterative.each_problem(problem):
            part = iterative.reduced(single)
            search = Search(iterative.IterativeSystem(part, tol, max_iter, bar), tol, max_iter)
            iterate = minimise(search, part.start, ROUNDS)
            if isinstance(part, Merged):
                iterate = part.on_all_rows(iterate, single.upper)
            result.put(b, rows, iterate)
    return result


def solve_with_moments(problem: Problem, tol: float, max_iter: int) -> HeldIterate:
    result = HeldIterate(Iterate.zeros(problem), torch.zeros_like(held.moments_of(problem).features))
    with progress("Balancing", unit=" passes") as bar:
        for b, rows, single in iterative.each_problem(problem):
            part = iterative.reduced(single)
            search = HeldSearch(
                iterative_moments.HeldIterativeSystem(part, tol, max_iter, bar), tol, max_iter
            )
            iterate, multipliers = minimise_held(search, part.start, ROUNDS)
            if isinstance(part, Merged):
                iterate = part.on_all_rows(iterate, single.upper)
                multipliers = multipliers[:, part.kinds.kind]
            result.iterate.put(b, rows, iterate)
            result.multipliers[b, rows] = multipliers[0]
    return result
