"""The empirical characteristic function, and the distance between two samples."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import as_points, as_row_values, batch_shape, flatten, working_dtype
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.operators.backends.choice import choose_backend
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.flatness import bind_checked
from torchcfd.operators.lazy_gram import pooled
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import Term, with_one, with_phases


def _masses(weights: Any, name: str, points: Tensor, dtype: torch.dtype, findings: Findings) -> Tensor:
    if weights is None:
        return points.new_full(points.shape[:-1], 1 / points.shape[-2], dtype=dtype)
    weights = as_row_values(weights, name, points, "y" if name == "y_weights" else "x").to(dtype)
    findings.weights(weights, name, some=True)
    return weights / weights.sum(-1, keepdim=True)


def characteristic_function(
    x: Tensor, frequencies: Tensor, weights: Tensor | None = None, backend: str = "auto"
) -> Tensor:
    """Return φ(t) = Σᵢ pᵢ exp(i tᵀxᵢ), without an n × L array. It is differentiable in every argument.

    Parameters
    ----------
    x : Tensor, (..., n, d)
    frequencies : Tensor, (..., L, d)
    weights : Tensor, (..., n), optional
        Non-negative. The masses p are these divided by their sum; by default they are equal.
    backend : {"auto", "native", "keops", "torch"}

    Returns
    -------
    Tensor, (..., L), complex

    Examples
    --------
    >>> characteristic_function(torch.tensor([[0.0], [1.0]]), torch.tensor([[1.0]]))
    tensor([0.7702+0.4207j])
    """
    x, weights = paired(x=x, weights=weights)
    x = as_points(x, "x")
    frequencies = as_points(frequencies, "frequencies", x)
    dtype = working_dtype(x, frequencies)
    findings = Findings()
    findings.finite(x, "x")
    findings.finite(frequencies, "frequencies")
    masses = _masses(weights, "weights", x, dtype, findings)
    shapes = {"x": x.shape[:-2], "frequencies": frequencies.shape[:-2], "weights": masses.shape[:-1]}
    batch = batch_shape(shapes)
    waves = flatten(with_phases(frequencies.to(dtype)), batch, 2)
    term = Term("cosine", waves, flatten(with_one(findings.before(x.to(dtype))), batch, 2))
    cosines = Operator([term], [None], choose_backend(backend, x.device, x.shape[-1], False))
    parts = multiply(cosines, flatten(masses, batch, 1)[..., None])
    parts = parts.reshape((*batch, 2, frequencies.shape[-2]))
    return torch.complex(parts[..., 0, :], parts[..., 1, :])


def squared_cfd(
    x: Tensor,
    y: Tensor,
    kernel: str | Kernel = "energy",
    x_weights: Tensor | None = None,
    y_weights: Tensor | None = None,
    backend: str = "auto",
) -> Tensor:
    """Return CFD² = ∫ |φ_x(t) − φ_y(t)|² ω(t) dt = pᵀK_xx p + qᵀK_yy q − 2 pᵀK_xy q, diagonals included.

    It takes memory linear in n and m, and is differentiable in points, weights and kernel parameters.

    Parameters
    ----------
    x, y : Tensor, (..., n, d) and (..., m, d)
    kernel : str or Kernel
        A median bandwidth pools x and y, unweighted.
    x_weights, y_weights : Tensor, (..., n) and (..., m), optional
        Non-negative. The masses p and q are these divided by their sums; by default they are equal.
    backend : {"auto", "native", "keops", "torch"}

    Returns
    -------
    Tensor, (...)

    Examples
    --------
    >>> squared_cfd(torch.tensor([[0.0], [2.0]]), torch.tensor([[1.0]]))
    tensor(1.)
    """
    findings = Findings()
    x, x_weights = paired(x=x, x_weights=x_weights)
    y, y_weights = paired(y=y, y_weights=y_weights)
    x, y, batch = pooled(x, y, findings)
    dtype = working_dtype(x, y)
    p = _masses(x_weights, "x_weights", x, dtype, findings)
    q = _masses(y_weights, "y_weights", y, dtype, findings)
    batch = batch_shape({"x and y": batch, "x_weights": p.shape[:-1], "y_weights": q.shape[:-1]})
    points = torch.cat([flatten(x, batch, 2), flatten(y, batch, 2)], 1).to(dtype)
    signed = torch.cat([flatten(p, batch, 1), -flatten(q, batch, 1)], 1)[..., None]
    operator = bind_checked(as_kernel(kernel), points, backend, signed[..., 0] != 0, None, findings)
    square = (signed * multiply(operator, signed)).sum((1, 2)).clamp(min=0)
    return square.reshape(batch).to(torch.promote_types(x.dtype, y.dtype))
