"""What the models that correct the weighted means share: between a `Sample` and their processes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.model import (
    Correction,
    OutcomeFit,
    Predictions,
    Predictor,
    Refinement,
    Training,
    Unlearned,
)
from torchcfd.outcomes.process.balancing import balancing_ridge, balancing_scales
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import pick, under_each_group
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import CorrectedMeans, Process
from torchcfd.outcomes.uptake import initial_effects, with_uptake
from torchcfd.samples.masses import group_masses, sampling_weights, with_the_whole
from torchcfd.samples.sample import Sample

_EXACT_ROWS_OF_DOSE = 5000  # the process has a column for each pair of B-splines, so a pass is expensive


def outcomes_first(sample: Sample) -> Tensor | slice:
    """An order of the points in which the rows that have an outcome come first."""
    if sample.observed is None:
        return slice(None)
    later = torch.nn.functional.pad(~sample.observed, (0, len(sample.points) - len(sample.x)), value=True)
    return later.byte().argsort(stable=True)


def in_sample_order(sample: Sample, values: Tensor) -> Tensor:
    """Undo `outcomes_first`, for values (P, ...)."""
    return _scattered(values, outcomes_first(sample), len(values))


def observed_rows(sample: Sample) -> ObservedRows:
    """The sample as a process takes it. The rows that have no outcome count among the target's."""
    rows = sample.with_outcome
    return ObservedRows(
        points=sample.regressors[outcomes_first(sample)],
        group=sample.group[rows],
        groups=sample.groups,
        sample_weight=None if sample.sample_weight is None else sample.sample_weight.detach()[rows],
        backend=sample.balancer.backend,
        cluster=None if sample.cluster is None else sample.cluster[rows],
        crossed_cluster=None if sample.crossed_cluster is None else sample.crossed_cluster[rows],
        loadings=None if sample.dose is None else sample.treatment[rows],
        views=None if sample.dose is None else sample.spline.dose_features(sample.dose.values[rows]),
    )


def rough_effects(training: Training, observed: ObservedRows, basis: Basis) -> Tensor | None:
    """With an instrument, the `initial_effects` that are taken out of the responses."""
    sample = training.sample
    if sample.uptake is None:
        return None
    columns = basis(observed.points[: len(observed.group)]).columns
    return initial_effects(training.responses[sample.with_outcome], columns, observed.group, sample.groups)


def can_be_exact(sample: Sample) -> bool:
    """With no covariates the covariance has a low rank, so passes over all pairs would add nothing."""
    is_small = sample.dose is None or sum(sample.cell_sizes) <= _EXACT_ROWS_OF_DOSE
    return bool(sample.covariates.sources) and is_small


def is_exact(exact: bool, response: int, effects: Tensor | None) -> bool:
    """The first stage's error matters only at second order, so it never takes passes over all pairs."""
    return exact and (effects is None or response < len(effects))


class Aim(NamedTuple):
    """Q linear functionals of the regression, as a process takes them."""

    masses: Tensor  # (rows with an outcome, Q): of the residuals
    targets: Tensor  # (P, G, Q): signed measures on the points under each treatment

    @classmethod
    def of(cls, sample: Sample, masses: Tensor) -> "Aim":
        """The means under masses (S, G, n). With levels, the whole follows from them and is left out."""
        populations = slice(None if sample.levels is None else -1)
        targets = under_each_group(sample.population_masses[:, populations], sample.width)
        return cls.of_functionals(sample, masses[populations].detach().flatten(0, 1).T, targets)

    @classmethod
    def of_functionals(cls, sample: Sample, masses: Tensor, targets: Tensor) -> "Aim":
        """From masses (n, Q) and targets (P, G, Q) in the sample's order."""
        return cls(masses[sample.with_outcome], targets[outcomes_first(sample)])


def _with_whole(sample: Sample, values: Tensor) -> Tensor:
    """From values (..., Q, K) for an `Aim`'s means to those for all the populations' means."""
    return values if sample.levels is None else with_the_whole(sample) @ values


