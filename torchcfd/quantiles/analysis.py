"""From the distribution functions to quantile effects and their intervals.

An interval for a function's height inverts to one for its quantile (Woodruff 1952), so no density is
estimated. Two arms' margins combine as correlated normal errors do (Zou and Donner 2008). Where values are
tied a quantile moves in jumps, so there the margins are added, at a level that holds for both arms.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.estimands.groups import GroupEffect
from torchcfd.inference.accuracy import Accuracy
from torchcfd.inference.intervals import Interval
from torchcfd.inference.pipeline import Analysis, Plan, Uncertainty, band_levels_of
from torchcfd.inference.scores import Scores
from torchcfd.inference.variance import Variance, variance_of
from torchcfd.outcomes.process.clusters import by_cluster
from torchcfd.quantiles.distributions import Arm, Averager, Distribution
from torchcfd.quantiles.request import Quantiles
from torchcfd.samples.sample import Sample
from torchcfd.support.distributions import critical_value, sidak_level
from torchcfd.support.warnings import warn

_TIED = 0.5  # the share of the rows at one value, in standard errors of the height, from which ties matter
_LEAST_BEYOND = 5  # effective rows beyond a quantile


def _arms(sample: Sample, population: int) -> list[Arm]:
    inside = on_host((sample.cells >= 0) & sample.in_population[: len(sample.x), population])
    identity = np.eye(sample.groups)
    if sample.uptake is None:
        group = on_host(sample.group)
        return [
            Arm(row, np.ones(len(group), bool), inside & (group == code)) for code, row in enumerate(identity)
        ]
    received = on_host(sample.uptake.values)
    return [Arm(identity[1] - identity[0], received == code, inside & (received == code)) for code in (0, 1)]


def _plan(main: Plan, quantiles: Quantiles) -> Plan:
    """Each quantile of each outcome is an outcome of its own, and the arms are the groups."""
    given = quantiles.sample
    names = tuple(f"{name} q{share:g}" for name in given.outcome_names for share in quantiles.shares)
    outcomes = given.outcomes.repeat_interleave(len(quantiles.shares), 1)
    sample = replace(main.sample, outcomes=outcomes, outcome_names=names, uptake=None)
    estimand = GroupEffect.of(sample, Question())
    name = main.estimand.name
    estimand = replace(
        estimand, name="Quantile" + name[4:] if sample.groups == 1 else f"Quantile effect ({name})"
    )
    if given.uptake is not None:
        untreated, treated = labels = given.uptake.labels
        compared = torch.ones_like(estimand.compared)
        estimand = replace(
            estimand,
            compared=compared,
            reference=0,
            contrast_names=(f"{treated} vs {untreated}",),
            mean_labels=labels,
        )
    return replace(main, sample=sample, estimand=estimand, responses=outcomes[:, :0])


class _Functions:
    """The distributions of S populations, G arms and O outcomes. Arrays are (S, G, O × Q)."""

    def __init__(self, main: Analysis, quantiles: Quantiles, has_covariates: bool) -> None:
        sample = quantiles.sample
        outcomes = on_host(sample.outcomes).T
        self.shape = sample.in_population.shape[1], sample.groups, len(outcomes)
        self.shares = np.tile(quantiles.shares, (*self.shape[:2], len(outcomes)))
        averagers = [Averager(main, outcome, has_covariates) for outcome in range(len(outcomes))]
        self.distributions = [
            Distribution(averager, y, arm, population)
            for population in range(self.shape[0])
            for arm in _arms(sample, population)
            for averager, y in zip(averagers, outcomes, strict=True)
        ]

    def each(self, method: str, *shares: np.ndarray) -> np.ndarray:
        """Call a method of every distribution on its own part of the arrays."""
        parts = zip(
            self.distributions, *(each.reshape(len(self.distributions), -1) for each in shares), strict=True
        )
        values = np.concatenate([getattr(distribution, method)(*own) for distribution, *own in parts], -1)
        return values.reshape(*values.shape[:-1], *self.shares.shape)


def _bias_ratios(main: Analysis, quantiles: Quantiles) -> np.ndarray:
    """The variance of the bias over that of sampling is taken to be as for the waves: (S, 1, O × Q)."""
    assert main.uncertainty is not None
    variance = main.uncertainty.accuracy.variance
    shares = np.square(variance.allowance / variance.std_error.clip(min=1e-150))[
        :, main.plan.estimand.effect_figures
    ]
    shares = (
        shares.reshape(len(shares), -1, len(quantiles.sample.outcome_names))
        .mean(1, keepdims=True)
        .clip(max=0.99)
    )
    return (shares / (1 - shares)).repeat(len(quantiles.shares), 2)


def _accuracy(plan: Plan, influence: np.ndarray, bias_ratios: np.ndarray) -> Accuracy:
    tensor = plan.responses.new_tensor
    terms = by_cluster(tensor(influence * np.sqrt(bias_ratios)), plan.sample.cluster).flatten(1, 2)
    slopes = plan.estimand.slopes(tensor(np.zeros(influence.shape[1:])), influence.shape[3])
    scores = Scores(tensor(influence), slopes, torch.einsum("nqk,nrk->qrk", terms, terms))
    variance = variance_of(plan.sample, scores)
    return Accuracy(scores, variance, variance.std_error, None, is_student=True)


class _Inverter(NamedTuple):
    functions: _Functions
    estimand: Estimand
    heights: Variance  # of the functions at their quantiles

    def reach(self, level: np.ndarray | float) -> np.ndarray:
        """How far an interval for each height goes."""
        arms = self.estimand.mean_figures
        return (
            critical_value(level, self.heights.degrees_of_freedom[:, arms]) * self.heights.std_error[:, arms]
        )

    def margins(self, level: np.ndarray | float) -> np.ndarray:
        """How far each quantile's interval goes below it, and above it: (2, S, G, K)."""
        shares = self.functions.shares
        low, middle, high = (
            self.functions.each("quantiles", shares + side * self.reach(level)) for side in (-1, 0, 1)
        )
        return np.stack([middle - low, high - middle])

    def _of_effects(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From values (..., G, K) to those of each effect's own arm, and of the reference."""
        own = values[..., on_host(self.estimand.compared), :]
        reference = self.estimand.reference
        return own, 0 * own if reference is None else values[..., [reference], :]

    def interval(
        self, figures: np.ndarray, level: np.ndarray | float, level_of_ties: np.ndarray | float
    ) -> Interval:
        errors = self.heights.std_error[:, self.estimand.mean_figures]
        own_error, other_error = self._of_effects(errors)
        shared = own_error**2 + other_error**2 - self.heights.std_error[:, self.estimand.effect_figures] ** 2
        correlation = (shared / (2 * own_error * other_error).clip(min=1e-300)).clip(-1, 1)
        of_arms = self.margins(level)
        own, other = self._of_effects(of_arms)
        smooth = np.sqrt((own**2 + other[::-1] ** 2 - 2 * correlation * own * other[::-1]).clip(min=0))

        own, other = self._of_effects(self.margins(level_of_ties))
        shares = self.functions.shares
        reach = self.reach(level)
        is_tied = self.functions.each("largest_ties", shares - reach, shares + reach) > _TIED * errors
        of_effects = np.where(np.logical_or(*self._of_effects(is_tied)), own + other[::-1], smooth)
        below, above = np.concatenate([of_effects, of_arms], 2)
        critical = critical_value(level, self.heights.degrees_of_freedom)
        return Interval(figures - below, figures + above, (below + above) / (2 * critical))


def _warn_of_thin_tails(plan: Plan, functions: _Functions) -> None:
    sizes = np.array([each.effective_size for each in functions.distributions]).reshape(functions.shape)
    shares = functions.shares
    beyond = sizes.repeat(shares.shape[2] // sizes.shape[2], 2) * np.minimum(shares, 1 - shares)
    population, arm, column = np.unravel_index(beyond.argmin(), beyond.shape)
    if beyond.min() < _LEAST_BEYOND:
        warn(
            f"Only about {beyond.min():.1f} effective rows of {plan.estimand.mean_labels[arm]!r}"
            f"{plan.sample.population_names[population]} lie beyond {plan.sample.outcome_names[column]}. No "
            "interval can reach past the most extreme row, so this one is too short. Ask for a quantile "
            "nearer to the median."
        )


@torch.no_grad()
def quantile_analysis(main: Analysis, quantiles: Quantiles, has_covariates: bool) -> Analysis:
    """From the analysis of the outcomes' `WAVES`."""
    plan = _plan(main.plan, quantiles)
    level = plan.request.level
    functions = _Functions(main, quantiles, has_covariates)
    _warn_of_thin_tails(plan, functions)
    influence = functions.each("influence", functions.shares)
    influence = influence[: len(plan.sample.x)] if plan.sample.target_is_fixed else influence
    bias_ratios = _bias_ratios(main, quantiles)
    of_heights = _accuracy(plan, influence, bias_ratios)
    inverter = _Inverter(functions, plan.estimand, of_heights.variance)

    means = plan.responses.new_tensor(functions.each("quantiles", functions.shares))
    figures = plan.estimand.figures(means, means.shape[2])
    band_levels = band_levels_of(plan, plan.sample, of_heights)
    interval = inverter.interval(on_host(figures), level, sidak_level(2, level))
    band = inverter.interval(on_host(figures), band_levels, sidak_level(2, band_levels)).widened(interval)

    sparsity = inverter.margins(level).mean(0) / inverter.reach(level).clip(
        min=1e-300
    )  # one over the density
    accuracy = _accuracy(plan, -sparsity * influence, bias_ratios)
    accuracy = accuracy._replace(
        variance=accuracy.variance._replace(degrees_of_freedom=of_heights.degrees_of_freedom)
    )
    # As with rare events, the intervals are not symmetric, so `pool` must hold them.
    uncertainty = Uncertainty(accuracy, interval, band, band_levels, None, has_rare_events=True)
    return Analysis(plan, None, main.masses, means, figures, uncertainty)
