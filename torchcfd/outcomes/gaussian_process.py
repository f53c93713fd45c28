"""The Gaussian process as an outcome model: it refines the weights, and corrects for what they leave."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfd.outcomes.correcting import (
    Aim,
    can_be_exact,
    correction_of,
    fit_with,
    for_populations,
    is_exact,
    observed_rows,
    outcomes_first,
    refinement_by,
    rough_effects,
)
from torchcfd.outcomes.model import (
    Correction,
    NewRows,
    OutcomeFit,
    OutcomeModel,
    Posterior,
    Predictor,
    Refinement,
    Training,
)
from torchcfd.outcomes.process.balancing import covariate_importance
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import UserKernel
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import CorrectedMeans, Process
from torchcfd.outcomes.uptake import with_uptake, without_uptake
from torchcfd.samples.masses import sampling_weights, treatment_masses
from torchcfd.samples.sample import Sample
from torchcfd.support.records import storable

NAME = "Gaussian process"


@dataclass(frozen=True, eq=False)
class GaussianProcess(OutcomeModel):
    """One process for each response. With a `prior_mean`, they model the residuals of that other model."""

    name: str = NAME
    exact: bool = False  # otherwise its time is linear in the rows
    is_random: bool = False  # otherwise its mini-batches are always those of seed zero
    prior_mean: OutcomeModel | None = None

    option = "process"

    @torch.no_grad()
    def fit(self, training: Training) -> "LearnedProcesses":
        sample = training.sample
        observed = observed_rows(sample)._replace(given=_learned_kernel(sample))
        basis = Basis.of(observed.points[: len(observed.group)])
        effects = rough_effects(training, observed, basis)
        sizes = training.responses[sample.with_outcome].abs().amax(0).tolist()
        seed = training.seed if self.is_random else 0

        def learned(values: Tensor) -> _Processes:
            columns = without_uptake(values[sample.with_outcome], effects).T
            pairs = zip(columns, sizes, strict=True)
            return _Processes(
                columns, tuple(Process.learn(observed, basis, y, seed, size) for y, size in pairs)
            )

        of_responses = learned(training.responses)
        exact = self.exact and can_be_exact(sample)
        if self.prior_mean is None:
            return LearnedProcesses(training, observed, effects, exact, of_responses, of_responses, None)
        unweighted = treatment_masses(sample, sampling_weights(sample))
        prior_mean = self.prior_mean.fit(training).given(unweighted)
        of_residuals = learned(prior_mean.predictions.residuals(sample, training.responses))
        return LearnedProcesses(training, observed, effects, exact, of_responses, of_residuals, prior_mean)


def _learned_kernel(sample: Sample) -> UserKernel | None:
    """If the weights' kernel was learned or put together, it becomes a part of the covariance."""
    points = sample.points.detach().double()[outcomes_first(sample)]
    return UserKernel.if_learned(
        sample.balancer.kernel, points, sum(sample.cell_sizes), sample.balancer.backend
    )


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
        sample = self.training.sample
        if not sample.covariates.sources:
            return {}
        processes = self.of_responses.processes[: None if sample.uptake is None else -1]
        fits = [
            (process, self.observed, y)
            for process, y in zip(processes, self.of_responses.columns, strict=False)
        ]
        return covariate_importance(fits, sample.covariates.sources)

    def shares(self) -> dict[str, float]:
        return {NAME: 1.0} if self.prior_mean is None else {}

    def refinement(self) -> Refinement:
        return refinement_by(self.of_responses.processes, self.training.sample, self.observed)

    @torch.no_grad()
    def given(self, masses: Tensor) -> OutcomeFit:
        sample = self.training.sample
        correction, by_response = self._corrected(Aim.of(sample, masses))
        predictor = ProcessPredictor(
            self.observed,
            self.of_residuals.processes,
            torch.stack([corrected.dual for corrected in by_response], -1),
            self.exact,
            self.initial_effects,
            None if self.prior_mean is None else self.prior_mean.predictor,
        )
        return fit_with(self.training, for_populations(sample, correction), predictor)

    @torch.no_grad()
    def functionals(self, masses: Tensor, targets: Tensor) -> Correction:
        return self._corrected(Aim.of_functionals(self.training.sample, masses, targets))[0]

    def _corrected(self, aim: Aim) -> tuple[Correction, list[CorrectedMeans]]:
        sample = self.training.sample
        pairs = zip(self.of_residuals.processes, self.of_residuals.columns, strict=True)
        by_response = [
            process.correct(self.observed, y, *aim, is_exact(self.exact, k, self.initial_effects))
            for k, (process, y) in enumerate(pairs)
        ]
        correction = correction_of(sample, by_response, self.initial_effects)
        if self.prior_mean is None:
            return correction, by_response
        predictions = self.prior_mean.predictions.of_points(sample)
        in_targets = torch.einsum("pgq,pgk->qk", aim.targets, predictions[outcomes_first(sample)])
        correction = correction._replace(
            means=correction.means + in_targets,
            fitted=correction.fitted + without_uptake(predictions, self.initial_effects),
        )
        return correction, by_response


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
                self.observed, self.duals[:, k], rows.x, is_exact(self.exact, k, self.initial_effects)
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
