"""Outcomes with few events. The spread that is seen then says little about the error.

An event is any value but the usual one. Each treatment's share of events gets Wilson's score interval, and an
effect's interval is stretched to hold Newcombe's, which adds those up.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.inference.intervals import Interval
from torchcfd.samples.sample import Sample
from torchcfd.support.devices import lower_median
from torchcfd.support.distributions import critical_value
from torchcfd.support.warnings import warn
from torchcfd.support.words import count

_FEW_EVENTS = 5
_WIDENED = "the interval is rough, and rests on a score interval for their share"
_LARGEST_LOG_MOVE = float(np.log(100))  # stands for that of a ratio whose mean would fall to zero


class _Events(NamedTuple):
    """Of one outcome in one population. The tensors are (T,), for the treatments."""

    population: int
    outcome: int
    share: Tensor
    concentration: Tensor  # one over the effective sample size
    correlation: Tensor  # of each treatment's mean with the reference's
    direction: Tensor  # 1 if events lie above the usual value, and −1 if below
    is_scored: Tensor  # whether Wilson's interval applies
    size: float  # of a typical event


def _few(events: Any, rows: Any) -> Any:
    return (events < _FEW_EVENTS) & (2 * events < rows - 1)


def _find(
    sample: Sample, estimand: Estimand, masses: Tensor, population: int, outcome: int
) -> _Events | None:
    y = (sample.outcomes if sample.seen_outcomes is None else sample.seen_outcomes)[:, outcome].detach()
    member = (sample.cells >= 0) & sample.in_population[: len(y), population]
    member = member & (sample.group == torch.arange(sample.groups, device=y.device)[:, None])
    usual = lower_median(torch.where(member, y, torch.nan))[0]  # (groups,)
    is_event = ((y != usual[:, None]) & member).double()
    events = is_event.sum(1)

    treatments = estimand.treatments
    share = (treatments @ (masses * is_event).sum(1)).clamp(0, 1)
    products = treatments @ (masses @ masses.T)
    concentration = (products * treatments).sum(1)
    if sample.dose is None:
        is_rare = _few(events, member.sum(1))
    else:  # a dose's mean rests on the rows near it
        is_rare = _few(share / concentration, 1 / concentration) & (2 * events < member.sum() - 1)
    if not is_rare.any():
        return None
    name = sample.outcome_names[outcome]
    where = sample.population_names[population]
    if sample.dose is None:
        group = int(events.masked_fill(~is_rare, torch.inf).argmin())
        _warn(name, float(usual[group]), int(events[group]), f" of group {sample.group_names[group]}{where}")
    elif is_rare.double().mean() > 0.5:  # at the ends of a curve alone, the wider band says enough
        _warn(name, float(usual[0]), int(events[0]), where)

    jumps = (y - usual[:, None]).abs()[member]
    y = y[member.any(0)]
    size = float(jumps[jumps > 0].mean() if jumps.any() else y.max() - y.min()) or abs(float(y[0])) or 1.0
    # Events lie below the usual value where that is the largest, as one is among zeros and ones.
    direction = torch.where((usual == y.max()) & ((y.min() < y.max()) | (y[0] == 1)), -1, 1)
    reference = estimand.reference or 0
    correlation = products @ treatments[reference] / (concentration * concentration[reference]).sqrt()
    is_scored = is_rare | ((jumps == 0) | (jumps == size)).all()
    return _Events(population, outcome, share, concentration, correlation, direction, is_scored, size)


def warn_of_few_events(outcome: str, y: np.ndarray, where: str) -> None:
    """For a model that predicts the outcome of these rows, and gives no interval."""
    usual = float(np.median(y))
    if _few(events := int((y != usual).sum()), len(y)):
        _warn(outcome, usual, events, where, "the effects that the model predicts are rough")


def _warn(outcome: str, usual: float, events: int, where: str, consequence: str = _WIDENED) -> None:
    but = f"in all but {count(events, 'row')}" if events else "in every row"
    warn(
        f"The outcome {outcome!r} is {usual + 0.0:g} {but}{where}, so it is {'nearly ' * (events > 0)}"
        f"constant there. With so few events {consequence}."
    )


def _wilson_changes(events: _Events, critical: float) -> Tensor:
    """How far below and above each treatment's mean Wilson's interval ends, (2, T)."""
    share = events.share
    pad = critical**2 * events.concentration
    centre = events.direction * ((share + pad / 2) / (1 + pad) - share)
    half = (pad * share * (1 - share) + pad.square() / 4).sqrt() / (1 + pad)
    return events.size * torch.stack([centre - half, centre + half]) * events.is_scored


@dataclass(frozen=True, eq=False)
class RareEvents:
    estimand: Estimand
    means: Tensor  # (S, O, T, J)
    cases: list[_Events]

    @classmethod
    def find(cls, sample: Sample, estimand: Estimand, masses: Tensor, means: Tensor) -> "RareEvents":
        """Look at every outcome in every population, and warn of those with few events."""
        if sample.dose is None:
            masses = masses / masses.sum(2, keepdim=True)
        outcomes = len(sample.outcome_names)
        cases = [_find(sample, estimand, masses[s], s, k) for s, k in np.ndindex(len(masses), outcomes)]
        return cls(estimand, estimand.treatment_means(means, outcomes), [case for case in cases if case])

    def widened(self, interval: Interval, level: np.ndarray, only_empty: bool) -> Interval:
        """`level` is (S, 1, O). With `only_empty`, an interval that has some width is left as it is."""
        if not self.cases:
            return interval
        interval = Interval(*(np.array(values) for values in interval))
        for case in self.cases:
            place = case.population, slice(None), case.outcome
            before = Interval(*(values[place] for values in interval))
            after = before.widened(self._newcombe(case, level[place].item()))
            applies = before.upper - before.lower <= 1e-9 * case.size if only_empty else True
            for values, old, new in zip(interval, before, after, strict=True):
                values[place] = np.where(applies, new, old)
        return interval

    def _newcombe(self, case: _Events, level: float) -> Interval:
        estimand = self.estimand
        critical = float(critical_value(level))
        means = self.means[case.population, case.outcome]
        figures = estimand.figures_of(means)
        changes = _wilson_changes(case, critical)
        reference = -1 if estimand.reference is None else estimand.reference
        is_reference = torch.arange(len(means), device=means.device) == reference

        def reaches(moved: Tensor) -> Tensor:
            """How far each figure can fall and rise, (2, F), when only these treatments' means move."""
            moves = estimand.figures_of(estimand.with_outcome_moved(means, changes * moved)) - figures
            falls_and_rises = torch.stack([-moves, moves]).nan_to_num(_LARGEST_LOG_MOVE, _LARGEST_LOG_MOVE)
            return falls_and_rises.amax(1).clamp(min=0)

        by_others = reaches(~is_reference)
        by_reference = reaches(is_reference)
        correlation = torch.zeros_like(figures)
        correlation[estimand.effect_figures] = case.correlation[estimand.compared]
        squares = by_others.square() + by_reference.square() - 2 * correlation * by_others * by_reference
        fall, rise = on_host(squares.clamp(min=0).sqrt())
        estimate = on_host(figures)
        return Interval(estimate - fall, estimate + rise, (fall + rise) / (2 * critical))
