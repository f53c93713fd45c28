"""What the predictions for held-out rows are used for: to blend the models, and for the average effect."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arguments import find_label
from torchcfd.checks.rows import Observations
from torchcfd.inference import Effect
from torchcfd.inference.analysis import Names, Request, analyse
from torchcfd.inference.estimators import Predictions
from torchcfd.inference.sample import Target, make_sample
from torchcfd.models import companion
from torchcfd.models.doses import Dosing, own
from torchcfd.models.inputs import Reading
from torchcfd.models.network import Network, encoded
from torchcfd.models.objective import means
from torchcfd.models.training import held_out, in_chunks
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.covariance import spread
from torchcfd.support.devices import has_float64
from torchcfd.support.ranks import ALONE
from torchcfd.support.scaling import rescale


def blend(
    network: Network,
    rows: Tensor,
    group: Tensor,
    dosing: Dosing | None,
    y: Tensor,
    fold: Tensor,
    with_process: bool,
    seed: int,
) -> dict[str, Any]:
    """Return the rest of a fitted model's state. `y` is scaled, and it, `group` and `fold` are on the CPU."""
    shape = network.shape
    state = {}
    predictions = means(held_out(network, rows, fold), shape.binary).cpu().double()
    if with_process and not network.tunes_encoder:
        process, other = companion.fit(rows, group, shape.groups, dosing, y, seed)
        other = other.cpu().clamp(0, 1) if shape.binary else other.cpu()
        gap, left = (
            each[fold < shape.members] for each in (own(predictions - other, group), y - own(other, group))
        )
        share = float((gap @ left / (gap @ gap)).nan_to_num(1.0).clamp(0, 1))
        if process is not None and share < 1:
            state = {"process": process, "share": share}
            predictions = torch.lerp(other, predictions, share)
    if shape.members == 1 or dosing is not None:
        return state
    if network.tunes_encoder:
        rows = in_chunks(lambda some: encoded(network.encoders[0], some), rows, network.centre.device)
    return state | {"rows": {"features": rows.cpu(), "group": group, "y": y, "predictions": predictions}}


def _to_balance(features: Tensor, predictions: Tensor, group: Tensor) -> Tensor:
    """The features, and the two summaries that matter most: of the outcome, and of the treatment."""

    def unit(values: Tensor) -> Tensor:
        return rescale(values.to(torch.float64, copy=True), len(values), "standardize")

    features = unit(features)
    member = spread(torch.ones_like(predictions[:, :1]), group, predictions.shape[1])[:, 1:, 0]
    moments = features.T @ features
    moments.diagonal().add_(10 * len(moments))
    scores = features @ torch.cholesky_solve(features.T @ member, torch.linalg.cholesky(moments))
    return torch.cat([each / each.shape[1] ** 0.5 for each in (features, unit(predictions), unit(scores))], 1)


def effect(
    rows: dict[str, Tensor], reading: Reading, estimand: str, focal: Any, level: float, device: torch.device
) -> Effect:
    device = device if has_float64(device) else torch.device("cpu")
    labels = list(reading.labels)
    features, group, y, predictions = (
        rows[name].to(device) for name in ("features", "group", "y", "predictions")
    )
    request = Request("influence", None, level, 0)
    request.model_name = "CounterfactualRegression"
    method = CFDWeights(
        estimand=estimand, focal=None if focal is None else find_label("focal", focal, labels), ridge=0.1
    )
    points = _to_balance(features, predictions, group)
    y, predictions = (reading.offset + reading.unit * each for each in (y, predictions))
    observed = Observations(points, group, y[:, None], None, None)
    sample, _ = make_sample(observed, Target(None, None, False), method, False, 0, dict(enumerate(labels)))
    sample = replace(sample, labels=tuple(labels))
    columns = [f"feature {j}" for j in range(features.shape[1])] + [
        f"the outcome predicted for {each!r}" for each in labels
    ]
    columns += [f"the propensity for {each!r}" for each in labels[1:]]
    given = Predictions(predictions[..., None], predictions[..., None])
    return analyse(sample, method, None, Names(("y",), columns, None), request, ALONE, predictions=given)
