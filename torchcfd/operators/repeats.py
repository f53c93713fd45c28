"""Equal rows, which a product or a solve can treat as one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.operator import Operator


class Distinct(NamedTuple):
    rows: Tensor  # (m,): one row of each kind
    kind: Tensor  # (n,): each row's place in `rows`

    def sum(self, values: Tensor) -> Tensor:
        """Add (1, n, ...) values within each kind."""
        return values.new_zeros(1, len(self.rows), *values.shape[2:]).index_add_(1, self.kind, values)


def distinct(gram: Operator, labels: Sequence[Tensor] = ()) -> Distinct:
    """Find the rows of one problem whose points and (n,) `labels` are exactly equal.

    The kinds come in the order of the first label, and then along one direction through the points.
    """
    points = [term.x[0] for term in gram.terms]
    generator = torch.Generator().manual_seed(0)
    key = torch.zeros_like(points[0][:, 0])
    for x in points:
        direction = 1 + torch.rand(x.shape[1], generator=generator, dtype=x.dtype, device="cpu")
        key += (x * direction.to(x.device)).sum(1)
    order = torch.arange(len(key), device=key.device)
    for each in (*labels[1:], key, *labels[:1]):
        order = order[each[order].argsort(stable=True)]
    is_new = torch.zeros_like(order, dtype=torch.bool)
    is_new[0] = True
    for each in (*points, *(label[:, None] for label in labels)):
        ordered = each[order]
        is_new[1:] |= (ordered[1:] != ordered[:-1]).any(1)
    return Distinct(order[is_new], order.scatter(0, order, is_new.cumsum(0) - 1))


def product_on_distinct(gram: Operator, v: Tensor) -> Tensor:
    """K v for a symmetric K, in a time that depends on the number of distinct rows."""
    parts = []
    for b in range(len(v)):
        single = gram.select(slice(b, b + 1))
        kinds = distinct(single)
        parts.append(single.on_rows(kinds.rows).product(kinds.sum(v[b : b + 1]))[:, kinds.kind])
    return torch.cat(parts)
