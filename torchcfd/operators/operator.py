"""A batch of Gram matrices that is never stored: a weighted sum of terms, on one back end."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcfd.operators.backends import BACKENDS
from torchcfd.operators.cholesky import Factor, pivoted_cholesky
from torchcfd.operators.terms import FeatureTerm, Gradients, Term
from torchcfd.support.ranks import ALONE, Ranks
from torchcfd.support.settings import full_precision

Index = slice | Tensor
_FACTOR_BYTES = 9 * 10**8  # per process, while the factor is held twice


def rows_at(points: Tensor, rows: Tensor) -> Tensor:
    """Select (B, m) rows of points (B, n, d)."""
    return points.gather(1, rows[..., None].expand(-1, -1, points.shape[2]))


class Operator:
    """K = Σₜ coefficientₜ · termₜ, of shape (B, n, m).

    With `ranks`, every rank holds all the points and computes its share of the rows of each product.
    Of the methods that compute, only `diagonal` records gradients; ``operators.differentiable`` has the rest.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        coefficients: Sequence[Tensor | None],
        backend: str,
        ranks: Ranks | None = None,
    ) -> None:
        self.terms, self.coefficients = list(terms), list(coefficients)
        self.backend, self.ranks = backend, ranks

    @property
    def points(self) -> Tensor:
        return self.terms[0].x

    @property
    def is_factored(self) -> bool:
        return isinstance(self.terms[0], FeatureTerm)

    def slots(self) -> list[Gradients]:
        """Each term's tensors, in the order in which gradients are returned."""
        return [
            [c, term.x, term.y, *term.parameters]
            for term, c in zip(self.terms, self.coefficients, strict=True)
        ]

    def _with(self, change: Callable[[Term], Term], ranks: Ranks | None) -> "Operator":
        return Operator([change(term) for term in self.terms], self.coefficients, self.backend, ranks)

    def map_points(self, change: Callable[[Tensor], Tensor]) -> "Operator":
        """Apply one selection or cast to the points on both sides."""
        return self._with(lambda t: t.on(change(t.x), None if t.y is None else change(t.y)), self.ranks)

    def block(self, rows: Index, columns: Index) -> "Operator":
        return self._with(lambda term: term.on(term.x[:, rows], term.columns[:, columns]), None)

    def select(self, problems: Index) -> "Operator":
        return self.map_points(lambda x: x[problems])

    def on_rows(self, rows: Index) -> "Operator":
        return self.map_points(lambda x: x[:, rows])

    def on_columns(self, columns: Index) -> "Operator":
        return self._with(lambda term: term.on(term.x, term.columns[:, columns]), self.ranks)

    def take(self, rows: Tensor) -> "Operator":
        """On (B, m) rows, which may differ between the problems."""
        return self.map_points(lambda x: rows_at(x, rows))

    def against(self, others: "Operator", rows: Index = slice(None)) -> "Operator":
        terms = [own.on(own.x[:, rows], other.x) for own, other in zip(self.terms, others.terms, strict=True)]
        return Operator(terms, self.coefficients, self.backend)

    def in_float32(self) -> "Operator":
        coefficients = [None if each is None else each.float() for each in self.coefficients]
        return Operator(self.map_points(Tensor.float).terms, coefficients, self.backend, self.ranks)

    def sharded(self, ranks: Ranks) -> "Operator":
        return Operator(self.terms, self.coefficients, self.backend, ranks if ranks.size > 1 else None)

    def factor(self, centre: Tensor, rank: float, enough: float, dtype: torch.dtype) -> Factor:
        """Factor one problem's centred matrix, as `pivoted_cholesky` does, to a rank that fits in memory."""
        natively, ranks = self.backend == "native", self.ranks or ALONE
        if self.is_factored:
            return Factor(self.points[..., :-1], self.points[..., -1], natively, ranks)
        rank = max(64, min(rank, _FACTOR_BYTES * ranks.size / (centre.shape[1] * (8 + dtype.itemsize))))
        columns, remainder, _ = pivoted_cholesky(self, centre, int(rank), enough, ranks)
        columns = columns.new_empty(columns.shape, dtype=dtype).copy_(columns)
        return Factor(columns, remainder, natively, ranks)

    def _total(self, compute: Callable[[Term], Tensor]) -> Tensor:
        parts = [
            compute(t) if c is None else c * compute(t)
            for t, c in zip(self.terms, self.coefficients, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def diagonal(self) -> Tensor:
        return self._total(lambda term: term.diagonal()).expand(self.points.shape[:2])

    @full_precision
    def matrix(self) -> Tensor:
        return self._total(lambda term: term.matrix(BACKENDS[self.backend]))

    @full_precision
    def product(self, v: Tensor) -> Tensor:
        """K v, for v (B, m, k)."""
        if self.ranks is None:
            return self._total(lambda term: term.product(BACKENDS[self.backend], v))
        sizes = self.ranks.even_sizes(self.points.shape[1])
        return self.ranks.gather(self.block(self.ranks.own(sizes), slice(None)).product(v), 1, sizes)

    @full_precision
    def gradient(self, u: Tensor, v: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
        """The gradients of sum(u * (K v)) in the packed tensors. Those not `wanted` may be left at zero."""
        backend = BACKENDS[self.backend]

        def of_term(term: Term, needs: list[bool]) -> Gradients:
            if self.ranks is None:
                return term.gradient(backend, u, v, needs)
            rows = self.ranks.own(self.ranks.even_sizes(u.shape[1]))
            share = term.on(term.x[:, rows], term.columns)
            found: list[Any] = share.gradient(backend, u[:, rows], v, [True, True, *needs[2:]])
            found[1][:, rows] += found[0]  # a sharded operator is symmetric
            return [self.ranks.sum(found[1]), None, *(self.ranks.sum(each) for each in found[2:])]

        return self._gradients(wanted, of_term, lambda term: (u * term.product(backend, v)).sum())

    @full_precision
    def matrix_gradient(self, cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
        """The same for sum(cotangent * K)."""
        backend = BACKENDS[self.backend]
        return self._gradients(
            wanted,
            lambda term, _: term.matrix_gradient(backend, cotangent),
            lambda term: (cotangent * term.matrix(backend)).sum(),
        )

    def _gradients(
        self,
        wanted: Sequence[bool],
        of_term: Callable[[Term, list[bool]], Gradients],
        value: Callable[[Term], Tensor],
    ) -> list[Tensor]:
        flags, gradients = iter(wanted), []
        for term, slots in zip(self.terms, self.slots(), strict=True):
            needs = [slot is not None and next(flags) for slot in slots]
            found = of_term(term, needs[1:]) if any(needs[1:]) else [None] * (len(slots) - 1)
            if slots[0] is not None:
                found = [None if each is None else each * slots[0] for each in found]
            for slot, each in zip(slots, [value(term) if needs[0] else None, *found], strict=True):
                if slot is not None:
                    gradients.append(slot.new_zeros(slot.shape) if each is None else each.contiguous())
        return gradients

    def transposed(self) -> "Operator":
        return self._with(lambda term: term if term.y is None else term.on(term.y, term.x), self.ranks)


class Coupling:
    """Multiplies K[i, j] by `within` (B,) if rows i and j share a group, and by `between` if not.

    `group` is (B, n), counted from zero; rows of group −1 take no part. Finding the number of groups
    synchronises with the host, so this is built only inside operators.
    """

    def __init__(self, group: Tensor, within: Tensor, between: float, count: int | None = None) -> None:
        self.group, self.within, self.between = group, within, between
        self.count = max(1, int(group.max()) + 1) if count is None else count
        labels = torch.arange(self.count, device=group.device)
        self.member = (group[:, None] == labels[:, None]).to(within.dtype)  # (B, G, n)
        self.active = group >= 0

    def sum(self, values: Tensor) -> Tensor:
        """Add (B, n) values within each group, to (B, G)."""
        return (self.member * values[:, None]).sum(2)

    def spread(self, per_group: Tensor) -> Tensor:
        """Give each row its group's value."""
        return (per_group[:, None] @ self.member)[:, 0]

    def split(self, values: Tensor) -> Tensor:
        """One column per group, (B, n, G)."""
        return (self.member * values[:, None]).mT

    def mix(self, values: Tensor) -> Tensor:
        """Columns V, (B, n, G), such that row i of the coupled product is (K V)[i, group of i]."""
        return (self._factors * values[:, None]).mT

    @cached_property
    def _factors(self) -> Tensor:
        gain = self.within[:, None, None] - self.between
        return torch.addcmul(self.between * self.active[:, None], gain, self.member)

    def pick(self, columns: Tensor) -> Tensor:
        return (self.member * columns.mT).sum(1)

    def product(self, operator: Operator, values: Tensor) -> Tensor:
        return self.pick(operator.product(self.mix(values)))