def _covariance_with_whole(sample: Sample, covariances: Tensor) -> Tensor:
    """The same for their covariances (Q, Q, K)."""
    if sample.levels is None:
        return covariances
    mix = with_the_whole(sample)
    return torch.einsum("qg,ghk,rh->qrk", mix, covariances, mix)


def correction_of(
    sample: Sample, by_response: Sequence[CorrectedMeans], effects: Tensor | None
) -> Correction:
    """Of an `Aim`'s own functionals, so that its means are (Q, K)."""
    corrected = CorrectedMeans(*(torch.stack(parts, -1) for parts in zip(*by_response, strict=True)))
    rows = sample.with_outcome
    return Correction(
        means=with_uptake(corrected.means, effects),
        coefficients=_scattered(corrected.coefficients, rows, len(sample.x)),
        residuals=_scattered(corrected.residuals, rows, len(sample.x)),
        fitted=in_sample_order(sample, corrected.fitted),
        bias=corrected.bias,
        posterior_variances=_scattered(corrected.posterior_variances, rows, len(sample.x)),
        initial_effects=effects,
    )


def for_populations(sample: Sample, correction: Correction) -> Correction:
    """From the correction for `Aim.of` to that of all the populations' means."""
    unlearned = correction.unlearned
    if unlearned is not None:
        unlearned = Unlearned(
            _with_whole(sample, unlearned.moves), _covariance_with_whole(sample, unlearned.chance)
        )
    return correction._replace(
        means=_with_whole(sample, correction.means).unflatten(0, (-1, sample.width)),
        coefficients=_with_whole(sample, correction.coefficients),
        bias=_covariance_with_whole(sample, correction.bias),
        unlearned=unlearned,
    )


def fit_with(training: Training, correction: Correction, predictor: Predictor | None) -> OutcomeFit:
    """Leaving a row out moves its predictions under all treatments as it moves that under its own."""
    sample = training.sample
    fitted = with_uptake(correction.fitted, correction.initial_effects)
    residuals = with_uptake(correction.residuals, correction.initial_effects)
    rows = len(sample.x)
    moves = training.responses - residuals - pick(fitted[:rows], sample.treatment)
    left_out = fitted[:rows] + (moves * (sample.cells >= 0)[:, None])[:, None]
    return OutcomeFit(
        Predictions.at_points(torch.cat([left_out, fitted[rows:]]), sample), predictor, correction
    )


def _scattered(values: Tensor, places: Tensor | slice, count: int) -> Tensor:
    """Put values at their places among `count` rows, and zeros elsewhere."""
    if isinstance(places, slice):
        return values
    every_row = values.new_zeros(count, *values.shape[1:])
    every_row[places] = values
    return every_row


def refinement_by(processes: Sequence[Process], sample: Sample, observed: ObservedRows) -> Refinement:
    scales = balancing_scales(processes, sample.regressors, _imbalance_directions(sample))
    if sample.dose is not None:  # the rows must be as far apart as those of standardised columns
        scales = scales * len(scales) ** 0.5
    terms = sample.groups if sample.focal is None else 1
    return Refinement(scales, balancing_ridge(processes, observed.treatment, terms))


def _imbalance_directions(sample: Sample) -> Tensor:
    """Signed masses (P, ·) under which a covariate's mean is zero if it is balanced without any weights."""
    before = group_masses(sampling_weights(sample), sample.group, sample.groups)
    padding = (0, len(sample.points) - len(sample.x))
    from_target = torch.nn.functional.pad(before, padding) - sample.target_masses
    if sample.dose is None:
        return from_target.T
    # How the rows differ as the dose rises, and as it moves away from its middle.
    trends = torch.stack([sample.z, sample.z.abs()])
    trends = before * (trends - trends @ before.T)
    return torch.cat([torch.nn.functional.pad(trends, padding), from_target]).T
