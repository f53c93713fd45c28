"""The ensemble as an outcome model.

    wide columns → condensed columns → likelihood → learners and process → shares → scores to balance

With few rows there are no learners, and with a normal likelihood and even noise it is then the process alone.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes import gaussian_process
from torchcfd.outcomes.correcting import (
    Aim,
    can_be_exact,
    correction_of,
    fit_with,
    for_populations,
    in_sample_order,
    is_exact,
    observed_rows,
    outcomes_first,
    refinement_by,
    rough_effects,
)
from torchcfd.outcomes.ensemble.condensing import Condensed, as_dense, condense
from torchcfd.outcomes.ensemble.importance import importance
from torchcfd.outcomes.ensemble.kernel import with_scores
from torchcfd.outcomes.ensemble.learning_curve import learning_move
from torchcfd.outcomes.ensemble.link import Pilot, pilot_error, with_likelihood
from torchcfd.outcomes.ensemble.prediction import EnsemblePredictor, ResponsePredictor
from torchcfd.outcomes.ensemble.problems import (
    LEAST_ROWS,
    are_usable,
    assignment_problems,
    folds_of,
    response_problem,
    standardised,
)
from torchcfd.outcomes.ensemble.propensities import Propensities
from torchcfd.outcomes.ensemble.response import Response, Setting
from torchcfd.outcomes.learners.cross_fitting import METHODS, Folds, Problem, cross_fit
from torchcfd.outcomes.learners.indices import find_indices
from torchcfd.outcomes.learners.task import Method
from torchcfd.outcomes.model import Correction, OutcomeFit, OutcomeModel, Refinement, Training, Unlearned
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import pick
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import CorrectedMeans
from torchcfd.outcomes.uptake import without_uptake
from torchcfd.samples.masses import sampling_weights, treatment_masses
from torchcfd.samples.sample import Sample
from torchcfd.samples.wide import WideColumns

_RANK = 256  # of the process, where it is approximate. The learners take the detail that it misses.
_MOST_INDICES = 8  # for all the responses and assignments together
_ADEQUATE = 1.05  # the most that a pilot's squared error may be, over the learners'
_KEPT_SYSTEMS = 8  # with more responses, keeping each one's factorisation would take too much memory


@dataclass(frozen=True, eq=False)
class Ensemble(OutcomeModel):
    exact: bool  # otherwise its time is linear in the rows
    name: str = gaussian_process.NAME
    # A caller that fits many models may spare itself the slower parts, or their memory.
    methods: tuple[Method, ...] = METHODS
    learns_propensities: bool = True
    keeps_systems: bool = True

    @torch.no_grad()
    def fit(self, training: Training) -> "FittedEnsemble":
        sample = training.sample
        observed = observed_rows(sample)
        rows = len(observed.group)
        basis = Basis.of(observed.points[:rows])
        effects = rough_effects(training, observed, basis)
        responses = without_uptake(training.responses[sample.with_outcome], effects).T
        sizes = training.responses[sample.with_outcome].abs().amax(0).tolist()

        folds = _learners_folds(training, observed, self.methods)
        columns = _Columns.of(training, observed, basis, responses, folds, self.learns_propensities)
        if columns.condensed is not None:
            basis = Basis.of(columns.points[:rows])
            training = training._replace(sample=_with_condensed(sample, columns.points, columns.condensed))
        observed = observed._replace(points=columns.points, most_rank=_RANK if folds else None)

        exact = self.exact and can_be_exact(sample)
        keeps_systems = self.keeps_systems and len(sizes) <= _KEPT_SYSTEMS
        fitted = []
        for k, (y, size) in enumerate(zip(responses, sizes, strict=True)):
            setting = Setting(basis, training.seed, size, is_exact(exact, k, effects))
            response = _response(sample, observed, y, setting, columns, folds)
            fitted.append(response if keeps_systems else replace(response, system=None))
        return FittedEnsemble(
            training,
            observed,
            effects,
            columns.indices,
            columns.condensed,
            columns.propensities,
            tuple(fitted),
        )


def _learners_folds(training: Training, observed: ObservedRows, methods: tuple[Method, ...]) -> Folds | None:
    """None if there are to be no learners."""
    if len(observed.group) < LEAST_ROWS or not training.sample.covariates.sources or not methods:
        return None
    folds = folds_of(observed, training.seed)._replace(methods=methods)
    return folds if are_usable(folds, observed) else None


class _Columns(NamedTuple):
    """What is made of the covariates before any response gets its own models."""

    points: Tensor  # (P, d): the dense covariates, and then the condensed ones
    further: np.ndarray  # (P, ·): for the learners alone. The indices, and then any sparse columns.
    indices: np.ndarray  # (dense covariates, k): their directions
    condensed: Condensed | None
    propensities: Propensities

    @classmethod
    def of(
        cls,
        training: Training,
        observed: ObservedRows,
        basis: Basis,
        responses: Tensor,
        folds: Folds | None,
        learns_propensities: bool,
    ) -> "_Columns":
        sample = training.sample
        points = observed.points
        wide = _wide(sample)
        dense = standardised(basis, points)
        assignments = _assignments(sample, observed) if folds or wide else []
        searched = [*(_normal_problem(sample, observed, y) for y in responses), *assignments] if folds else []
        found = [find_indices(problem.task(dense)) for problem in searched]
        indices = np.column_stack([np.empty((dense.shape[1], 0)), *found])[:, :_MOST_INDICES]
        further = dense @ indices
        for_assignments = torch.cat([points, points.new_tensor(further)], 1)

        condensed = None
        if wide is not None:
            problems = [_problem(sample, observed, y, dense) for y in responses]
            any_folds = folds or folds_of(observed._replace(cluster=None), training.seed)
            condensed = condense(wide, dense, assignments, problems, any_folds)
            for_assignments = torch.cat([for_assignments, points.new_tensor(condensed.out_of_fold)], 1)
            points = torch.cat([points, points.new_tensor(condensed.values)], 1)
            further = np.column_stack([further, as_dense(wide, condensed.for_network)])
        propensities = Propensities.learn(
            for_assignments, assignments, folds if learns_propensities else None
        )
        return cls(points, further, indices, condensed, propensities)


def _doses(sample: Sample) -> Tensor | None:
    return None if sample.dose is None else sample.dose.values[sample.with_outcome]


def _assignments(sample: Sample, observed: ObservedRows) -> list[Problem]:
    return assignment_problems(observed, _doses(sample), sample.target_masses[outcomes_first(sample)])


def _normal_problem(sample: Sample, observed: ObservedRows, y: Tensor) -> Problem:
    return response_problem(observed, y, None if sample.dose is None else sample.spline, _doses(sample))


def _problem(sample: Sample, observed: ObservedRows, y: Tensor, columns: np.ndarray) -> Problem:
    problem = _normal_problem(sample, observed, y)
    if not sample.covariates.sources:
        return problem
    return with_likelihood(problem, columns, on_host(observed.group))


def _wide(sample: Sample) -> WideColumns | None:
    wide = sample.covariates.wide
    order = outcomes_first(sample)
    return wide if wide is None or isinstance(order, slice) else wide.take(on_host(order))


def _response(
    sample: Sample,
    observed: ObservedRows,
    y: Tensor,
    setting: Setting,
    columns: _Columns,
    folds: Folds | None,
) -> Response:
    dense = standardised(setting.basis, observed.points)
    problem = _problem(sample, observed, y, dense)
    # A spline's coefficients have no link, and a response that is net of the uptake has no natural range.
    # Rows of large sampling weight would draw the pilot toward themselves, which no residual makes up for.
    takes_link = sample.dose is None and sample.uptake is None and sample.sample_weight is None
    pilot = Pilot.of(problem, dense) if takes_link and problem.likelihood.link != "identity" else None
    learned = None
    if folds is not None and _varies_in_every_group(problem.y, on_host(observed.group)):
        problem = problem._replace(sparse=columns.further.shape[1] - columns.indices.shape[1])
        learned = cross_fit(problem, np.column_stack([dense, columns.further]), folds)

    def fitted(pilot: Pilot | None) -> Response:
        return Response.fit(observed, y, setting, dense, pilot, learned, columns.propensities.scores)

    if pilot is None or problem.likelihood.link == "logit":
        return fitted(pilot)
    # A log link has no bound, so around a pilot that misfits it distorts the scale without limit.
    error = pilot_error(problem, dense)
    if learned is not None:
        residuals = y - pick(y.new_tensor(learned.blended[: len(y)]), observed.treatment)
        return fitted(pilot if error < _ADEQUATE * float(residuals.square().mean()) else None)
    plain = fitted(None)
    return fitted(pilot) if error < plain.error else plain


def _varies_in_every_group(y: np.ndarray, group: np.ndarray) -> bool:
    """Otherwise the process alone gives such a group its exact mean, as where none can take a treatment."""
    return all(np.ptp(y[group == code]) > 0 for code in range(group.max() + 1))


def _with_condensed(sample: Sample, points: Tensor, condensed: Condensed) -> Sample:
    """A large factor's condensed columns stand for it, so they count among the covariates."""
    covariates = sample.covariates
    assert covariates.wide is not None
    names = covariates.wide.factors
    covariates = covariates._replace(
        descriptions=[*covariates.descriptions, *["a learned score"] * len(condensed.block)],
        sources=[*covariates.sources, *(names[block] for block in condensed.block if block < len(names))],
    )
    points = in_sample_order(sample, points)
    target = sample.target and sample.target._replace(x=points[len(sample.x) :])
    return replace(sample, x=points[: len(sample.x)], target=target, covariates=covariates).with_spline_of(
        sample
    )


