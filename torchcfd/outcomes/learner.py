"""A learner with scikit-learn's interface as an outcome model, cross-fitted.

Each group gets a fit of its own. A dose is one more column, and the learner's curve at a row is replaced by
the spline that agrees with it at as many doses as there are B-splines.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.folds import deal_folds
from torchcfd.outcomes.model import NewRows, OutcomeFit, OutcomeModel, Posterior, Predictions, Training
from torchcfd.outcomes.scikit_learn import (
    check_learner,
    fit_learner,
    fresh_copy,
    is_classifier,
    takes_weights,
)
from torchcfd.support.display import optional
from torchcfd.support.progress import progress
from torchcfd.support.records import storable
from torchcfd.support.warnings import warn


class Learner(OutcomeModel):
    def __init__(self, model: Any) -> None:
        check_learner(model)
        self.model = model
        self.name = type(model).__name__

    def fit(self, training: Training) -> OutcomeFit:
        """The learner gets the encoded covariates or, if it cannot use an array, a frame of named ones."""
        try:
            return self._cross_fit(training, by_name=False)
        except _Failure as failure:
            if training.sample.covariates.named is None:
                raise ValueError(f"{failure} It got the covariates as an array.") from failure.__cause__
            first = failure
        try:
            return self._cross_fit(training, by_name=True)
        except (_Failure, ImportError) as failure:
            also = "" if str(failure) == str(first) else f" With a data frame of them: {failure}"
            raise ValueError(f"{first} It got the encoded covariates as an array.{also}") from failure

    def _cross_fit(self, training: Training, by_name: bool) -> OutcomeFit:
        sample = training.sample
        random = np.random.default_rng(training.seed)
        fold = deal_folds(sample, training.folds, random)
        folds = fold.max() + 1
        predictor = LearnerPredictor((), by_name, _Probes.of(training))
        points = predictor.inputs(NewRows(sample.regressors, sample.covariates.named))
        trainer = _Trainer(self.model, training, points, int(random.integers(2**31)))

        rows = len(fold)
        predictions = np.zeros((len(points), sample.width, training.responses.shape[1]))
        with progress("Outcome models", folds, "fold") as bar:
            for held_out in range(folds):
                fits = trainer.fit(fold != held_out)
                unseen = np.r_[np.flatnonzero(fold == held_out), rows : len(points)]
                predictions[unseen] += predictor.predict_by(fits, _take(points, unseen))
                predictor = replace(predictor, folds=(*predictor.folds, fits))
                bar.update()
        predictions[rows:] /= folds
        if trainer.weights is not None and not takes_weights(self.model):
            warn(
                f"outcome_model {self.name} takes no sample_weight, so it is fitted without. Its residuals "
                "are still weighted, so the estimate is for the population, but may be less precise."
            )
        return OutcomeFit(
            Predictions.at_points(training.responses.new_tensor(predictions), sample), predictor
        )


class _Failure(ValueError):
    """The learner raised an error."""


@contextlib.contextmanager
def _blaming(description: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise _Failure(f"{description} failed: {str(error).rstrip('.')}.") from error


def _take(points: Any, rows: np.ndarray) -> Any:
    return getattr(points, "iloc", points)[rows]


def _with_dose(points: Any, name: str, dose: Any) -> Any:
    if isinstance(points, np.ndarray):
        return np.column_stack([points, np.broadcast_to(dose, len(points))])
    return points.assign(**{name: dose})


@storable("learner fit")
class _Fit(NamedTuple):
    """Of one response, in one group and without one fold."""

    description: str
    model: Any  # None where the response is constant
    values: np.ndarray | None  # that constant, or what each of a classifier's classes stands for

    def predict(self, points: Any) -> np.ndarray:
        if self.model is None:
            return np.broadcast_to(np.asarray(self.values), len(points))
        with _blaming(self.description):
            if self.values is None:
                predicted = self.model.predict(points)
            else:
                predicted = np.asarray(self.model.predict_proba(points)) @ self.values
        predicted = np.asarray(predicted, dtype=float).reshape(-1)
        if len(predicted) != len(points) or not np.isfinite(predicted).all():
            raise ValueError(
                f"{self.description} must predict one finite number a row; "
                f"got {np.isfinite(predicted).sum()} for {len(points)} rows."
            )
        return predicted


_Fits = tuple[tuple[_Fit, ...], ...]  # for each group, and there for each response


class _Trainer:
    def __init__(self, model: Any, training: Training, points: Any, seed: int) -> None:
        sample = training.sample
        self.model = model
        self.seed = seed
        self.sample = sample
        self.responses = on_host(training.responses)
        self.points = _take(points, np.arange(len(sample.x)))
        if sample.dose is not None:
            self.points = _with_dose(self.points, sample.dose.name, on_host(sample.dose.values))
        weights = None if sample.sample_weight is None else on_host(sample.sample_weight)
        self.weights = weights if weights is not None and np.ptp(weights) else None

    def fit(self, is_used: np.ndarray) -> _Fits:
        group = on_host(self.sample.group)
        is_used = is_used & on_host(self.sample.cells >= 0)
        fits = []
        for code, name in enumerate(self.sample.group_names):
            rows = np.flatnonzero(is_used & (group == code))
            if not len(rows):
                raise ValueError(f"Group {name} lies in too few clusters to cross-fit outcome_model.")
            which = f"{len(rows)} rows" + f" of group {name}" * (self.sample.dose is None)
            description = f"outcome_model {type(self.model).__name__}, fitted to {which},"
            fits.append(tuple(self._fit_one(rows, y, description) for y in self.responses[rows].T))
        return tuple(fits)

    def _fit_one(self, rows: np.ndarray, y: np.ndarray, description: str) -> _Fit:
        if (y == y[0]).all():  # as the treatment is, where nobody can take it without the instrument
            return _Fit(description, None, y[:1].copy())
        model = fresh_copy(self.model, self.seed)
        classes = None
        if is_classifier(model):
            classes, y = np.unique(y, return_inverse=True)
            if len(classes) > max(2, min(20, len(y) / 2)):
                raise TypeError(
                    f"{description} is a classifier, but the outcome has {len(classes)} values. "
                    "Use a regressor."
                )
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        with _blaming(description):
            fit_learner(model, _take(self.points, rows), y, weights)
        check_learner(model)  # a classifier may show that it is one only now
        return _Fit(description, model, classes)


@storable("dose probes")
class _Probes(NamedTuple):
    """The doses at which the learner is asked, and how its answers give a spline's coefficients."""

    name: str
    doses: np.ndarray  # (G,)
    interpolation: np.ndarray  # (G, G)

    @classmethod
    def of(cls, training: Training) -> "_Probes | None":
        sample = training.sample
        if sample.dose is None:
            return None
        doses = sample.spline.probes(sample.dose.values)
        interpolation = sample.spline.interpolation(doses)
        return cls(sample.dose.name, on_host(doses), on_host(interpolation))


