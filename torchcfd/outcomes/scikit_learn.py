"""What scikit-learn's interface allows us to know about a learner, and how to copy and seed one."""

import contextlib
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


def _ends_in_transformer(model: Any) -> bool:
    steps = getattr(model, "steps", None)
    return steps is not None and not hasattr(type(steps[-1][1]), "predict")


def _has_probabilities(model: Any) -> bool:
    """A stack's are those of its final learner, which by default is a logistic regression."""
    if steps := getattr(model, "steps", None):
        return _has_probabilities(steps[-1][1])
    return hasattr(model, "predict_proba") or getattr(model, "final_estimator", False) is None


def check_learner(model: Any) -> None:
    # Some learners, such as a stack, hide `predict` until they are fitted.
    has_predict = hasattr(model, "predict") or hasattr(type(model), "predict")
    if isinstance(model, type) or not (hasattr(model, "fit") and has_predict) or _ends_in_transformer(model):
        raise TypeError(
            f"outcome_model must be 'kernel' or a scikit-learn regressor such as Ridge(); got {model!r}."
        )
    if is_classifier(model) and not _has_probabilities(model):
        raise TypeError(
            f"outcome_model is the classifier {type(model).__name__}, which gives labels and no "
            "probabilities. Use a regressor, or a classifier with predict_proba such as LogisticRegression()."
        )


def _without_routing() -> contextlib.AbstractContextManager[None]:
    """Switch scikit-learn's metadata routing off in this thread, so that weights go by their keywords."""
    sklearn = sys.modules.get("sklearn")
    if sklearn is None:
        return contextlib.nullcontext()
    return sklearn.config_context(enable_metadata_routing=False)


def _routes_weights(model: Any) -> bool:
    """Whether metadata routing is on, and some part of the learner has asked for the weights."""
    sklearn = sys.modules.get("sklearn")
    if sklearn is None or not sklearn.get_config()["enable_metadata_routing"]:
        return False
    from sklearn.utils.metadata_routing import get_routing_for_object

    try:
        routing = get_routing_for_object(model)
        if not routing.consumes("fit", ["sample_weight"]):
            return False
        if hasattr(routing, "route_params"):  # it raises if another part has not said whether it wants them
            routing.route_params(caller="fit", params={"sample_weight": [1.0]})
    except (AttributeError, NotImplementedError, ValueError):
        return False
    return True


def _weight_keyword(model: Any) -> str | None:
    """The keyword by which `fit` takes the rows' weights. A wrapper takes its inner learners'."""
    if steps := getattr(model, "steps", None):
        inner = _weight_keyword(steps[-1][1])
        return inner and f"{steps[-1][0]}__{inner}"
    parameters = inspect.signature(model.fit).parameters
    hands_on = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if members := getattr(model, "estimators", None):  # a stack or a vote gives all of them the same keyword
        learners = [each for _, each in members] + [getattr(model, "final_estimator", None)]
        keywords = {_weight_keyword(each) for each in learners if hasattr(each, "fit")}
        has_keyword = hands_on or "sample_weight" in parameters
        return "sample_weight" if has_keyword and keywords == {"sample_weight"} else None
    if "sample_weight" in parameters:
        return "sample_weight"
    inner = getattr(model, "estimator", getattr(model, "regressor", None))
    return _weight_keyword(inner) if hands_on and inner is not None else None


def takes_weights(model: Any) -> bool:
    return _routes_weights(model) or _weight_keyword(model) is not None


def fit_learner(model: Any, points: Any, y: Any, weights: Any) -> None:
    """Fit it, with the rows' weights if there are any and it can take them."""
    if weights is None or not takes_weights(model):
        model.fit(points, y)
    elif _routes_weights(model):
        model.fit(points, y, sample_weight=weights)
    else:
        with _without_routing():
            model.fit(points, y, **{str(_weight_keyword(model)): weights})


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
