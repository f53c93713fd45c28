"""The loss of each row, and what kind of prediction it is of."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

Criterion = Callable[..., Tensor]
_CROSS_ENTROPIES = (functional.cross_entropy, functional.nll_loss)


def without_reduction(loss: Any) -> tuple[Criterion, dict[str, Any]]:
    """Return the loss and the keywords that make it give a value for each row. The user's is not changed."""
    if isinstance(loss, type) or not callable(loss):
        raise TypeError(f"loss must be a module or a function, such as torch.nn.MSELoss(); got {loss!r}.")
    if isinstance(loss, nn.Module):
        if getattr(loss, "reduction", "none") != "none":
            loss = copy.deepcopy(loss)
            loss.reduction = "none"
        return loss, {}
    try:
        takes_reduction = "reduction" in inspect.signature(loss).parameters
    except ValueError:  # a built-in has no signature
        takes_reduction = False
    return loss, {"reduction": "none"} if takes_reduction else {}


def takes_classes(loss: Criterion) -> bool:
    """Whether floating-point labels are the probabilities of classes."""
    return isinstance(loss, nn.CrossEntropyLoss) or loss in _CROSS_ENTROPIES


def takes_binary_logits(loss: Criterion) -> bool:
    return isinstance(loss, nn.BCEWithLogitsLoss) or loss is functional.binary_cross_entropy_with_logits


def class_weights(loss: Criterion) -> Tensor | None:
    """Those by whose sum the loss's own mean would divide."""
    return loss.weight if isinstance(loss, nn.CrossEntropyLoss | nn.NLLLoss) else None


def check_classes(logits: Tensor, labels: Tensor, names: tuple[str, str]) -> None:
    if logits.ndim < 2 or logits.shape[1] < 2:
        raise ValueError(
            f"{names[0]} must have shape (rows, classes, ...) with two classes or more, but has "
            f"{tuple(logits.shape)}. For a single output, give the loss: ReweightedLoss(torch.nn.MSELoss()), "
            "or ReweightedLoss(torch.nn.BCEWithLogitsLoss())."
        )
    expected = logits.shape if labels.is_floating_point() else logits.shape[:1] + logits.shape[2:]
    if labels.shape != expected:
        kind = "probabilities" if labels.is_floating_point() else "class indices"
        raise ValueError(
            f"{names[1]} has shape {tuple(labels.shape)} and {names[0]} has shape {tuple(logits.shape)}: as "
            f"{kind}, {names[1]} needs the shape {tuple(expected)}."
        )


def matched(predictions: Tensor, labels: Tensor, names: tuple[str, str]) -> Tensor:
    """The labels in the predictions' shape, since (n,) would broadcast against (n, 1)."""
    if (
        predictions.ndim == 0
        or labels.shape[:1] != predictions.shape[:1]
        or (labels.squeeze().shape != predictions.squeeze().shape)
    ):
        raise ValueError(
            f"{names[1]} has shape {tuple(labels.shape)} and {names[0]} has shape "
            f"{tuple(predictions.shape)}: they must match."
        )
    labels = labels.reshape(predictions.shape)
    return labels if labels.is_floating_point() else labels.to(predictions.dtype)


def of_rows(losses: Tensor, shape: torch.Size) -> Tensor:
    """Average over whatever follows the rows' `shape`."""
    if losses.shape[: len(shape)] != shape:
        raise ValueError(
            f"loss must return a value for each row, of shape {tuple(shape)}, but returned "
            f"{tuple(losses.shape)}. Give it reduction='none'."
        )
    return losses if losses.ndim == len(shape) else losses.flatten(len(shape)).mean(-1)
