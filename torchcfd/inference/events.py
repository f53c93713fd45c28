"""Outcomes with few events in a group. The spread that is seen then says little about the error."""

import itertools
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.effect import Uncertainty
from torchcfd.inference.estimators import Estimator
from torchcfd.support.devices import lower_median
from torchcfd.support.warnings import warn
from torchcfd.support.words import count

_FEW_EVENTS = 5


class _Events(NamedTuple):
    """An event is any value but the group's usual one. All are (G,)."""

    usual: Tensor
    rows: Tensor
    share: Tensor
    rare: Tensor


def _events(y: Tensor, member: Tensor, masses: Tensor) -> _Events:
    usual = lower_median(torch.where(member, y, torch.nan))[0]
    happened = ((y != usual[:, None]) & member).double()
    rows = happened.sum(1)
    sizes = member.sum(1)
    return _Events(usual, rows, (masses * happened).sum(1), (rows < _FEW_EVENTS) & (2 * rows < sizes - 1))


def _warn(events: _Events, outcome: str, names: list[str]) -> None:
    g = int(events.rows.masked_fill(~events.rare, torch.inf).argmin())
    rows = int(events.rows[g])
    but = f"in all but {count(rows, 'row')}" if rows else "in every row"
    warn(
        f"The outcome {outcome!r} is {events.usual[g]:g} {but} of group {names[g]}, so it is "
        f"{'nearly ' * (rows > 0)}constant there. With so few events the interval is rough, and rests on "
        "a score interval for their share."
    )


def _reaches(
    events: _Events, y: Tensor, member: Tensor, masses: Tensor, quantile: float
) -> tuple[Tensor, float]:
    """Return how far Wilson's interval reaches below and above each mean, (2, G), and an event's size."""
    jumps = (y - events.usual[:, None]).abs()[member]
    y = y[member.any(0)]
    step = float(jumps[jumps > 0].mean() if jumps.any() else y.max() - y.min()) or abs(float(y[0])) or 1.0
    pad = quantile**2 * masses.square().sum(1)
    share = events.share
    centre = (share + pad / 2) / (1 + pad) - share
    half = (pad * share * (1 - share) + pad.square() / 4).sqrt() / (1 + pad)
    # Events lie below the usual value where that is the largest, as one is among zeros and ones.
    centre = centre * torch.where((events.usual == y.max()) & ((y.min() < y.max()) | (y[0] == 1)), -1, 1)
    two_valued = ((jumps == 0) | (jumps == step)).all()
    return step * torch.stack([half - centre, half + centre]) * (events.rare | two_valued), step


def allow_for_rare_events(
    found: Uncertainty,
    estimator: Estimator,
    outcomes: tuple[str, ...],
    masses: Tensor,
    means: Tensor,
    level: float,
    *,
    only_empty: bool = False,
) -> Uncertainty:
    """Warn, and stretch the intervals to hold Newcombe's, from Wilson's for each group's share of events."""
    sample = estimator.sample
    figures = estimator.figures
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    masses = masses / masses.sum(2, keepdim=True)
    members = sample.cell_members().permute(1, 2, 0) > 0
    lower = found.lower.copy()
    upper = found.upper.copy()
    error = found.std_error.copy()
    for (s, where), (k, name) in itertools.product(enumerate(sample.population_names), enumerate(outcomes)):
        y = sample.values[:, k].detach()
        events = _events(y, members[s], masses[s])
        if not events.rare.any():
            continue
        _warn(events, name, [each + where for each in sample.names])
        reaches, step = _reaches(events, y, members[s], masses[s], quantile)
        slopes = figures.slopes(means).own[s, :, :, k]
        mean = means[s, :, k]
        moves = reaches[:, None] * slopes.abs()  # (2, C + G, G)
        if sample.measure != "difference":
            ends = torch.stack([mean - reaches[0], mean + reaches[1]])
            ends = torch.maximum(ends, mean / 100).clamp(
                max=(figures.measure.ceiling * 99 + mean.max()) / 100
            )
            linked = (figures.measure.link(ends) - figures.measure.link(mean)).abs()
            moves[:, : len(sample.contrast)] = linked[:, None] * sample.contrast.abs()
        down, up = on_host(torch.where(slopes > 0, moves, moves.flip(0)).norm(dim=2))
        at = (s, slice(None), k)
        middle = on_host(figures(means)[s, :, k])
        moved = upper[at] - lower[at] <= 1e-9 * step if only_empty else True
        lower[at] = np.where(moved, np.minimum(lower[at], middle - down), lower[at])
        upper[at] = np.where(moved, np.maximum(upper[at], middle + up), upper[at])
        error[at] = np.where(moved, np.maximum(error[at], (down + up) / (2 * quantile)), error[at])
    return replace(found, lower=lower, upper=upper, std_error=error)
