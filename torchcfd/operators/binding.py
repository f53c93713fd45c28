"""From a kernel and points to an `Operator`: centring, bandwidths, and the choice of back end."""

import torch
from torch import Tensor

from torchcfd.kernels import Kernel
from torchcfd.kernels.formulas import is_custom
from torchcfd.operators.backends import choose_backend
from torchcfd.operators.median import median_distance
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import make_term, with_one, with_phases


def _on(tensor: Tensor, x: Tensor) -> Tensor:
    """A kernel's tensors follow the data: only a Parameter left on another device is a user's mistake."""
    if tensor.requires_grad and tensor.device != x.device:
        raise ValueError(f"The kernel's parameters are on {tensor.device}, but x is on {x.device}. Call .to() on it.")
    return tensor.to(x.device, x.dtype)


def _per_column(values: Tensor, name: str, x: Tensor) -> Tensor:
    if values.numel() not in (1, x.shape[2]):
        raise ValueError(f"The kernel has {values.numel()} {name}, but x has {x.shape[2]} columns.")
    return _on(values, x)


def bind(
    kernel: Kernel, points: Tensor, backend: str, counted: Tensor | None = None, split: int | None = None
) -> tuple[Operator, Tensor | None]:
    """Return the Gram operator of `points` (B, n, d), and the bandwidth if the kernel has just one.

    Only the `counted` rows (B, n) enter a median. With `split`, the rows before it are set against the rest.
    The bandwidth is (B,), or (B, d) with one per column.
    """
    summands = kernel._summands(points.shape[2])
    custom = any([is_custom(summand.formula) for summand in summands])  # noqa: C419  (traceable)
    backend = choose_backend(backend, points.device.type, points.shape[2], custom)
    if counted is None:
        counted = torch.ones_like(points[..., 0], dtype=torch.bool)
    # Every kernel here ignores a shift, and centred points keep their digits when they are scaled.
    centre = (points.detach() * (counted / counted.sum(1, keepdim=True).clamp(min=1))[..., None]).sum(1, keepdim=True)
    points = points - centre
    terms, coefficients, bandwidth = [], [], None
    for summand in summands:
        x = points if summand.scales is None else points * _per_column(summand.scales, "scales", points)
        bandwidth = None
        if summand.bandwidth is not None:
            bandwidth = _per_column(summand.bandwidth, "bandwidths", x).reshape(1, -1).expand(len(x), -1)
        if summand.median is not None:
            median = median_distance(x, counted, summand.median, backend)[:, None]
            bandwidth = median if bandwidth is None else median * bandwidth
        if bandwidth is not None:
            x = x * (summand.stretch / bandwidth[:, None])
        parameters = [_on(parameter, x) for parameter in summand.parameters]
        if summand.formula == "spectral":
            x, parameters = with_one(x), [with_phases(parameters[0])]
        rows, columns = (x, None) if split is None else (x[:, :split], x[:, split:])
        terms.append(make_term(summand.formula, rows, columns, parameters))
        coefficients.append(None if summand.coefficient is None else _on(summand.coefficient, x))
    return Operator(terms, coefficients, backend), bandwidth.squeeze(1) if bandwidth is not None and len(terms) == 1 else None
