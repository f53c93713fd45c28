"""What scikit-learn's interface allows us to know about a learner, and how to copy and seed one."""

import copy
import inspect
import sys
from collections.abc import Iterable
from typing import Any


def is_classifier(model: Any) -> bool:
    """Go by scikit-learn's tags. A learner with none is a classifier if it has classes or probabilities."""
    if (base := sys.modules.get("sklearn.base")) and isinstance(model, base.BaseEstimator):
        if base.is_classifier(model) or base.is_regressor(model):
            return base.is_classifier(model)
    elif hasattr(model, "__sklearn_tags__") and (kind := model.__sklearn_tags__().estimator_type):
        return kind == "classifier"
    if (kind := getattr(model, "_estimator_type", None)) in ("classifier", "regressor"):
        return kind == "classifier"
    return hasattr(model, "classes_") or hasattr(model, "predict_proba")


def check_learner(model: Any) -> None:
    if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise TypeError(
            f"outcome_model must be 'kernel' or a scikit-learn regressor such as Ridge(); got {model!r}."
        )
    if is_classifier(model) and not hasattr(model, "predict_proba"):
        raise TypeError(
            f"outcome_model is the classifier {type(model).__name__}, which gives labels and no "
            "probabilities. Use a regressor, or a classifier with predict_proba such as LogisticRegression()."
        )


def weight_argument(model: Any) -> str | None:
    """The keyword by which `fit` takes the rows' weights. A wrapper takes its inner learner's."""
    if steps := getattr(model, "steps", None):
        inner = weight_argument(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return weight_argument(inner) if hands_on and inner is not None else None


def fresh_copy(model: Any, seed: int) -> Any:
    """An unfitted copy, with `seed` as every ``random_state`` that was left unset."""
    if hasattr(model, "get_params"):
        from sklearn.base import clone

        return _seeded(clone(model), seed)
    return _seeded(copy.deepcopy(model), seed)


def _seeded(part: Any, seed: int) -> Any:
    """Seed inner learners too, and the splitters and parameter grids that ``set_params`` cannot reach."""
    if isinstance(part, type):
        return part
    inner: Iterable[Any] = ()
    if isinstance(part, dict):
        inner = part.values()
    elif isinstance(part, list | tuple):
        inner = part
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
