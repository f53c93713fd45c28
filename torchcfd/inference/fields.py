"""From tensors to the attributes of an `Effect`."""

from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.effect import Uncertainty
from torchcfd.inference.sample import Sample


def effect_fields(
    sample: Sample,
    estimand: str,
    outcomes: tuple[str, ...],
    estimate: Tensor,
    first_stage: Tensor,
    found: Uncertainty | None,
) -> dict[str, Any]:
    return {
        "estimate": plain(on_host(estimate)),
        "tensor": estimate.squeeze(),
        "estimand": _estimand(sample, estimand),
        "outcomes": outcomes,
        "contrasts": sample.contrast_names,
        "first_stage": plain(on_host(first_stage)) if sample.instrumented else None,
        **_interval_fields(found),
    }


def _estimand(sample: Sample, estimand: str) -> str:
    if sample.target is not None:
        quantity = "LATE" if sample.instrumented else "Mean" if sample.groups == 1 else "ATE"
        return f"{quantity} in the target"
    if sample.instrumented:
        return "LATE" if estimand == "ate" else f"LATE ({estimand.upper()} weights)"
    return estimand.upper()


def plain(figures: np.ndarray) -> Any:
    return figures.item() if figures.size == 1 else figures.squeeze().copy()


def _interval_fields(found: Uncertainty | None) -> dict[str, Any]:
    if found is None:
        return {"interval": None, "std_error": None}
    return {
        "interval": (plain(found.lower), plain(found.upper)),
        "std_error": plain(found.std_error),
        "subsample_size": None if found.size is None else plain(found.size),
        "path": found.path,
        "draws": found.draws,
        "failed_draws": found.failed_draws,
        "unconverged_draws": found.unconverged_draws,
    }
