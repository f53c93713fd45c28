"""Outcomes with few events in a group. The spread that is seen then says little about the error."""

from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.effect import Uncertainty
from torchcfd.inference.sample import Sample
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


def _events(y: Tensor, group: Tensor, masses: Tensor) -> _Events:
    member = group == torch.arange(len(masses), device=y.device)[:, None]
    usual = lower_median(torch.where(member, y, torch.nan))[0]
    happened = (y != usual[group]).double()
    rows, sizes = member.double() @ happened, member.sum(1)
    return _Events(usual, rows, masses @ happened, (rows < _FEW_EVENTS) & (2 * rows < sizes - 1))


def allow_for_rare_events(
    found: Uncertainty,
    sample: Sample,
    outcomes: tuple[str, ...],
    masses: Tensor,
    estimate: Tensor,
    first_stage: Tensor,
    level: float,
    *,
    only_empty: bool = False,
) -> Uncertainty:
    """Warn, and stretch the intervals to hold Newcombe's, from Wilson's for each group's share of events."""
    masses, quantile = masses / masses.sum(1, keepdim=True), NormalDist().inv_cdf((1 + level) / 2)
    lower, upper, error = found.lower.copy(), found.upper.copy(), found.std_error.copy()
    for k, name in enumerate(outcomes):
        y = sample.values[:, k].detach()
        events = _events(y, sample.group, masses)
        if not events.rare.any():
            continue
        g = int(events.rows.masked_fill(~events.rare, torch.inf).argmin())
        rows = int(events.rows[g])
        but = f"in all but {count(rows, 'row')}" if rows else "in every row"
        warn(
            f"The outcome {name!r} is {events.usual[g]:g} {but} of group {sample.names[g]}, so it is "
            f"{'nearly ' * (rows > 0)}constant there. With so few events the interval is rough, and rests on "
            "a score interval for their share."
        )
        jumps = (y - events.usual[sample.group]).abs()
        step = float(jumps[jumps > 0].mean() if jumps.any() else y.max() - y.min()) or abs(float(y[0])) or 1.0
        pad, share = quantile**2 * masses.square().sum(1), events.share
        centre = (share + pad / 2) / (1 + pad) - share
        half = (pad * share * (1 - share) + pad.square() / 4).sqrt() / (1 + pad)
        # Events lie below the usual value where that is the largest, as one is among zeros and ones.
        sign = torch.where((events.usual == y.max()) & ((y.min() < y.max()) | (y[0] == 1)), -1, 1)
        ratio = 1 / first_stage[:, None] if sample.instrumented else 1
        two_valued = ((jumps == 0) | (jumps == step)).all()
        slopes = step * sample.contrast * ratio * sign * (events.rare | two_valued)
        down, up = (on_host((slopes.abs() * half + side * slopes * centre).norm(dim=1)) for side in (-1, 1))
        middle = estimate[:, k].cpu().numpy()
        moved = upper[:, k] - lower[:, k] <= 1e-9 * step if only_empty else True
        lower[:, k] = np.where(moved, np.minimum(lower[:, k], middle - down), lower[:, k])
        upper[:, k] = np.where(moved, np.maximum(upper[:, k], middle + up), upper[:, k])
        error[:, k] = np.where(moved, np.maximum(error[:, k], (down + up) / (2 * quantile)), error[:, k])
    return replace(found, lower=lower, upper=upper, std_error=error)
