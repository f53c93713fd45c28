"""The scores that `validate` judges, none of which may have seen its own row's outcome.

Scores that are cross-fitted on all the other folds are not enough: the folds then depend on each other, and a
test errs where the effect is constant. So each fold is scored from the earlier folds alone (Wager 2024).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from torchcfd.benefit.terms import Contrast
from torchcfd.benefit.validation import UNSCORED, Priorities
from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.choice import choose_corrector, is_default
from torchcfd.outcomes.ensemble.model import Ensemble
from torchcfd.results.individual import IndividualEffects
from torchcfd.study.refining import fit_unweighted, regression_sample
from torchcfd.support.progress import overall_progress
from torchcfd.support.warnings import ignoring_doubts, warn
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import scaled_points
from torchcfd.tables.table import Table, is_name

_FOLDS = 5
_LEAST_ROWS = 4  # of each group in the first fold
_COMPARED_ROWS = 200  # on which given scores are compared with the fitted effects
Scorer = Callable[[np.ndarray], np.ndarray]  # from the rows (n,) that it may learn from to scores (P,)


def priorities_of(estimate: Any, contrast: Contrast, scores: Any) -> Priorities:
    if scores is None:
        return _sequential(contrast, _own_scorer(estimate, contrast), "the outcome model")
    if hasattr(scores, "fit"):
        return _sequential(
            contrast, _model_scorer(scores, contrast), f"a copy of the {type(scores).__name__}"
        )
    if callable(scores):
        rows = contrast.study.sample
        return _sequential(
            contrast, lambda earlier: _read(contrast, scores(rows.spread(earlier) > 0)), "the function"
        )
    values = _read(contrast, scores)
    _warn_of_fitted_effects(estimate, contrast, values)
    source = "Assumed: the scores come from a model that never saw these rows' outcomes."
    return Priorities(values, np.zeros(len(values), int), source)


def _sequential(contrast: Contrast, scorer: Scorer, subject: str) -> Priorities:
    study = contrast.study
    fold = contrast.folds(_FOLDS)
    of_rows = fold[: len(study.sample)]
    has_outcome = ~np.isnan(contrast.terms.outcomes[:, contrast.outcome])
    counts = np.bincount(study.groups.codes[has_outcome & (of_rows == 0)], minlength=len(study.groups))
    if counts.min() < _LEAST_ROWS:
        raise ValueError(
            f"The group {study.groups.describe(int(counts.argmin()))} has too few rows, or clusters, to "
            f"learn scores from one of {_FOLDS} folds. Pass scores= from a model that was trained elsewhere."
        )
    scores = np.zeros(len(fold))
    with overall_progress("Scoring the folds", _FOLDS - 1) as bar:
        for later in range(1, _FOLDS):
            scores[fold == later] = scorer(has_outcome & (of_rows < later))[fold == later]
            bar.update()
    source = f"Each of {_FOLDS - 1} folds is scored by {subject}, fitted to the earlier folds alone."
    return Priorities(scores, np.where(fold > 0, fold, UNSCORED), source)


def _own_scorer(estimate: Any, contrast: Contrast) -> Scorer:
    if not contrast.study.features:
        raise ValueError("With no covariates, the predicted effect is the same for all rows. Pass scores=.")
    option = estimate._model_option
    model = (
        Ensemble(False, learns_propensities=False) if is_default(option) else choose_corrector(option, False)
    )
    study = replace(contrast.study, tilt=None)
    device = estimate.tensor.device

    def scorer(earlier: np.ndarray) -> np.ndarray:
        response = np.where(earlier, contrast.terms.outcomes[:, contrast.outcome], np.nan)
        sample = regression_sample(
            study, response, contrast.outcome_name, contrast.terms.clusters, device, is_default(option)
        )
        with ignoring_doubts():
            means = on_host(fit_unweighted(model, sample, contrast.seed)[1].predictions.of_points(sample))
        return means[:, contrast.treated, 0] - means[:, contrast.reference, 0]

    return scorer


def _model_scorer(model: Any, contrast: Contrast) -> Scorer:
    from sklearn.base import clone

    if not hasattr(model, "average_effect"):
        raise TypeError(
            f"scores takes a CounterfactualRegression, but no {type(model).__name__}. Pass a function that "
            "fits it to the rows which its argument marks, and returns a score for every row."
        )
    study = contrast.study
    rows = len(study.sample)
    x = on_host(scaled_points(study.varying, rows, "standardize"))
    group = study.groups.codes

    def scorer(earlier: np.ndarray) -> np.ndarray:
        used = earlier & np.isin(group, (contrast.treated, contrast.reference))
        weights = None if study.sample.weights is None else study.sample.weights[used]
        y = contrast.terms.outcomes[used, contrast.outcome]
        with ignoring_doubts():
            fitted = clone(model).fit(
                x[:rows][used], group[used] == contrast.treated, y, sample_weight=weights
            )
            return np.asarray(fitted.effect(x), float)

    return scorer


def _read(contrast: Contrast, scores: Any) -> np.ndarray:
    """At the points. With a target, values run over the table's rows and then the target's."""
    study = contrast.study
    scores = scores.estimate if isinstance(scores, IndividualEffects) else scores
    parts: list[Column] = []
    if study.target is None or is_name(scores):
        for rows in filter(None, (study.sample, study.target)):
            parts.append(rows.table.named_or_given(scores, "scores").take(rows.kept))
    else:
        both = Table(
            {"row": np.arange(study.sample.table.rows + study.target.table.rows)}, "data with the target"
        )
        kept = slice(None) if contrast.terms.kept is None else contrast.terms.kept
        parts.append(both.named_or_given(scores, "scores").take(kept))
    values = np.concatenate([part.complete_numbers() for part in parts])
    if np.array_equal(
        values[: len(study.sample)], contrast.terms.outcomes[:, contrast.outcome], equal_nan=True
    ):
        raise ValueError("The scores are the outcome itself. They must be known before the treatment.")
    return values


def _warn_of_fitted_effects(estimate: Any, contrast: Contrast, scores: np.ndarray) -> None:
    """Scores that are the result's own `individual` effects, in any units, have seen their rows' outcomes."""
    if estimate._predictor is None or not contrast.study.features:
        return
    rows = len(contrast.study.sample)
    means = on_host(estimate._predictor.predict(estimate._fitted_points(slice(_COMPARED_ROWS))).means)
    fitted = means[:, contrast.treated, contrast.outcome] - means[:, contrast.reference, contrast.outcome]
    scores = scores[: min(rows, _COMPARED_ROWS)]
    if (
        min(len(np.unique(fitted)), len(np.unique(scores))) > 2
        and abs(np.corrcoef(fitted, scores)[0, 1]) > 1 - 1e-9
    ):
        warn(
            "The scores are this result's own predictions, which have seen their rows' outcomes, so they "
            "look better than they are. Leave scores out, and they are refitted without those."
        )
