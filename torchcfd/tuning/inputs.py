"""The arguments of `tune`, checked."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.tensors import working_dtype
from torchcfd.checks.arrays import paired
from torchcfd.checks.arguments import as_labels, as_real_tensor, check_not_negative
from torchcfd.kernels import Energy, Kernel, as_kernel
from torchcfd.nn import CFDWeights

PROCESS = "process"


def check_method(method: Any) -> None:
    if not isinstance(method, CFDWeights):
        raise TypeError(f"method must be a CFDWeights layer, such as CFDWeights('gaussian'); got {method!r}.")
    if method.distributed:
        raise ValueError("tune needs the whole sample in one process. Give method distributed=False.")


def check_range(name: str, value: Any, limit: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < limit:
        raise ValueError(f"{name} must be a number of at least 0 and below {limit}; got {value!r}.")


def default_kernels(given: Kernel, learns_scales: bool) -> list[Any]:
    """No one density suits all outcomes. The ℓ1 one is much the better where columns act additively."""
    is_default = type(given) is Energy and given.bandwidth is None
    return [given, "laplacian"] if is_default and learns_scales else [given]


def read_kernels(kernels: Any, given: Kernel, learns_scales: bool) -> tuple[dict[str, Kernel], bool]:
    """Name each kernel after its class, with a number where several share one. Say if "process" is asked."""
    kernels = default_kernels(given, learns_scales) if kernels is None else kernels
    listed = list(kernels) if isinstance(kernels, list | tuple) else [kernels]
    if not listed:
        raise ValueError("kernels is empty. Give at least one, such as ['energy', 'gaussian'].")
    modules = [as_kernel(each) for each in listed if each != PROCESS]
    names = [type(each).__name__.lower() for each in modules]
    return {
        name if names.count(name) == 1 else f"{name} {names[: place + 1].count(name)}": module
        for place, (name, module) in enumerate(zip(names, modules, strict=True))
    }, PROCESS in listed


def read_rows(
    x: Any, z: Any, y: Any, treatment: Any, sample_weight: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the rows of positive weight, with the treatment as the last outcome, and their weights."""
    x, z, y, treatment, sample_weight = paired(
        x=x, z=z, y=y, treatment=treatment, sample_weight=sample_weight
    )
    x = as_real_tensor("x", x).detach()
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(
            f"x must have shape (rows, columns), with at least one of each; got {tuple(x.shape)}."
        )

    def per_row(name: str, value: Any, several: bool = False) -> Tensor:
        values = as_real_tensor(name, value, x.device).detach()
        matrix = values[:, None] if values.ndim == 1 else values
        if (
            matrix.ndim != 2
            or len(matrix) != len(x)
            or not 1 <= matrix.shape[1] <= (math.inf if several else 1)
        ):
            raise ValueError(
                f"{name} needs one {'row' if several else 'value'} for each row of x, of shape "
                f"{tuple(x.shape)}; got shape {tuple(values.shape)}."
            )
        return matrix

    z, y = as_labels(per_row("z", z)[:, 0]), per_row("y", y, several=True).double()
    if treatment is not None:
        y = torch.cat([y, per_row("treatment", treatment).double()], 1)
    weight = (
        torch.ones_like(y[:, 0]) if sample_weight is None else per_row("sample_weight", sample_weight)[:, 0]
    )
    check_not_negative("sample_weight", weight)
    if not (kept := weight > 0).any():
        raise ValueError("sample_weight is zero on every row.")
    return x[kept].to(working_dtype(x)), z[kept], y[kept], weight[kept].double()


def read_names(argument: str, names: Sequence[str] | None, stem: str, count: int) -> list[str]:
    if names is None:
        return [stem] if count == 1 else [f"{stem}{place}" for place in range(count)]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != count:
        raise ValueError(
            f"{argument} needs one name for each of {stem}'s {count} column(s); got {len(listed)}."
        )
    return listed


def weighted_groups(method: CFDWeights, labels: list[int]) -> tuple[list[int], int]:
    """Return the labels of the groups that are weighted, and in how many CFD terms each appears."""
    if method.estimand == "ate":
        return labels, len(labels) if method.three_way else 1
    if len(labels) < 2 or (method.focal not in labels if method.focal is not None else len(labels) > 2):
        raise ValueError(
            f"estimand={method.estimand!r} needs a focal group and another one, but z has the labels "
            f"{labels} and focal={method.focal!r}."
        )
    focal = labels[-1 if method.estimand == "att" else 0] if method.focal is None else method.focal
    return [label for label in labels if label != focal], 1
