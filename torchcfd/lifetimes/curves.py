"""From the scores of the pseudo-outcomes at each time to the figures of the curves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torchcfd.checks.arrays import on_host
from torchcfd.inference.accuracy import assess
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.pipeline import Analysis, Plan
from torchcfd.inference.variance import band_level
from torchcfd.lifetimes.follow_up import FollowUp
from torchcfd.lifetimes.intervals import Figures
from torchcfd.lifetimes.timeline import FEW_EVENTS
from torchcfd.samples.sample import Sample

# Satterthwaite's rule counts few events as few degrees of freedom, which the intervals' scale allows for
# already.
_LEAST_FREEDOM = 20
_SOME_EVENTS = 30  # with fewer, all may have spared the few rows of large weight


class Counts(NamedTuple):
    """The rows in each population and group, at each of K times."""

    at_risk: np.ndarray  # (S, G, K)
    events: np.ndarray  # (S, G, K, C): so far
    rows: np.ndarray  # (S, G, 1)

    @classmethod
    def of(cls, sample: Sample, follow_up: FollowUp, times: np.ndarray) -> "Counts":
        member = on_host(sample.in_group()) > 0
        causes = len(follow_up.causes)
        at_risk = np.empty((*member.shape[1:], len(times)), int)
        events = np.empty((*at_risk.shape, causes), int)
        for place in np.ndindex(member.shape[1:]):
            rows = member[(slice(None), *place)]
            time = follow_up.time[rows]
            cause = follow_up.cause[rows]
            at_risk[place] = len(time) - np.searchsorted(np.sort(time), times)
            for each in range(causes):
                events[place][:, each] = np.searchsorted(np.sort(time[cause == each]), times, "right")
        return cls(at_risk, events, member.sum(0)[..., None])


def measure(
    main: Analysis, plan: Plan, events: np.ndarray, counts: Counts, risks: np.ndarray | None
) -> Figures:
    """Of the `plan`'s responses, a curve whose `events` so far are (S, G, K). It may still rise and fall.

    The `risks` (P, K) are the points' predicted incidence, averaged over the groups.
    """
    sample = plan.sample
    estimand = replace(plan.estimand, measure="difference")
    estimator = Estimator(sample, plan.responses, None)
    fit = None if plan.model is None else plan.model.given(main.masses)
    means = estimator.means(main.masses) if fit is None or fit.correction is None else fit.correction.means
    accuracy = assess(
        estimator, fit, main.masses, means, estimand.slopes(means, means.shape[2]), plan.request
    )

    # The levels of `by` share a band, and the whole has its own.
    levels = np.empty((len(means), 1, 1))
    for shared in [slice(-1, None)] + [slice(-1)] * (sample.levels is not None):
        levels[shared] = band_level(
            sample, accuracy.scores, plan.request.level, shared, estimand.effect_figures, None
        )

    sizes = _sizes(on_host(main.masses), events, counts)
    if risks is not None and fit is not None and fit.correction is not None:
        by_risk = _sizes_by_risk(sample, on_host(fit.correction.coefficients[..., 0]), risks)
        sizes = np.where(events < _SOME_EVENTS, np.minimum(sizes, by_risk), sizes)
    freedom = accuracy.degrees_of_freedom
    limits = [int(way.max()) for way in sample.cluster_ways]
    freedom = np.maximum(freedom, min([_LEAST_FREEDOM, *limits]))
    return Figures(
        means=on_host(means),
        mean_errors=accuracy.std_error[:, estimand.mean_figures],
        errors=accuracy.std_error[:, estimand.effect_figures],
        sizes=sizes,
        degrees_of_freedom=np.concatenate(
            [freedom[:, estimand.mean_figures], freedom[:, estimand.effect_figures]], 1
        ),
        band_levels=levels,
        compared=on_host(estimand.compared),
        reference=estimand.reference,
    )


def _sizes(masses: np.ndarray, events: np.ndarray, counts: Counts) -> np.ndarray:
    """With few events or few survivors, the spread that is seen may understate a share's error."""
    effective = 1 / np.square(masses).sum(2, keepdims=True)
    followed = (counts.at_risk + counts.events.sum(3)).clip(1, counts.rows) / counts.rows
    is_few = (events < FEW_EVENTS) | (counts.at_risk < FEW_EVENTS)
    has_no_spread = (events == 0) | (counts.at_risk <= 1)
    return np.where(is_few, effective * np.where(has_no_spread, followed, 1.0), np.inf)


def _sizes_by_risk(sample: Sample, coefficients: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """The effective sample sizes (S, G, K), given which rows are likely to have the events.

    A group that has few rows of high risk gives those large weights, and may see none of their events.
    """
    risks = risks.clip(1e-9, 1 - 1e-9)
    means = (on_host(sample.population_masses).T @ risks)[:, None]
    variances = np.square(coefficients).T @ (risks * (1 - risks))[: len(coefficients)]
    return means * (1 - means) / variances.reshape(len(means), sample.groups, -1)


def as_incidences(estimates: np.ndarray, counts: Counts) -> np.ndarray:
    """Make the causes' curves (S, G, K, C) start at zero, never fall, and add up to one at most.

    Each becomes the average of its running maximum from the left and its running minimum from the right.
    """
    estimates = np.where(counts.events > 0, estimates, 0.0).clip(0, 1)
    rising = np.maximum.accumulate(estimates, 2) + np.minimum.accumulate(estimates[:, :, ::-1], 2)[:, :, ::-1]
    steps = np.diff(rising / 2, axis=2, prepend=0)
    total = steps.sum(3, keepdims=True)
    allowed = np.diff(total.cumsum(2).clip(max=1), axis=2, prepend=0)
    return (steps * allowed / np.where(total > 0, total, 1.0)).cumsum(2).clip(max=1)
