"""From a kernel and points to an `Operator`: centring, bandwidths, and the choice of back end."""

import torch
from torch import Tensor

from torchcfd.kernels import Kernel
from torchcfd.kernels.base import beside, per_column
from torchcfd.kernels.formulas import is_custom
from torchcfd.operators.backends.choice import choose_backend
from torchcfd.operators.median import median_distance
from torchcfd.operators.operator import Operator
from torchcfd.operators.packing import make_term
from torchcfd.operators.terms import with_one, with_phases


def bind(
    kernel: Kernel, points: Tensor, backend: str, counted: Tensor | None = None, split: int | None = None
) -> tuple[Operator, Tensor | None]:
    """Return the Gram operator of `points` (B, n, d), and the bandwidth if the kernel has just one.

    Only the `counted` rows (B, n) enter a median. With `split`, the matrix has the points before that index
    as its rows, and the others as its columns. The bandwidth is (B,), or (B, d) with one per column.
    """
    summands = kernel._summands(points)
    custom = any([is_custom(summand.formula) for summand in summands])  # noqa: C419  (traceable)
    width = max([summand.points.shape[2] for summand in summands])
    backend = choose_backend(backend, points.device, width, custom)
    share: Tensor | float = 1 / points.shape[1]
    if counted is not None:
        share = (counted.to(points.dtype) / counted.sum(1, keepdim=True).clamp(min=1))[..., None]
    terms = []
    coefficients = []
    bandwidth = None
    for summand in summands:
        # Every formula is translation-invariant, and centring avoids a loss of precision in the scaling.
        x = summand.points - (summand.points.detach() * share).sum(1, keepdim=True)
        bandwidth = None
        if summand.bandwidth is not None:
            bandwidth = per_column(summand.bandwidth, "bandwidths", x).reshape(1, -1).expand(len(x), -1)
        if summand.median is not None:
            rows = torch.ones_like(x[..., 0], dtype=torch.bool) if counted is None else counted
            median = median_distance(x, rows, summand.median, backend)[:, None]
            bandwidth = median if bandwidth is None else median * bandwidth
        if bandwidth is not None:
            x = x * (summand.stretch / bandwidth[:, None])
        parameters = [beside(parameter, x) for parameter in summand.parameters]
        if summand.formula == "spectral":
            x = with_one(x)
            parameters = [with_phases(parameters[0])]
        rows, columns = (x, None) if split is None else (x[:, :split], x[:, split:])
        terms.append(make_term(summand.formula, rows, columns, parameters))
        coefficients.append(None if summand.coefficient is None else beside(summand.coefficient, x))
    bandwidth = bandwidth.squeeze(1) if bandwidth is not None and len(terms) == 1 else None
    return Operator(terms, coefficients, backend), bandwidth
