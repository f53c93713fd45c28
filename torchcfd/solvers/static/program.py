"""The dense program of the static solver, and its linear algebra.

No shape may depend on the data, and even the number of groups is not known here. So both kinds of constraint
become penalties inside one Cholesky factor. A row on its bound gets a huge diagonal entry. The groups' sums
get a moderate penalty, whose multipliers are updated with each solve (the method of multipliers).
"""

from typing import NamedTuple

import torch
from torch import Tensor

STIFFNESS = 1e12  # of a row on its bound
# The penalty on the sums adds rounding errors to the factor, which must stay well below the ridge.
_PENALTY = {torch.float32: 15.0, torch.float64: 1e5}
_ADJOINT_STEPS = 3


class Program(NamedTuple):
    """Minimise aᵀH a / 2 + slopeᵀa over masses between zero and `upper` that add up to one in each group.

    The entries of H are of the order of one, and it is positive semi-definite. A row that takes no part has
    only its ridge there, and zeros elsewhere.
    """

    hessian: Tensor  # (B, n, n)
    slope: Tensor  # (B, n, 1)
    same: Tensor  # (B, n, n): one where two rows are in one group
    start: Tensor  # (B, n, 1): feasible
    upper: Tensor | None  # (B, n, 1)
    totals: Tensor  # (B, n, 1): one for the rows that take part


class Factor:
    """Of H with both penalties. Each solve corrects the one before, so a little jitter costs no accuracy."""

    def __init__(self, hessian: Tensor, same: Tensor) -> None:
        self.penalty = _PENALTY[hessian.dtype]
        self.matrix = torch.add(hessian, same, alpha=self.penalty)
        self.diagonal = self.matrix.diagonal(dim1=1, dim2=2)[..., None]
        rounding = self.penalty * torch.finfo(hessian.dtype).eps * hessian.shape[1] ** 0.5
        self.unchanged = self.diagonal + (rounding - 1)

    def factor(self, gain: Tensor) -> None:
        """`gain` (B, n, 1) is one more than what is added to the diagonal."""
        torch.add(self.unchanged, gain, out=self.diagonal)
        self.root, self.failed = torch.linalg.cholesky_ex(self.matrix)

    def solve(self, values: Tensor) -> Tensor:
        # On CUDA a batched `cholesky_solve` may go to MAGMA, which a CUDA graph cannot record.
        half = torch.linalg.solve_triangular(self.root, values, upper=False)
        return torch.linalg.solve_triangular(self.root.mT, half, upper=True)


def within_bounds(masses: Tensor, upper: Tensor | None) -> Tensor:
    return masses.clamp(min=0) if upper is None else torch.minimum(masses.clamp(min=0), upper)


def free_rows(masses: Tensor, upper: Tensor | None) -> Tensor:
    """One for the masses that are on no bound."""
    return masses.sign() if upper is None else masses.sign() * (masses < upper)


def sum_penalty(program: Program, masses: Tensor, penalty: float) -> Tensor:
    """Its gradient. The rounding errors are alike within a group, and so harmless."""
    return torch.baddbmm(program.totals, program.same, masses, beta=-penalty, alpha=penalty)


def feasible(program: Program, masses: Tensor) -> Tensor:
    """Mend the sums. Rows stay on their bounds wherever those allow, and a failed factor gives the start."""
    _, _, same, start, upper, _ = program
    if upper is None:
        totals = same @ masses
        return torch.where(totals > 0, masses / totals, start)
    rounding = 8 * torch.finfo(masses.dtype).eps
    for rows, ignored in ((free_rows(masses, upper), 0.0), (start.sign(), rounding)):
        missing = torch.nn.functional.hardshrink(same @ (start - masses), ignored)
        room = torch.where(missing > 0, upper - masses, masses) * rows
        share = (missing / (same @ room).clamp(min=1e-30)).clamp(-1, 1)
        masses = within_bounds(torch.addcmul(masses, share, room), upper)
    return masses


def _centred(same: Tensor, values: Tensor, free: Tensor) -> Tensor:
    """Subtract each group's mean over its free rows."""
    return torch.addcdiv(values, same @ (values * free), (same @ free).clamp(min=1), value=-1)


def value_at(program: Program, masses: Tensor) -> Tensor:
    """Twice the program's value, (B,)."""
    return (masses * torch.baddbmm(program.slope, program.hessian, masses, beta=2)).sum((1, 2))


def adjoint(hessian: Tensor, same: Tensor, free: Tensor, rhs: Tensor) -> Tensor:
    """Minimise dᵀH d / 2 − rhsᵀd, where d is zero off the `free` rows and sums to zero in each group."""
    factor = Factor(hessian, same)
    factor.factor(free.masked_fill(free == 0, STIFFNESS))
    rhs = _centred(same, rhs, free)
    solution = factor.solve(rhs)
    for _ in range(_ADJOINT_STEPS - 1):
        excess = same @ solution
        rhs = torch.add(rhs, excess, alpha=-factor.penalty)
        left = torch.baddbmm(torch.add(rhs, excess, alpha=-factor.penalty), hessian, solution, alpha=-1)
        solution = solution + factor.solve(left)
    return solution * free
