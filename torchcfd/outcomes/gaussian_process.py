"""The Gaussian process as an outcome model: it refines the weights, and corrects for what they leave."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfd.outcomes.model import (
    Correction,
    NewRows,
    OutcomeFit,
    OutcomeModel,
    Posterior,
    Predictions,
    Predictor,
    Refinement,
    Training,
)
from torchcfd.outcomes.process.balancing import balancing_ridge, balancing_scales, covariate_importance
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import UserKernel, pick
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import CorrectedMeans, Process
from torchcfd.outcomes.uptake import initial_effects, with_uptake, without_uptake
from torchcfd.samples.masses import group_masses, sampling_weights, treatment_masses, with_the_whole
from torchcfd.samples.sample import Sample
from torchcfd.support.records import storable

_EXACT_ROWS_OF_DOSE = 5000  # the process has a column for each pair of B-splines, so a pass is expensive


@dataclass(frozen=True, eq=False)
class GaussianProcess(OutcomeModel):
    """One process for each response. With a `prior_mean`, they model the residuals of that other model."""

    name: str = "Gaussian process"
    exact: bool = False  # otherwise its time is linear in the rows
    is_random: bool = False  # otherwise its mini-batches are always those of seed zero
    prior_mean: OutcomeModel | None = None

    option = "process"

    @torch.no_grad()
    def fit(self, training: Training) -> "LearnedProcesses":
        sample = training.sample
        observed = observed_rows(sample)._replace(given=_learned_kernel(sample))
        x = observed.points[: len(observed.group)]
        basis = Basis.of(x)
        responses = training.responses[sample.with_outcome]
        effects = None
        if sample.uptake is not None:
            effects = initial_effects(responses, basis(x).columns, observed.group, sample.groups)
        sizes = responses.abs().amax(0).tolist()
        seed = training.seed if self.is_random else 0

        def learned(values: Tensor) -> _Processes:
            columns = without_uptake(values[sample.with_outcome], effects).T
            pairs = zip(columns, sizes, strict=True)
            return _Processes(
                columns, tuple(Process.learn(observed, basis, y, seed, size) for y, size in pairs)
            )

        of_responses = learned(training.responses)
        # With no covariates the covariance has a low rank, so passes over all pairs would add nothing.
        exact = self.exact and bool(sample.covariates.sources)
        exact = exact and (sample.dose is None or len(x) <= _EXACT_ROWS_OF_DOSE)
        if self.prior_mean is None:
            return LearnedProcesses(training, observed, effects, exact, of_responses, of_responses, None)
        unweighted = treatment_masses(sample, sampling_weights(sample))
        prior_mean = self.prior_mean.fit(training).given(unweighted)
        of_residuals = learned(prior_mean.predictions.residuals(sample, training.responses))
        return LearnedProcesses(training, observed, effects, exact, of_responses, of_residuals, prior_mean)


def _outcomes_first(sample: Sample) -> Tensor | slice:
    """An order of the points in which the rows that have an outcome come first."""
    if sample.observed is None:
        return slice(None)
    later = torch.nn.functional.pad(~sample.observed, (0, len(sample.points) - len(sample.x)), value=True)
    return later.byte().argsort(stable=True)


def observed_rows(sample: Sample) -> ObservedRows:
    """The sample as a process takes it. The rows that have no outcome count among the target's."""
    rows = sample.with_outcome
    return ObservedRows(
        points=sample.regressors[_outcomes_first(sample)],
        group=sample.group[rows],
        groups=sample.groups,
        sample_weight=None if sample.sample_weight is None else sample.sample_weight.detach()[rows],
        backend=sample.balancer.backend,
        cluster=None if sample.cluster is None else sample.cluster[rows],
        loadings=None if sample.dose is None else sample.treatment[rows],
        views=None if sample.dose is None else sample.spline.dose_features(sample.dose.values[rows]),
    )


def _learned_kernel(sample: Sample) -> UserKernel | None:
    """If the weights' kernel was learned or put together, it becomes a part of the covariance."""
    points = sample.points.detach().double()[_outcomes_first(sample)]
    return UserKernel.if_learned(
        sample.balancer.kernel, points, sum(sample.cell_sizes), sample.balancer.backend
    )


def _is_exact(exact: bool, response: int, effects: Tensor | None) -> bool:
    """The first stage's error matters only at second order, so it never takes passes over all pairs."""
    return exact and (effects is None or response < len(effects))


@dataclass(frozen=True, eq=False)
class _Processes:
    columns: Tensor  # (K, rows with an outcome): what each one models
    processes: tuple[Process, ...]


