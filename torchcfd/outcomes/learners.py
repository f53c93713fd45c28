"""A user's learner, cross-fitted for the augmented estimator."""

import copy
import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.display import optional
from torchcfd.support.progress import progress
from torchcfd.support.warnings import warn

# The covariates as the user gave them: the rows, and then the target's.
Named = Callable[[], dict[Any, np.ndarray]]


class Training(NamedTuple):
    points: Any  # (P, d): the n rows and then any of a target, as an array or a data frame
    values: np.ndarray  # (n, K)
    group: np.ndarray  # (n,)
    names: tuple[str, ...]  # of the groups
    weights: np.ndarray | None  # (n,)
    cluster: np.ndarray | None = None  # (n,)
    observed: np.ndarray | None = None  # (n,): the rows that have an outcome


def _is_classifier(model: Any) -> bool:
    """As scikit-learn judges it. A learner that declares nothing is known by what it offers."""
    if (base := sys.modules.get("sklearn.base")) and isinstance(model, base.BaseEstimator):
        if base.is_classifier(model) or base.is_regressor(model):
            return base.is_classifier(model)
    elif hasattr(model, "__sklearn_tags__") and (kind := model.__sklearn_tags__().estimator_type):
        return kind == "classifier"
    if (kind := getattr(model, "_estimator_type", None)) in ("classifier", "regressor"):
        return kind == "classifier"
    return hasattr(model, "classes_") or hasattr(model, "predict_proba")


def check_outcome_model(model: Any) -> str | None:
    """Return the model's name."""
    if model is None:
        return None
    if isinstance(model, str) and model == "kernel":
        return "kernel ridge"
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise (ValueError if isinstance(model, str) else TypeError)(
            f"outcome_model must be 'kernel' or a scikit-learn regressor such as Ridge(); got {model!r}."
        )
    if _is_classifier(model) and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"outcome_model is the classifier {type(model).__name__}, which gives labels and no "
            "probabilities. Use a regressor, or a classifier with predict_proba such as LogisticRegression()."
        )
    return type(model).__name__


def cross_fit(model: Any, data: Training, folds: int, seed: int, named: Named | None) -> np.ndarray:
    """Predict every column under every group, (P, G, K), at each row by models that have not seen it.

    The learner gets the encoded covariates. If it cannot use an array, it gets a frame of the `named` ones.
    """
    try:
        return _cross_fit(model, data, folds, seed)
    except _Failure as failure:
        if named is None:
            raise ValueError(f"{failure} It got the covariates as an array.") from failure.__cause__
        first = failure
    try:
        return _cross_fit(model, data._replace(points=optional("pandas").DataFrame(named())), folds, seed)
    except (_Failure, ImportError) as failure:
        also = "" if str(failure) == str(first) else f" With a data frame of them: {failure}"
        raise ValueError(f"{first} It got the encoded covariates as an array.{also}") from failure


class _Failure(Exception):
    """The learner raised an error."""


