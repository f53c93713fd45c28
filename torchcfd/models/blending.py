"""Averaging the networks with the Gaussian process, by their predictions for held-out rows."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.models import companion
from torchcfd.models.doses import DoseEncoding, factual
from torchcfd.models.network import Network, encoded
from torchcfd.models.objective import means
from torchcfd.models.training import held_out, in_chunks


def blend(
    network: Network,
    rows: Tensor,
    group: Tensor,
    dosing: DoseEncoding | None,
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
            each[fold < shape.members]
            for each in (factual(predictions - other, group), y - factual(other, group))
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
