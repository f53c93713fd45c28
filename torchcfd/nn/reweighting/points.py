"""What a batch must match the trusted rows on: the loss's gradient in each row's prediction, and its label.

A wrong label gives a large gradient in a direction that trusted rows seldom have. The loss alone cannot tell
it from a row that is merely hard.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_WIDTH = 32  # the most classes or outputs that get a column each
_LABEL_SCALE = 0.25
# Among many classes the rows are compared on their confidence alone. That can tell which to drop, but a large
# weight would only go to whichever rows the model has not memorised yet.
_CEILING = 1.5


class Fit(NamedTuple):
    """How a classifier does on each row."""

    labels: Tensor  # (N,) class indices, or (N, C) probabilities
    class_count: int
    of_label: Tensor  # (N,): its label's probability
    is_predicted: Tensor  # (N,): one if its label is the likeliest
    peers: Tensor  # (N, k): the sets of rows inside which weights can be compared


class Points(NamedTuple):
    """Of the batch's rows and then the trusted ones. Those that are not `is_usable` hold zeros."""

    values: Tensor  # (N, d) float32
    is_usable: Tensor  # (N,): not ignored, and finite
    ceiling: float | None = None  # on the weights that matching them gives


def _narrowed(values: Tensor) -> Tensor:
    """A fixed projection that keeps distances on average. It is computed, so nothing is stored."""
    width = values.shape[1]
    if width <= _WIDTH:
        return values
    rows = torch.arange(1, width + 1, device=values.device)[:, None]
    columns = torch.arange(1, _WIDTH + 1, device=values.device)
    mixed = (rows * 40_503 + columns * 9_973) % 1_000_003
    signs = (mixed * mixed % 999_983 * mixed % 65_521 % 2 * 2 - 1).to(values.dtype)
    return values @ signs / _WIDTH**0.5


def _cleaned(columns: list[Tensor], is_kept: Tensor) -> Points:
    values = torch.cat(columns, 1)
    is_usable = is_kept & (values.abs().sum(1) < torch.inf)
    return Points(values.where(is_usable[:, None], 0.0), is_usable)


def of_classes(logits: Tensor, labels: Tensor, is_kept: Tensor) -> tuple[Points, Fit]:
    """From logits (N, C), and class indices (N,) or probabilities (N, C)."""
    probabilities = logits.softmax(1, dtype=torch.float32)
    if labels.ndim == 1:
        wanted = torch.zeros_like(probabilities).scatter_(1, labels[:, None], 1.0)
    else:
        wanted = labels.float()
    of_label = (probabilities * wanted).sum(1)
    is_predicted = wanted.gather(1, probabilities.argmax(1, keepdim=True))[:, 0]
    if logits.shape[1] <= _WIDTH:
        compared = _cleaned([probabilities - wanted, _LABEL_SCALE * wanted], is_kept)
        peers = wanted
    else:
        # Among many classes two rows seldom share a label, let alone a mistake. So they are compared on how
        # likely the label is, also beside a guess, and on how likely its strongest rival is.
        beside_guess = (of_label.log() / math.log(logits.shape[1])).clamp(min=-2)
        columns = torch.stack([of_label, beside_guess, (probabilities * (1 - wanted)).amax(1)], 1)
        compared = _cleaned([columns], is_kept)._replace(ceiling=_CEILING)
        peers = torch.ones_like(columns[:, :1])
    if labels.ndim == 2:  # probabilities may be NaN
        is_predicted = is_predicted.nan_to_num(0.0, 0.0, 0.0)
        peers = peers.nan_to_num(0.0, 0.0, 0.0)
    of_label = of_label.where(compared.is_usable, 0.0)
    return compared, Fit(labels, logits.shape[1], of_label, is_predicted, peers)


def as_two_classes(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """From one logit and one probability (N, 1) for each row."""
    return torch.cat([torch.zeros_like(logits), logits], 1), torch.cat([1 - labels, labels], 1)


def _standardised(values: Tensor, rows: int) -> Tensor:
    """By the trusted rows, which follow the first `rows`, to a typical norm of about one. Tails are tamed."""
    trusted = values[rows:].nan_to_num(torch.nan, torch.nan, torch.nan)
    centred = values - trusted.nanmean(0)
    size = torch.linalg.vector_norm(centred.nan_to_num(torch.nan, torch.nan, torch.nan), dim=1)
    unit = size[rows:].nanmean()
    unit = torch.where(unit > 0, unit, size.nanmean().clamp(min=1e-30))
    return (centred / unit).asinh().float()


def of_numbers(predictions: Tensor, labels: Tensor, rows: int, are_logits: bool) -> Points:
    """From predictions and labels (N, k). The first `rows` are the batch's."""
    labels = labels.to(torch.promote_types(labels.dtype, torch.float32))
    predictions = predictions.to(torch.promote_types(predictions.dtype, torch.float32))
    if are_logits:
        columns = [predictions.sigmoid() - labels, _LABEL_SCALE * labels]
        columns = [_narrowed(each.float()) for each in columns]
    else:
        residuals, labels = (_standardised(_narrowed(each), rows) for each in (predictions - labels, labels))
        columns = [residuals, labels / 2]
    return _cleaned(columns, torch.ones_like(labels[:, 0], dtype=torch.bool))


def with_features(points: Points, features: Tensor, rows: int) -> Points:
    return _cleaned([points.values, _standardised(features, rows)], points.is_usable)
