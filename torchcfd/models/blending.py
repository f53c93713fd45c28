"""Averaging the networks with the Gaussian process, by their predictions for held-out rows."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.models import companion
from torchcfd.models.doses import DoseEncoding, factual
from torchcfd.models.network import Network, encoded
from torchcfd.models.objective import Labelled, means
from torchcfd.models.training import held_out, in_chunks


def blend(
    network: Network,
    data: Labelled,
    dose_encoding: DoseEncoding | None,
    fold: Tensor,
    with_process: bool,
    seed: int,
) -> dict[str, Any]:
    """Return the rest of a fitted model's state. All but the inputs are on the CPU."""
    rows, group, y, weight = data
    shape = network.shape
    state = {}
    predictions = means(held_out(network, rows, fold), shape.binary).cpu().double()
    if with_process and not network.tunes_encoder:
        process, of_process = companion.fit(data, shape.groups, dose_encoding, seed)
        of_process = of_process.cpu().clamp(0, 1) if shape.binary else of_process.cpu()
        # The networks' share is the least-squares slope of the process's residuals on the two models' gap.
        is_held_out = fold < shape.members
        gap = factual(predictions - of_process, group)[is_held_out]
        residuals = (y - factual(of_process, group))[is_held_out]
        weighted_gap = gap if weight is None else gap * weight[is_held_out]
        share = float((weighted_gap @ residuals / (weighted_gap @ gap)).nan_to_num(1.0).clamp(0, 1))
        if process is not None and share < 1:
            state = {"process": process, "share": share}
            predictions = torch.lerp(of_process, predictions, share)
    if shape.members == 1 or dose_encoding is not None:
        return state
    if network.tunes_encoder:
        rows = in_chunks(lambda some: encoded(network.encoders[0], some), rows, network.centre.device)
    kept = {"features": rows.cpu(), "group": group, "y": y, "predictions": predictions}
    return state | {"rows": kept if weight is None else kept | {"weight": weight}}
