"""Products with a tall factor L, (B, n, r). It may be stored in float32; the sums are always float64."""

import torch
from torch import Tensor

from torchcfd.operators.backends import native


def _piece_rows(factor: Tensor) -> int:
    """Return how many rows of the factor to convert to float64 at a time."""
    entries = 2**18 if factor.device.type == "cpu" else 2**25
    return max(1, factor.shape[1] if factor.dtype == torch.float64 else entries // max(1, factor.shape[2]))


def whole_rows(factor: Tensor) -> Tensor:
    """Return a contiguous view of one problem's factor, which may include one more column than it has."""
    n, rank = factor.shape
    if factor.stride() == (rank + 1, 1):  # a `FeatureTerm` keeps one more column
        return factor.as_strided((n, rank + 1), (rank + 1, 1))
    return factor


def project(factor: Tensor, v: Tensor, natively: bool) -> Tensor:
    """Lᵀ v, for v (B, n, k)."""
    total = v.new_zeros(len(v), v.shape[2], factor.shape[2])
    if natively:
        for one, columns, out in zip(factor, v, total, strict=True):
            native.call("project", whole_rows(one), columns, out)
    else:
        rows = _piece_rows(factor)
        for piece, part in zip(factor.split(rows, 1), v.split(rows, 1), strict=True):
            total.baddbmm_(part.mT, piece.double())
    return total.mT


def expand(factor: Tensor, coefficients: Tensor, natively: bool) -> Tensor:
    """L c, for c (B, r, k)."""
    if not natively:
        return torch.cat([piece.double() @ coefficients for piece in factor.split(_piece_rows(factor), 1)], 1)
    product = coefficients.new_empty(*factor.shape[:2], coefficients.shape[2])
    for one, columns, out in zip(factor, coefficients, product, strict=True):
        native.call("expand", whole_rows(one), columns.T, out)
    return product


def moments(factor: Tensor, sets: Tensor, coefficients: Tensor, natively: bool) -> Tensor:
    """(A L)ᵀ (A L) for one problem's L (n, r). Row s of A holds coefficients[s] at the rows sets[s]."""
    total = coefficients.new_zeros(factor.shape[1], factor.shape[1])
    if natively:
        native.call("moments", whole_rows(factor), sets, coefficients, total)
        return total
    height = max(1, (2**11 if factor.device.type == "cpu" else 2**16) // sets.shape[1])
    for rows, weights in zip(sets.split(height), coefficients.split(height), strict=True):
        block = (weights[:, None] @ factor[rows].double())[:, 0]
        total.addmm_(block.T, block)
    return total


def whiten(columns: Tensor, root: Tensor, natively: bool) -> None:
    """Overwrite float32 `columns` (n, r) with their product with the inverse of the lower `root`ᵀ."""
    if natively:
        native.call("whiten", columns, root)
        return
    for part in columns.split(max(1, 2**22 // len(root))):
        part.copy_(torch.linalg.solve_triangular(root, part.T, upper=False).T)