@dataclass(frozen=True, eq=False)
class LearnedProcesses:
    training: Training
    observed: ObservedRows
    initial_effects: Tensor | None
    exact: bool
    of_responses: _Processes  # these say which covariates matter
    of_residuals: _Processes  # these correct the means. With no prior mean, they are the same.
    prior_mean: OutcomeFit | None

    def importance(self) -> dict[str, float]:
        """Each covariate's share in predicting the outcomes, the largest first."""
        sample = self.training.sample
        if not sample.covariates.sources:
            return {}
        processes = self.of_responses.processes[: None if sample.uptake is None else -1]
        return covariate_importance(
            processes, self.observed, self.of_responses.columns, sample.covariates.sources
        )

    def refinement(self) -> Refinement:
        sample = self.training.sample
        processes = self.of_responses.processes
        scales = balancing_scales(processes, sample.regressors, _imbalance_directions(sample))
        if sample.dose is not None:  # the rows must be as far apart as those of standardised columns
            scales = scales * len(scales) ** 0.5
        terms = sample.groups if sample.focal is None else 1
        return Refinement(scales, balancing_ridge(processes, self.observed.treatment, terms))

    @torch.no_grad()
    def given(self, masses: Tensor) -> OutcomeFit:
        sample = self.training.sample
        correction, duals = self._correct(masses)
        # Leaving a row out moves its predictions under all treatments as it moves that under its own.
        fitted = with_uptake(correction.fitted, self.initial_effects)
        residuals = with_uptake(correction.residuals, self.initial_effects)
        rows = len(sample.x)
        moves = self.training.responses - residuals - pick(fitted[:rows], sample.treatment)
        left_out = fitted[:rows] + (moves * (sample.cells >= 0)[:, None])[:, None]
        predictor = ProcessPredictor(
            self.observed,
            self.of_residuals.processes,
            duals,
            self.exact,
            self.initial_effects,
            None if self.prior_mean is None else self.prior_mean.predictor,
        )
        return OutcomeFit(
            Predictions.at_points(torch.cat([left_out, fitted[rows:]]), sample), predictor, correction
        )

    def _correct(self, masses: Tensor) -> tuple[Correction, Tensor]:
        sample = self.training.sample
        order = _outcomes_first(sample)
        populations = slice(None if sample.levels is None else -1)  # the whole follows from its levels
        masses = masses[populations].detach().flatten(0, 1).T[sample.with_outcome]
        targets = sample.population_masses[order][:, populations]
        pairs = zip(self.of_residuals.processes, self.of_residuals.columns, strict=True)
        by_response = [
            process.correct(self.observed, y, masses, targets, _is_exact(self.exact, k, self.initial_effects))
            for k, (process, y) in enumerate(pairs)
        ]
        corrected = CorrectedMeans(*(torch.stack(parts, -1) for parts in zip(*by_response, strict=True)))
        if sample.levels is not None:
            mix = with_the_whole(sample)
            corrected = corrected._replace(
                means=mix @ corrected.means,
                coefficients=mix @ corrected.coefficients,
                bias=torch.einsum("qg,ghk,rh->qrk", mix, corrected.bias, mix),
            )

        means = corrected.means.unflatten(0, (-1, sample.width))
        fitted = _scattered(corrected.fitted, order, len(corrected.fitted))
        if self.prior_mean is not None:
            prior_fitted = self.prior_mean.predictions.of_points(sample)
            prior_fitted = without_uptake(prior_fitted, self.initial_effects)
            means = means + torch.tensordot(sample.population_masses.T, prior_fitted, 1)
            fitted = fitted + prior_fitted
        rows = sample.with_outcome
        correction = Correction(
            means=with_uptake(means, self.initial_effects),
            coefficients=_scattered(corrected.coefficients, rows, len(sample.x)),
            residuals=_scattered(corrected.residuals, rows, len(sample.x)),
            fitted=fitted,
            bias=corrected.bias,
            posterior_variances=_scattered(corrected.posterior_variances, rows, len(sample.x)),
            initial_effects=self.initial_effects,
        )
        return correction, corrected.dual


def _scattered(values: Tensor, places: Tensor | slice, count: int) -> Tensor:
    """Put values at their places among `count` rows, and zeros elsewhere."""
    if isinstance(places, slice):
        return values
    every_row = values.new_zeros(count, *values.shape[1:])
    every_row[places] = values
    return every_row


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


@storable("process predictor")
@dataclass(frozen=True, eq=False)
class ProcessPredictor:
    """No factorisation is kept, so its size is linear in the rows."""

    observed: ObservedRows
    processes: tuple[Process, ...]
    duals: Tensor  # (rows with an outcome, K)
    exact: bool
    initial_effects: Tensor | None
    prior_mean: Predictor | None

    @torch.no_grad()
    def predict(self, rows: NewRows) -> Posterior:
        by_response = [
            process.predict(
                self.observed, self.duals[:, k], rows.x, _is_exact(self.exact, k, self.initial_effects)
            )
            for k, process in enumerate(self.processes)
        ]
        means, covariances = (torch.stack(parts, -1) for parts in zip(*by_response, strict=True))
        means = with_uptake(means, self.initial_effects)
        if self.prior_mean is not None:
            prior = self.prior_mean.predict(rows)
            means = means + prior.means
            covariances = covariances + prior.covariances
        return Posterior(means, covariances, self.initial_effects)
