"""Whether any weights can meet the moments, and if not, the least tolerance at which some can.

For each group that is a linear program: minimise t over masses with |Fᵀa| ≤ κ t. κ is one for a moment that
the tolerance relaxes, and nearly zero for the others. Mehrotra's interior-point method solves a batch of them
in a few steps of n m² work each, with no pass over the kernel.
"""

import itertools
import json
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfd.operators.coupling import Coupling
from torchcfd.solvers.moments.held import PRECISION
from torchcfd.support.ops import operator
from torchcfd.support.words import listing

_STEPS = 80
_EXACT = 1e-6  # κ of a moment that is never relaxed


class _Least(NamedTuple):
    tolerance: Tensor  # (B, G): a tolerance that can be met
    blame: Tensor  # (B, G, m): each moment's multiplier in the dual certificate that no smaller one can


class _Program:
    """The linear programs, at one interior point.

    The slacks and duals are (B, G, 2n + 2m), for a ≥ 0, a ≤ upper, Fᵀa ≤ κ t and Fᵀa ≥ −κ t in that order.
    """

    def __init__(self, features: Tensor, kappa: Tensor, member: Tensor, start: Tensor, upper: Tensor) -> None:
        self.rows = pad(features, (1, 0), value=1.0)
        self.kappa = kappa
        self.member = member
        n, m = features.shape[1:]
        self.sizes = [n, n, m, m]
        self.upper = upper.clamp(max=1)[:, None] * member
        masses = member * start[:, None]
        room = (upper * (1 + 1e-9) - start)[:, None]
        means = masses @ features
        self.t = 1.5 * (means / kappa).abs().amax(2, keepdim=True) + 1e-3
        live = [member > 0, (member > 0) & room.isfinite(), *[torch.ones_like(means, dtype=torch.bool)] * 2]
        self.live = torch.cat(live, 2)
        slacks = [masses, room.expand_as(masses), kappa * self.t - means, kappa * self.t + means]
        self.slacks = torch.cat(slacks, 2).where(self.live, 1.0)
        self.count = self.live.sum(2, keepdim=True)
        self.duals = self.t / (2 * m) / self.slacks * self.live

    def _factor(self) -> None:
        """Factor the Schur complement of the Newton system, on each group's sum and moments."""
        self.stiffness = self.duals / self.slacks
        low, high, above, below = self.stiffness.split(self.sizes, 2)
        self.soft = self.member / (low + high).clamp(min=1e-300)
        self.give = 1 / (above + below)
        self.lean = pad((above - below) * self.give * self.kappa, (1, 0))
        self.bend = (4 * self.kappa.square() * above * below * self.give).sum(2, keepdim=True)
        schur = (self.soft[..., None] * self.rows[:, None]).mT @ self.rows[:, None]
        sizes = schur.diagonal(dim1=2, dim2=3)
        sizes.add_(1e-14 * sizes + pad(self.give, (1, 0)) + (sizes[..., :1] == 0))
        self.root = torch.linalg.cholesky_ex(schur)[0]
        self.leaning = torch.cholesky_solve(self.lean[..., None], self.root)[..., 0]
        masses, _, above, below = self.slacks.split(self.sizes, 2)
        wanted = torch.cat([self.member.amax(2, keepdim=True), (below - above) / 2], 2)
        self.drift = wanted - (masses * self.member) @ self.rows

    def _direction(self, push: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the changes in the slacks, the duals and t, and the multipliers of the equalities."""
        low, high, above, below = push.split(self.sizes, 2)
        apart = pad(above - below, (1, 0))
        load = (self.soft * (low - high)) @ self.rows + pad(self.give, (1, 0)) * apart - self.drift
        multipliers = torch.cholesky_solve(load[..., None], self.root)[..., 0]
        rise = ((above + below) @ self.kappa)[..., None] + (self.lean * (multipliers - apart)).sum(
            2, keepdim=True
        )
        rise = (rise - 1) / (self.bend + (self.lean * self.leaning).sum(2, keepdim=True))
        multipliers = multipliers - self.leaning * rise
        masses = self.soft * (low - high - multipliers @ self.rows.mT)
        means = self.give * (multipliers - apart)[..., 1:] + self.lean[..., 1:] * rise
        slacks = (
            torch.cat([masses, -masses, self.kappa * rise - means, self.kappa * rise + means], 2) * self.live
        )
        return slacks, push - self.stiffness * slacks - self.duals, rise, multipliers

    def _lengths(self, slacks: Tensor, duals: Tensor) -> Tensor:
        """Return the longest primal and dual steps, up to one, that keep slacks and duals non-negative."""
        rates = torch.stack([slacks / self.slacks, (duals / self.duals).where(self.live, 0.0)])
        return 1 / (-rates.amin(3, keepdim=True)).clamp(min=1)

    def advance(self, moving: Tensor) -> Tensor:
        """Take a predictor-corrector step in the `moving` groups. Return the equalities' multipliers."""
        self._factor()
        gap = (self.slacks * self.duals).sum(2, keepdim=True)
        slacks, duals, _, _ = self._direction(torch.zeros_like(self.duals))
        primal, dual = self._lengths(slacks, duals)
        left = ((self.slacks + primal * slacks) * (self.duals + dual * duals)).sum(2, keepdim=True) / gap
        push = (left**3 * gap / self.count - slacks * duals) / self.slacks * self.live
        slacks, duals, rise, multipliers = self._direction(push)
        primal, dual = 0.9995 * self._lengths(slacks, duals)
        moving = moving[..., None] & (primal + dual).isfinite()
        self.slacks = torch.where(moving, self.slacks + primal * slacks, self.slacks)
        self.duals = torch.where(moving, self.duals + dual * duals, self.duals)
        self.t = torch.where(moving, self.t + primal * rise, self.t)
        return multipliers

    def floor(self, multipliers: Tensor) -> Tensor:
        """A lower bound on t, by weak duality. It holds for any multipliers."""
        shortfall = ((multipliers @ self.rows.mT).clamp(max=0) * self.upper).sum(2)
        return (shortfall - multipliers[..., 0]) / (multipliers[..., 1:].abs() @ self.kappa)


def _least(program: _Program, enough: float, accuracy: float) -> _Least:
    """Minimise t. A group stops once t is below `enough`, or is known to be above it, within `accuracy`."""
    moving = program.member.amax(2) > 0
    present = moving
    blame = torch.zeros_like(program.slacks[..., : program.sizes[2]])
    for _ in range(_STEPS):
        multipliers = program.advance(moving)
        floor = program.floor(multipliers)
        t = program.t[..., 0]
        blame = torch.where(
            moving[..., None], (multipliers[..., 1:] * program.kappa).abs().nan_to_num(0.0), blame
        )
        moving = moving & (t > enough) & ~((floor > enough) & (floor >= (1 - accuracy) * t))
        if not moving.any():
            break
    return _Least(program.t[..., 0] * present, blame)


def _culprits(least: _Least, failed: Tensor, names: list[str]) -> str:
    """List the moments that are most to blame in the `failed` (B, G) groups."""
    blame = least.blame[failed].amax(0)
    culprits = [names[j] for j in blame.argsort(descending=True).tolist() if blame[j] >= 0.02 * blame.max()]
    return listing(culprits, 8, str)


def _in_how_many(failed: Tensor) -> str:
    return f" in {int(failed.any(1).sum())} of {len(failed)} problems" if len(failed) > 1 else ""


def _check_exact_moments(program: _Program, names: list[str]) -> None:
    """Raise an error if the moments that no tolerance relaxes cannot be met, even without the others."""
    least = _least(program, PRECISION / 10, 2e-4)
    failed = least.tolerance > PRECISION
    if failed.any():
        raise ValueError(
            f"No weights meet the moments of {_culprits(least, failed, names)}{_in_how_many(failed)}: the "
            "rows do not reach far enough toward the target. With a dose the means are held exactly, so no "
            "moment_tolerance would do. Leave such columns out, raise any max_weight, or narrow the target."
        )


def _infeasibility_message(least: _Least, tolerance: float, names: list[str]) -> str:
    failed = least.tolerance > tolerance + PRECISION
    needed = 1.001 * float(least.tolerance.max())
    unit = 10 ** (math.floor(math.log10(needed)) - 2)
    where = _in_how_many(failed)
    return (
        f"No weights meet the moments of {_culprits(least, failed, names)} at "
        f"moment_tolerance={tolerance:g}{where}: the rows do not reach far enough toward the target. The "
        f"least tolerance that would do is moment_tolerance={math.ceil(needed / unit) * unit:.3g}. Or leave "
        "such columns out, raise any max_weight, or narrow the population."
    )


@operator(fake=lambda features, *_: features.new_empty(features.shape[:1], dtype=torch.bool))
def unmet_moments(
    features: Tensor,
    stated: Tensor,
    relaxed: Tensor,
    group: Tensor,
    start: Tensor,
    upper: Tensor,
    tolerance: float,
    names: str,
) -> Tensor:
    """Mark the problems (B,) whose moments cannot be met. Given the features' `names`, raise an error.

    At a tolerance of zero, `features` may be a better conditioned basis of the ones that the user `stated`.
    """
    member = Coupling(group, start[:, 0], 0.0).member
    kappa = torch.full_like(features[0, 0], _EXACT).masked_fill(relaxed, 1)
    enough = tolerance + PRECISION / 10
    least = _least(_Program(features, kappa, member, start, upper), enough, 1.0)
    unmet = (least.tolerance > tolerance + PRECISION).any(1)
    if json.loads(names) and unmet.any():
        if not relaxed.all():
            exact = features[..., ~relaxed]
            program = _Program(exact, torch.ones_like(exact[0, 0]), member, start, upper)
            _check_exact_moments(program, list(itertools.compress(json.loads(names), (~relaxed).tolist())))
        closer = _least(_Program(stated, kappa, member, start, upper), enough, 2e-4)
        shown = closer if (closer.tolerance > tolerance + PRECISION).any() else least
        raise ValueError(_infeasibility_message(shown, tolerance, json.loads(names)))
    return unmet