def _weight_argument(model: Any) -> str | None:
    """The keyword by which `fit` takes the rows' weights. Wrappers hand on what their own learner takes."""
    if steps := getattr(model, "steps", None):
        inner = _weight_argument(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return _weight_argument(inner) if hands_on and inner is not None else None


def _folds(data: Training, known: np.ndarray, folds: int, random: np.random.Generator) -> np.ndarray:
    """Dealing rows or clusters out group by group leaves some of each group outside every fold."""
    unit = np.arange(len(known)) if data.cluster is None else data.cluster
    counts = np.zeros((unit.max() + 1, len(data.names) + 1))
    np.add.at(counts, (unit[known], data.group[known]), 1)
    counts[:, -1] = 0.5  # a unit with no outcome is dealt last
    fold = np.empty(len(counts), int)
    fold[np.lexsort((random.random(len(counts)), counts.argmax(1)))] = np.arange(len(counts)) % folds
    return fold[unit]


def _cross_fit(model: Any, data: Training, folds: int, seed: int) -> np.ndarray:
    points, values, group, names, weights = data[:5]
    n = len(group)
    take = getattr(points, "iloc", points)
    keyword = _weight_argument(model) if weights is not None and np.ptp(weights) else None
    random = np.random.default_rng(seed)
    known = np.ones(n, bool) if data.observed is None else data.observed
    fold = _folds(data, known, folds, random)
    folds = fold.max() + 1
    model_seed = int(random.integers(2**31))

    found = np.zeros((len(points), len(names), values.shape[1]))
    with progress("Outcome models", folds * found[0].size, "fit") as bar:
        for held_out in range(folds):
            unseen = np.r_[np.flatnonzero(fold == held_out), n : len(points)]
            for index, column in np.ndindex(found.shape[1:]):
                seen = np.flatnonzero((fold != held_out) & (group == index) & known)
                if not len(seen):
                    raise ValueError(
                        f"Group {names[index]} lies in too few clusters to cross-fit outcome_model."
                    )
                own = None if weights is None else weights[seen] / weights[seen].mean()
                options = {keyword: own} if keyword else {}
                learner = _fresh_copy(model, model_seed)
                x = take[seen]
                y = values[seen, column]
                found[unseen, index, column] += _predicted(learner, x, y, options, take[unseen], names[index])
                bar.update()
    if keyword is None and weights is not None and np.ptp(weights):
        warn(
            f"outcome_model {type(model).__name__} takes no sample_weight, so it is fitted without. Its "
            "residuals are still weighted, so the estimate is for the population, but may be less precise."
        )
    found[n:] /= folds
    return found


def _predicted(
    model: Any, x: Any, y: np.ndarray, options: dict[str, Any], points: Any, group: str
) -> np.ndarray:
    if (y == y[0]).all():  # as the treatment is, where nobody can take it without the instrument
        return np.full(len(points), y[0])
    which = f"outcome_model {type(model).__name__}, fitted to {len(x)} rows of group {group},"
    classifies = _is_classifier(model)
    classes, codes = np.unique(y, return_inverse=True) if classifies else (y, y)
    if classifies and len(classes) > max(2, min(20, len(y) / 2)):
        raise TypeError(
            f"{which} is a classifier, but the outcome has {len(classes)} values. Use a regressor."
        )
    try:
        model.fit(x, codes, **options)
        predicted = np.asarray(model.predict_proba(points)) @ classes if classifies else model.predict(points)
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise _Failure(f"{which} failed: {str(error).rstrip('.')}.") from error
    check_outcome_model(model)  # a fitted classifier shows its classes
    predicted = np.asarray(predicted, dtype=float).reshape(-1)
    if len(predicted) != len(points) or not np.isfinite(predicted).all():
        raise ValueError(
            f"{which} must predict one finite number a row; "
            f"got {np.isfinite(predicted).sum()} for {len(points)} rows."
        )
    return predicted


def _fresh_copy(model: Any, seed: int) -> Any:
    """An unfitted copy that takes its randomness from `seed` wherever it had none of its own."""
    if hasattr(model, "get_params"):
        from sklearn.base import clone

        return _seeded(clone(model), seed)
    return _seeded(copy.deepcopy(model), seed)


def _seeded(part: Any, seed: int) -> Any:
    """Reach inner learners, those in a grid of options, and splitters, which ``set_params`` does not."""
    if isinstance(part, type):
        return part
    inner = part.values() if isinstance(part, dict) else part if isinstance(part, list | tuple) else ()
    if hasattr(part, "get_params"):
        options = part.get_params(deep=False)
        if options.get("random_state", 0) is None:
            part.set_params(random_state=seed)
        inner = options.values()
    elif getattr(part, "random_state", 0) is None and getattr(part, "shuffle", True):
        part.random_state = seed
    for each in inner:
        _seeded(each, seed)
    return part