@dataclass(frozen=True, eq=False)
class FittedEnsemble:
    training: Training
    observed: ObservedRows
    initial_effects: Tensor | None
    indices: np.ndarray
    condensed: Condensed | None
    propensities: Propensities
    responses: tuple[Response, ...]

    @property
    def _of_outcomes(self) -> tuple[Response, ...]:
        return self.responses[: None if self.training.sample.uptake is None else -1]

    def importance(self) -> dict[str, float]:
        return importance(self.training.sample.covariates, self._of_outcomes, self.condensed)

    def shares(self) -> dict[str, float]:
        totals: dict[str, float] = defaultdict(float)
        for response in self._of_outcomes:
            names = () if response.learned is None else response.learned.fits.names
            for name, share in zip(names, response.shares.of_learners.tolist(), strict=False):
                totals[name] += share
            totals[gaussian_process.NAME] += 1 - float(response.shares.of_learners.sum())
        ranked = sorted(totals.items(), key=lambda item: -item[1])
        return {name: total / len(self._of_outcomes) for name, total in ranked if total > 1e-9}

    def refinement(self) -> Refinement:
        sample = self.training.sample
        refinement = refinement_by([response.process for response in self.responses], sample, self.observed)
        refinement = with_scores(refinement, self.responses, self.propensities.scores)
        if refinement.scores is None:
            return refinement
        return refinement._replace(scores=in_sample_order(sample, refinement.scores))

    @torch.no_grad()
    def given(self, masses: Tensor) -> OutcomeFit:
        sample = self.training.sample
        unweighted = treatment_masses(sample, sampling_weights(sample), of_residuals=True)
        correction, by_response = self._corrected(Aim.of(sample, masses), Aim.of(sample, unweighted))
        return fit_with(self.training, for_populations(sample, correction), self._predictor(by_response))

    @torch.no_grad()
    def functionals(self, masses: Tensor, targets: Tensor) -> Correction:
        aim = Aim.of_functionals(self.training.sample, masses, targets)
        return self._corrected(aim, aim)[0]

    def _corrected(self, aim: Aim, of_learning_curve: Aim) -> tuple[Correction, list[CorrectedMeans]]:
        by_response = [response.correct(*aim) for response in self.responses]
        correction = correction_of(self.training.sample, by_response, self.initial_effects)
        if all(response.learned is None for response in self.responses):
            return correction, by_response
        moves = [learning_move(response, self.propensities, of_learning_curve) for response in self.responses]
        unlearned = Unlearned(*(torch.stack(parts, -1) for parts in zip(*moves, strict=True)))
        return correction._replace(unlearned=unlearned), by_response

    def _predictor(self, by_response: list[CorrectedMeans]) -> EnsemblePredictor:
        pairs = zip(self.responses, by_response, strict=True)
        predictors = tuple(ResponsePredictor.of(response, corrected.dual) for response, corrected in pairs)
        if self.condensed is None:
            return EnsemblePredictor(self.indices, None, None, predictors, self.initial_effects)
        wide = self.condensed.loadings, self.condensed.for_network
        return EnsemblePredictor(self.indices, *wide, predictors, self.initial_effects)
