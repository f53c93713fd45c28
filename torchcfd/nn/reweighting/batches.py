"""A batch and its trusted rows, laid out as problems for the layer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.nn.moments import Columns
from torchcfd.nn.reweighting import direct, points
from torchcfd.nn.reweighting.arrays import can_read
from torchcfd.nn.reweighting.points import Fit, Points
from torchcfd.nn.rows import Rows
from torchcfd.nn.weights import CFDWeights, solve_with

_MOST_ROWS = 512  # in one problem, whose cost grows as their cube
_MOST_TRUSTED_ROWS = 512


class Batch(NamedTuple):
    logits: Tensor
    labels: Tensor
    is_kept: Tensor  # in the shape of the rows
    features: Tensor | None


def _stacked(of_batch: Tensor, of_trusted: Tensor, row_dimensions: int | None, name: str) -> Tensor:
    """Put the trusted rows below the batch's, as (N,) or (N, k).

    With classes, each position is a row: `row_dimensions` index the rows, and the classes come second.
    """
    parts = []
    for each in (of_batch, of_trusted):
        if row_dimensions is None:
            parts.append(each.reshape(len(each), -1))
        else:
            parts.append(
                each.flatten() if each.ndim == row_dimensions else each.movedim(1, -1).flatten(0, -2)
            )
    if parts[0].shape[1:] != parts[1].shape[1:]:
        raise ValueError(
            f"{name} has shape {tuple(of_batch.shape)} and trusted_{name} has shape "
            f"{tuple(of_trusted.shape)}: they must be alike, but for the number of rows."
        )
    return torch.cat(parts)


def _feature_rows(features: Tensor, rows: torch.Size, name: str) -> Tensor:
    if features.shape[: len(rows)] != rows:
        raise ValueError(f"{name} has shape {tuple(features.shape)}, which must start with {tuple(rows)}.")
    dtype = torch.promote_types(features.dtype, torch.float32)
    return features.reshape(rows.numel(), -1).to(dtype)


def as_points(
    batch: Batch, trusted: Batch, is_kept: Tensor, has_classes: bool, are_binary_logits: bool
) -> tuple[Points, Fit | None]:
    """Of the batch's rows and then the trusted ones. Only a classifier has a fit."""
    rows = batch.is_kept.numel()
    row_dimensions = batch.is_kept.ndim if has_classes else None
    logits = _stacked(batch.logits, trusted.logits, row_dimensions, "logits")
    labels = _stacked(batch.labels, trusted.labels, row_dimensions, "labels")
    fit = None
    if has_classes:
        compared, fit = points.of_classes(logits, labels, is_kept)
    elif are_binary_logits and logits.shape[1] == 1:
        compared, fit = points.of_classes(*points.as_two_classes(logits, labels), is_kept)
    else:
        compared = points.of_numbers(logits, labels, rows, are_binary_logits)
    if batch.features is None or trusted.features is None:
        return compared, fit
    of_batch = _feature_rows(batch.features, batch.is_kept.shape, "features")
    of_trusted = _feature_rows(trusted.features, trusted.is_kept.shape, "trusted_features")
    return points.with_features(compared, _stacked(of_batch, of_trusted, None, "features"), rows), fit


def _target(compared: Points, rows: int, credit: Tensor | None) -> tuple[Tensor, Tensor]:
    """The trusted rows and their weights. If none is usable, all count, and the result is ignored."""
    values = compared.values[rows:]
    is_usable = compared.is_usable[rows:]
    credit = is_usable.float() if credit is None else credit * is_usable
    if len(values) > _MOST_TRUSTED_ROWS:
        places = (
            torch.arange(_MOST_TRUSTED_ROWS, device=values.device) * is_usable.sum() // _MOST_TRUSTED_ROWS
        )
        chosen = (~is_usable).byte().argsort(stable=True)[places]
        values = values[chosen]
        credit = credit[chosen]
    return values, credit + 1e-20


def _dealt(values: Tensor, problems: int) -> Tensor:
    """From (n, ...) to (problems, ·, ...), with zeros as any padding."""
    if padding := -len(values) % problems:
        values = torch.cat([values, values.new_zeros(padding, *values.shape[1:])])
    return values.unflatten(0, (-1, problems)).transpose(0, 1)


def _by_layer(layer: CFDWeights, x: Tensor, mask: Tensor, target: tuple[Tensor, Tensor]) -> Tensor:
    given = Rows(x, None, None, mask | ~mask.any(1, keepdim=True), *target)
    return solve_with(layer, given, Columns(), solver="auto" if can_read(x) else "static").weights * mask


def with_mean_one(weights: Tensor, is_usable: Tensor) -> Tensor:
    return weights * (is_usable.sum() / weights.sum().clamp(min=1e-30))


def balanced(layer: CFDWeights, compared: Points, rows: int, credit: Tensor | None = None) -> Tensor:
    """Weights for the first `rows` points, toward the rest, each of which counts by its `credit`.

    A large batch is dealt into several problems.
    """
    problems = math.ceil(rows / _MOST_ROWS)
    is_usable = compared.is_usable[:rows]
    x = _dealt(compared.values[:rows], problems)
    mask = _dealt(is_usable, problems)
    target = _target(compared, rows, credit)
    weights = None
    if can_read(x) and isinstance(layer.ridge, float) and mask.all():
        weights = direct.energy_weights(x, *target, layer.ridge)
    if weights is None:
        weights = _by_layer(layer, x, mask, target)
    weights = weights.T.flatten()[:rows]
    return (
        weights if compared.ceiling is None else with_mean_one(weights.clamp(max=compared.ceiling), is_usable)
    )
