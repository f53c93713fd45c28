"""A user's learner, cross-fitted for the augmented estimator."""

import copy
from typing import Any

import numpy as np
import torch

from torchcfd._progress import progress
from torchcfd.inference._estimators import Predictions
from torchcfd.inference._sample import Sample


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
    if hasattr(model, "predict_proba"):
        raise TypeError(
            "outcome_model must be a regressor, for a binary outcome too; got the classifier "
            f"{type(model).__name__}."
        )
    return type(model).__name__


@torch.no_grad()
def cross_fit(model: Any, sample: Sample, folds: int, seed: int) -> Predictions:
    """Predict every column under every group, at each row by models that have not seen it."""
    x, values = sample.x.double().cpu().numpy(), sample.values.cpu().numpy()
    group = sample.group.cpu().numpy()
    target = x[:0] if sample.target is None else sample.target.double().cpu().numpy()
    random = np.random.default_rng(seed)
    folds = min(folds, len(x))
    # Dealing the rows out group by group leaves some of each group outside every fold.
    fold = np.empty_like(group)
    fold[np.lexsort((random.random(len(x)), group))] = np.arange(len(x)) % folds
    model_seed = int(random.integers(2**31))

    at_rows = np.empty((len(x), sample.groups, values.shape[1]))
    at_target = np.zeros((len(target), *at_rows.shape[1:]))
    with progress("Outcome models", folds * at_rows[0].size, "fit") as bar:
        for held_out in range(folds):
            unseen = fold == held_out
            points = np.concatenate([x[unseen], target])
            for index, column in np.ndindex(at_rows.shape[1:]):
                seen = ~unseen & (group == index)
                predicted = _fit_and_predict(
                    model, x[seen], values[seen, column], points, model_seed, sample.names[index]
                )
                at_rows[unseen, index, column] = predicted[: unseen.sum()]
                at_target[:, index, column] += predicted[unseen.sum() :] / folds
                bar.update()
    rows = torch.as_tensor(at_rows, device=sample.x.device)
    return Predictions(
        rows, rows if sample.target is None else torch.as_tensor(at_target, device=rows.device)
    )


def _fit_and_predict(
    model: Any, x: np.ndarray, y: np.ndarray, points: np.ndarray, seed: int, group: str
) -> np.ndarray:
    if (y == y[0]).all():  # as the treatment is, where nobody can take it without the instrument
        return np.full(len(points), y[0])
    model = _fresh_copy(model, seed)
    which = f"outcome_model {type(model).__name__}, fitted to {len(x)} rows of group {group},"
    try:
        model.fit(x, y)
        predicted = np.asarray(model.predict(points), dtype=float).reshape(-1)
    except ValueError as error:
        raise ValueError(f"{which} failed: {error}") from error
    if len(predicted) != len(points) or not np.isfinite(predicted).all():
        raise ValueError(
            f"{which} must predict one finite number a row; "
            f"got {np.isfinite(predicted).sum()} for {len(points)} rows."
        )
    return predicted


def _fresh_copy(model: Any, seed: int) -> Any:
    """An unfitted copy that takes its randomness from `seed` wherever it had none of its own."""
    if not hasattr(model, "get_params"):
        return copy.deepcopy(model)
    from sklearn.base import clone

    model = clone(model)
    unseeded = [
        name for name, value in model.get_params().items() if name.endswith("random_state") and value is None
    ]
    return model.set_params(**dict.fromkeys(unseeded, seed))
