"""The model's average effect: its held-out predictions, as an outcome model of the pipeline."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import find_label
from torchcfd.checks.arrays import on_host
from torchcfd.checks.rows import Observations
from torchcfd.checks.variables import Variable
from torchcfd.estimands.estimand import Question
from torchcfd.inference.pipeline import analyse, prepare
from torchcfd.inference.reporting import make_effect
from torchcfd.inference.request import Request
from torchcfd.inference.tensor_checks import inspect_overlap, inspect_weights
from torchcfd.models.inputs import Reading
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.model import OutcomeFit, OutcomeModel, Predictions, Training
from torchcfd.outcomes.process.covariance import spread
from torchcfd.results.effect import Effect
from torchcfd.samples.sample import Covariates
from torchcfd.samples.tensors import make_sample
from torchcfd.support.devices import has_float64
from torchcfd.support.scaling import rescale
from torchcfd.support.warnings import noting_doubts

_RIDGE = 0.1  # larger than the layer's default, since the weights need only balance the residuals


class _HeldOut(OutcomeModel):
    name = "CounterfactualRegression"

    def __init__(self, predictions: Tensor) -> None:
        self.predictions = predictions

    def fit(self, training: Training) -> OutcomeFit:
        return OutcomeFit(Predictions.at_points(self.predictions[..., None], training.sample))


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


def _features(features: Tensor, reading: Reading, is_encoded: bool) -> tuple[list[Variable], list[str]]:
    """Return the features under the user's names and in the user's units, and the covariate behind each."""
    columns = on_host(features.double()).T
    if is_encoded or reading.coding is None:
        columns = columns if reading.origin is None else columns + np.array(reading.origin)[:, None]
        shown = "feature {}" if is_encoded else "x[:, {}]"
        variables = [Variable(shown.format(j), column) for j, column in enumerate(columns)]
        return variables, [f"x{j}" for j in range(len(columns))]
    scales = reading.coding["scales"]
    variables = [
        # The features were kept in single precision, and rounding makes an indicator zero or one again.
        Variable(name, unit * np.round(column + mean / unit, 5))
        for ((_, name), (mean, unit)), column in zip(scales.items(), columns, strict=True)
    ]
    return variables, [str(source) for source, _ in scales]


def average_effect(
    state: dict[str, Any], is_encoded: bool, estimand: str, focal: Any, level: float, device: torch.device
) -> Effect:
    """`state` is a fitted model's, whose features are an encoder's output if `is_encoded`."""
    reading = Reading(*state["reading"])
    labels = list(reading.labels)
    device = device if has_float64(device) else torch.device("cpu")
    features, group, y, predictions = (
        state["rows"][name].to(device) for name in ("features", "group", "y", "predictions")
    )
    request = Request("influence", level, 0, _HeldOut(reading.offset + reading.unit * predictions))
    focal = None if focal is None else find_label("focal", focal, labels)
    method = CFDWeights(estimand=estimand, focal=focal, ridge=_RIDGE)

    variables, sources = _features(features, reading, is_encoded)
    descriptions = [variable.name for variable in variables]
    descriptions += [f"the outcome predicted for {label!r}" for label in labels]
    descriptions += [f"the propensity for {label!r}" for label in labels[1:]]
    outcomes = reading.offset + reading.unit * y[:, None]
    weight = state["rows"]["weight"].to(device) if "weight" in state["rows"] else None
    rows = Observations(_to_balance(features, predictions, group), group, outcomes, weight, None)
    sample, _ = make_sample(
        rows,
        method,
        ("y",),
        Covariates(descriptions, sources, aliases=tuple(f"x{j}" for j in range(len(sources)))),
        reference=0,
        group_names=dict(enumerate(labels)),
    )
    sample = replace(sample, group_labels=tuple(labels))
    with noting_doubts(state.get("doubts", ())) as doubts:
        inspect_overlap(sample, variables)
        plan = prepare(sample, Question(estimand), request)
        weights = sample.solve().weights
        analysis = analyse(plan, weights)
        inspect_weights(sample, weights)
    return make_effect(Effect, analysis, doubts)