@storable("learner predictor")
@dataclass(frozen=True, eq=False)
class LearnerPredictor:
    folds: tuple[_Fits, ...]
    by_name: bool
    probes: _Probes | None

    def inputs(self, rows: NewRows) -> Any:
        if not self.by_name:
            return on_host(rows.x)
        assert rows.named is not None
        return optional("pandas").DataFrame(rows.named(), index=range(len(rows.x)))

    def predict_by(self, fits: _Fits, points: Any) -> np.ndarray:
        """(m, G, K)."""
        if self.probes is None:
            return np.array([[fit.predict(points) for fit in of_group] for of_group in fits]).transpose(
                2, 0, 1
            )
        dosed = (_with_dose(points, self.probes.name, dose) for dose in self.probes.doses)
        values = np.array([[fit.predict(inputs) for fit in fits[0]] for inputs in dosed])
        return self.probes.interpolation @ values.transpose(2, 0, 1)

    def predict(self, rows: NewRows) -> Posterior:
        """The mean of the folds' predictions, with the jackknife's estimate of its covariance."""
        points = self.inputs(rows)
        by_fold = rows.x.new_tensor(np.stack([self.predict_by(fits, points) for fits in self.folds]))
        deviations = by_fold - by_fold.mean(0)
        covariances = torch.einsum("fmgk,fmhk->mghk", deviations, deviations) * (1 - 1 / len(self.folds))
        return Posterior(by_fold.mean(0), covariances)
