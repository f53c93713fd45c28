"""The moments that a linear solve holds, and the optimality conditions that they add.

A moment is *held* if it is in the active set, as an equality. Each equality is regularised to
Fᵀd − give·λ = gap, with λ its multiplier and `give` tiny. That amounts to a quadratic penalty too stiff to
show in the result. It makes λ unique where the features are collinear, or where the free rows cannot meet
them all; λ then points to the rows that must be freed.
"""

from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchcfd.solvers.problem import Iterate, Moments, Problem, Subset
from torchcfd.solvers.search import Enough

PRECISION = 1e-8  # to which a moment must be met
_GIVE = 1e-10  # as in csrc/quadratic.h
_JITTER = 1e-13  # as in csrc/quadratic.h


class Hold(NamedTuple):
    """The equalities Fᵀd − give·λ = gap that a step d must meet."""

    held: Tensor  # (B, G, m): which moments are equalities
    gap: Tensor  # (B, G, m)
    give: Tensor  # (B, G, m)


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
    """Give each row its group's multipliers: from (B, G, m) to (B, n, m)."""
    return problem.coupling.member.mT @ multipliers


def by_group(problem: Problem, multipliers: Tensor) -> Tensor:
    """Undo `by_row`."""
    return (
        problem.coupling.member @ multipliers / problem.coupling.sum(problem.active).clamp(min=1)[..., None]
    )


def breach(problem: Problem, masses: Tensor, multipliers: Tensor) -> Tensor:
    """Return each problem's largest violation, (B,).

    That is how far a moment lies outside its range or, if its multiplier is not zero, from its bound.
    """
    values = means(problem, masses)
    leeway = moments_of(problem).leeway[:, None]
    apart = (values - torch.where(multipliers > 0, leeway, -leeway)).abs()
    return torch.where(multipliers == 0, values.abs() - leeway, apart).amax((1, 2))


def residual(problem: Problem, masses: Tensor, gradient: Tensor, missed: Tensor) -> Tensor:
    """Return the problem's residual, raised to at least one where a moment is `missed`."""
    projected = problem.residual(masses, gradient)
    return torch.where(missed <= PRECISION, projected, projected.clamp(min=1))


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
    """Return the equalities that keep the `binding` (B, n, m) moments unchanged."""
    held = by_group(problem, binding.double()) > 0
    return Hold(held, *torch.zeros_like(held, dtype=torch.float64).expand(2, -1, -1, -1))
