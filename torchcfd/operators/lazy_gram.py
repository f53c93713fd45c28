"""The public lazy Gram matrix."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import like_columns
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import as_points, as_tensor, batch_shape, flatten, working_dtype
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import entries, multiply
from torchcfd.operators.operator import Operator


class Gram:
    """A batch of Gram matrices k(xᵢ, yⱼ) that is never stored. `gram` makes one.

    Attributes
    ----------
    shape : torch.Size
        (..., n, m).
    backend : str
        The back end in use.
    bandwidth : Tensor or None
        The bandwidth in use, (...) or (..., d). None if the kernel has none, or several.
    """

    def __init__(
        self, operator: Operator, batch: torch.Size, dtype: torch.dtype, bandwidth: Tensor | None
    ) -> None:
        self._operator = operator
        self.dtype = dtype
        self.backend = operator.backend
        self.shape = torch.Size((*batch, operator.points.shape[1], operator.terms[0].columns.shape[1]))
        self.bandwidth = None if bandwidth is None else bandwidth.reshape((*batch, *bandwidth.shape[1:]))

    def __matmul__(self, v: Tensor) -> Tensor:
        """Multiply by v of shape (..., m) or (..., m, k).

        v is a batch of vectors if it has fewer dimensions than the Gram matrix and ends in m.
        """
        gram = self._operator
        v = as_tensor(v, "v", gram.points)
        given = tuple(v.shape)
        is_vector = 0 < v.ndim < len(self.shape) and given[-1] == self.shape[-1]
        columns = v[..., None] if is_vector else v
        if columns.ndim < 2 or columns.shape[-2] != self.shape[-1]:
            raise ValueError(
                f"The Gram matrix has shape {tuple(self.shape)}, so it cannot multiply v of shape {given}."
            )
        gram_batch = self.shape[:-2]
        batch = batch_shape({"the Gram matrix": gram_batch, "v": columns.shape[:-2]})
        if batch != gram_batch:
            gram = gram.map_points(lambda x: flatten(x.reshape((*gram_batch, *x.shape[1:])), batch, 2))
        out = multiply(gram, flatten(columns, batch, 2).to(gram.points.dtype))
        out = out.reshape((*batch, *out.shape[1:])).to(torch.promote_types(self.dtype, v.dtype))
        return out[..., 0] if is_vector else out

    def to_dense(self) -> Tensor:
        """Return the matrix itself, (..., n, m)."""
        return entries(self._operator).reshape(self.shape).to(self.dtype)

    def diagonal(self) -> Tensor:
        """Return k(xᵢ, xᵢ), (..., n)."""
        if self._operator.terms[0].y is not None:
            raise ValueError("diagonal() needs a Gram matrix of x with itself, but y was given.")
        return self._operator.diagonal().reshape(self.shape[:-1]).to(self.dtype, copy=True)

    def __repr__(self) -> str:
        return f"Gram(shape={tuple(self.shape)}, dtype={self.dtype}, backend={self.backend!r})"


def pooled(x: Any, y: Any, findings: Findings) -> tuple[Tensor, Tensor, torch.Size]:
    """Check two sets of points, and return them with their common batch shape."""
    y = like_columns(y, x, "y")
    x = as_points(x, "x")
    y = as_points(y, "y", x)
    findings.finite(x, "x")
    findings.finite(y, "y")
    return x, y, batch_shape({"x": x.shape[:-2], "y": y.shape[:-2]})


def gram(kernel: str | Kernel, x: Tensor, y: Tensor | None = None, backend: str = "auto") -> Gram:
    """Return the lazy Gram matrix k(xᵢ, yⱼ). Products with it take memory linear in n and m.

    It is differentiable in the points, the kernel's parameters and the vector.

    Parameters
    ----------
    kernel : str or Kernel
    x : Tensor, (..., n, d)
    y : Tensor, (..., m, d), optional
        By default x, which halves the work. A median bandwidth pools x and y.
    backend : {"auto", "native", "keops", "torch"}

    Examples
    --------
    >>> x = torch.tensor([[0.0], [1.0], [3.0]])
    >>> gram("energy", x) @ torch.ones(3)
    tensor([-4., -3., -5.])
    """
    findings = Findings()
    if y is None:
        x = as_points(x, "x")
        findings.finite(x, "x")
        batch = x.shape[:-2]
        dtype = x.dtype
        split = None
        points = flatten(x, batch, 2)
    else:
        x, y, batch = pooled(x, y, findings)
        dtype = torch.promote_types(x.dtype, y.dtype)
        split = x.shape[-2]
        points = torch.cat([flatten(x, batch, 2), flatten(y, batch, 2)], 1)
    points = findings.before(points.to(working_dtype(points)))
    operator, bandwidth = bind(as_kernel(kernel), points, backend, split=split)
    return Gram(operator, batch, dtype, bandwidth)
