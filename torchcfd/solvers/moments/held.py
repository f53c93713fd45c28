"""The moments that a linear solve holds, and the optimality conditions that they add.

A moment that is held gives a little: Fᵀd − give·λ = gap, with λ its multiplier. That is a penalty too stiff
to show in the result. It makes λ unique where the features are collinear, or where the free rows cannot meet
them all, and λ then points to the rows that must be freed.
"""

from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchcfd.solvers.problem import Iterate, Moments, Problem, Subset
from torchcfd.solvers.search import Enough

PRECISION = 1e-8  # to which a moment must be met
_GIVE, _JITTER = 1e-10, 1e-13  # as in csrc/quadratic.h


class Hold(NamedTuple):
    """All are (B, G, m)."""

    held: Tensor
    gap: Tensor
    give: Tensor


class HeldIterate(NamedTuple):
    iterate: Iterate  # its gradient includes F λ
    multipliers: Tensor  # (B, n, m): λ of each row's group

    @staticmethod
    def joined(parts: list["HeldIterate"]) -> "HeldIterate":
        iterate = Iterate.joined([part.iterate for part in parts])
        return HeldIterate(iterate, torch.cat([part.multipliers for part in parts]))


class HeldSystem(Protocol):
    """A `System` whose steps also close the gaps of a `Hold`."""

    def eased(self, move: Tensor, free: Subset, hold: Hold) -> Tensor:
        """As `System.offset`."""

    def held_newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return d, H d + F λ, and λ (B, G, m)."""


def moments_of(problem: Problem) -> Moments:
    return cast(Moments, problem.moments)


def means(problem: Problem, masses: Tensor) -> Tensor:
    """Fᵀa in each group, (B, G, m)."""
    return problem.coupling.split(masses).mT @ moments_of(problem).features


def force(problem: Problem, multipliers: Tensor) -> Tensor:
    """F λ, (B, n)."""
    return problem.coupling.pick(moments_of(problem).features @ multipliers.mT)


def by_row(problem: Problem, multipliers: Tensor) -> Tensor:
    return problem.coupling.member.mT @ multipliers


def by_group(problem: Problem, multipliers: Tensor) -> Tensor:
    return (
        problem.coupling.member @ multipliers / problem.coupling.sum(problem.active).clamp(min=1)[..., None]
    )


def breach(problem: Problem, masses: Tensor, multipliers: Tensor) -> Tensor:
    """How far a moment lies outside its range, or from the end that its multiplier holds it at, (B,)."""
    found = means(problem, masses)
    leeway = moments_of(problem).leeway[:, None]
    apart = (found - torch.where(multipliers > 0, leeway, -leeway)).abs()
    return torch.where(multipliers == 0, found.abs() - leeway, apart).amax((1, 2))


def residual(problem: Problem, masses: Tensor, gradient: Tensor, missed: Tensor) -> Tensor:
    """Masses that miss a moment are never near the optimum, however small their projected gradient."""
    found = problem.residual(masses, gradient)
    return torch.where(missed <= PRECISION, found, found.clamp(min=1))


def factor_constraints(problem: Problem, hold: Hold, schur: Tensor) -> tuple[Tensor, Tensor]:
    """Factor the Schur complement of each group's sum and moments: one matrix, or one for each group.

    Also return which of them take part. The others get a row of the identity.
    """
    sizes = schur.diagonal(dim1=-2, dim2=-1)
    used = torch.nn.functional.pad(hold.held, (1, 0), value=True).reshape(sizes.shape)
    give = hold.give + _GIVE / problem.scale[:, None, None]
    give = torch.nn.functional.pad(give, (1, 0)).reshape(sizes.shape)
    give = give + _JITTER * sizes * (give > 0)
    used = used & (sizes + give > 0)
    schur = schur * (used[..., None] & used[..., None, :]) + torch.diag_embed(give.where(used, 1.0))
    return torch.linalg.cholesky_ex(schur)[0], used


def binding_moments(problem: Problem, multipliers: Tensor) -> Tensor:
    """Mark the moments (B, n, m) that are equalities, or that lie at an end of their range."""
    return torch.logical_or(multipliers, moments_of(problem).leeway[:, None] == 0)


def in_place(problem: Problem, binding: Tensor) -> Hold:
    """Keep the moments where they are, if they are `binding` (B, n, m)."""
    held = by_group(problem, binding.double()) > 0
    return Hold(held, *torch.zeros_like(held, dtype=torch.float64).expand(2, -1, -1, -1))
