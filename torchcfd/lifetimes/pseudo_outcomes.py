"""Uncensored stand-ins for each row's outcome, whose mean is right if either hazard model is.

With λ the hazard of any event and G the chance of being uncensored so far, each interval updates

    S* ← S* (1 − λ) − (event − λ · at risk) / G

and adds S* λ_c + (event of cause c − λ_c · at risk) / G to the incidence of cause c. That is the doubly
robust transformation of Rubin and van der Laan, in a form that never divides by a survival probability.
"""

from typing import NamedTuple

import numpy as np

from torchcfd.checks.arrays import on_host
from torchcfd.lifetimes.features import Columns, wide_score
from torchcfd.lifetimes.follow_up import CENSORED
from torchcfd.lifetimes.grid import Grid, Incidence
from torchcfd.lifetimes.hazards import Hazard, RiskSets, fit_hazard
from torchcfd.lifetimes.timeline import Timeline
from torchcfd.outcomes.correcting import observed_rows
from torchcfd.outcomes.ensemble.problems import LEAST_ROWS, are_usable, folds_of, response_problem
from torchcfd.outcomes.folds import deal_folds
from torchcfd.outcomes.learners.cross_fitting import cross_fit
from torchcfd.samples.masses import sampling_weights
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn

_FOLDS = 10
_LEAST_UNCENSORED = 0.02  # no row stands for more than so many, and the event's model covers the rest
_UNLIKELY = 0.05  # a chance of being uncensored, below which the rows say little
_TOLERATED_SHARE = 0.05  # of the target that is still at risk with such a chance
_LEAST_CENSORED = 100  # rows, from which the learners look for a pattern in the censoring


class Imputed(NamedTuple):
    pseudo_outcomes: Incidence  # of the n rows
    predictions: Incidence  # at the P points under each group, out of fold


def impute(sample: Sample, grid: Grid, timeline: Timeline, causes: int, seed: int) -> Imputed:
    random = np.random.default_rng(seed)
    group = on_host(sample.group)
    steps = len(grid.ends)
    columns = Columns.of(on_host(sample.regressors), len(group))
    weights = on_host(sampling_weights(sample))
    fold = deal_folds(sample, _FOLDS, random)

    def fitted(last: np.ndarray, happened: np.ndarray, learns: bool) -> Hazard:
        risk = RiskSets(last, happened, group, weights, (sample.groups, steps))
        return fit_hazard(risk, _with_scores(sample, columns, risk, seed if learns else None), fold, random)

    last = np.minimum(grid.step, steps - 1)
    of_causes = [fitted(last, grid.cause == cause, False) for cause in range(causes)]
    # Events come before censoring at the same time. Censoring at the very end hides nothing.
    is_lost = (grid.cause == CENSORED) & (grid.step < steps - 1)
    of_censoring = fitted(last - (grid.cause != CENSORED), is_lost, is_lost.sum() >= _LEAST_CENSORED)
    imputed, unlikely = follow(of_causes, of_censoring, grid, timeline, group)
    _warn_of_unlikely_follow_up(sample, timeline, on_host(sample.target_masses) @ unlikely)
    return imputed


def _with_scores(sample: Sample, columns: Columns, risk: RiskSets, seed: int | None) -> Columns:
    """With scores for the martingale residuals: from any sparse columns, and with a seed, by learners.

    The event needs no learners here, since the pipeline's outcome models learn from its pseudo-outcomes.
    """
    expected = risk.expected()
    residuals = risk.happened - expected
    scores = [] if sample.covariates.wide is None else [wide_score(sample, residuals, expected)]
    if seed is not None and len(residuals) >= LEAST_ROWS:
        observed = observed_rows(sample)
        if are_usable(folds := folds_of(observed, seed), observed):
            problem = response_problem(observed, sample.outcomes.new_tensor(residuals))
            learned = cross_fit(problem, columns.values, folds, with_halves=False).blended
            scores.append(learned.mean(1, keepdims=True))
    return columns.joined(Columns.of(np.hstack(scores), len(residuals))) if scores else columns


def follow(
    of_causes: list[Hazard], of_censoring: Hazard, grid: Grid, timeline: Timeline, group: np.ndarray
) -> tuple[Imputed, np.ndarray]:
    """Also return each point's chance (P, G) of being at risk once it is unlikely to be uncensored."""
    points, groups = of_censoring.ratios.shape[1:]
    own = np.arange(len(group)), group
    columns = {int(step): column for column, step in enumerate(np.searchsorted(grid.ends, timeline.times))}
    pseudo = _Path((len(group),), len(columns), len(of_causes))
    predicted = _Path((points, groups), len(columns), len(of_causes))
    uncensored = np.ones((points, groups))
    unlikely = np.zeros((points, groups))
    is_cause = grid.cause[:, None] == np.arange(len(of_causes))
    for step, time_lost in enumerate(grid.time_lost(timeline.horizon)):
        hazards = np.stack([hazard.at(step) for hazard in of_causes], -1)
        hazards /= hazards.sum(-1, keepdims=True).clip(min=1)
        unlikely = np.maximum(unlikely, predicted.survival * (uncensored < _UNLIKELY))
        surprises = is_cause * (grid.step == step)[:, None] - hazards[own] * (grid.step >= step)[:, None]
        surprises /= uncensored[own].clip(min=_LEAST_UNCENSORED)[:, None]
        pseudo.add(pseudo.survival[:, None] * hazards[own] + surprises, time_lost, columns.get(step))
        predicted.add(predicted.survival[..., None] * hazards, time_lost, columns.get(step))
        uncensored *= 1 - of_censoring.at(step)
    return Imputed(pseudo.incidence, predicted.incidence), unlikely


class _Path:
    def __init__(self, shape: tuple[int, ...], times: int, causes: int) -> None:
        self.survival = np.ones(shape)
        self.so_far = np.zeros((*shape, causes))
        self.incidence = Incidence(np.empty((*shape, times, causes)), np.zeros((*shape, causes)))

    def add(self, events: np.ndarray, time_lost: float, column: int | None) -> None:
        self.survival -= events.sum(-1)
        self.so_far += events
        self.incidence.time_lost[...] += time_lost * events
        if column is not None:
            self.incidence.at_times[..., column, :] = self.so_far


def _warn_of_unlikely_follow_up(sample: Sample, timeline: Timeline, shares: np.ndarray) -> None:
    if shares.max() > _TOLERATED_SHARE:
        warn(
            f"In group {sample.group_names[shares.argmax()]}, about {shares.max():.0%} of the population "
            f"would still be at risk when, given their covariates, they have under a {_UNLIKELY:.0%} chance "
            f"of being uncensored. Up to time {timeline.end:g}, their survival is extrapolated from other "
            "rows. Give an earlier horizon."
        )
