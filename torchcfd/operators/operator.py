"""A batch of Gram matrices that is never stored: a weighted sum of terms, on one back end."""

from collections.abc import Callable, Sequence
from typing import Any, cast

from torch import Tensor

from torchcfd.operators.backends.choice import BACKENDS
from torchcfd.operators.factorisation.remainder import Diagonal
from torchcfd.operators.factorisation.splitting import Split, split
from torchcfd.operators.terms import FeatureTerm, Gradients, LinearTerm, Term
from torchcfd.support.ranks import ALONE, Ranks
from torchcfd.support.settings import full_precision

Index = slice | Tensor


def rows_at(points: Tensor, rows: Tensor) -> Tensor:
    """Select (B, m) rows of points (B, n, d)."""
    return points.gather(1, rows[..., None].expand(-1, -1, points.shape[2]))


class Operator:
    """K = Σₜ coefficientₜ · termₜ, of shape (B, n, m).

    With `ranks`, every rank holds all the points and computes its share of each product. A low-rank factor
    is too large for that, so each rank holds only its own rows of it, and `shares` says how many.

    Of the methods that compute, only `diagonal` records gradients. ``operators.differentiable`` has
    differentiable forms of the others.
    """

    shares: tuple[int, ...] | None = None

    def __init__(
        self,
        terms: Sequence[Term],
        coefficients: Sequence[Tensor | None],
        backend: str,
        ranks: Ranks | None = None,
        shares: tuple[int, ...] | None = None,
    ) -> None:
        self.terms = list(terms)
        self.coefficients = list(coefficients)
        self.backend = backend
        self.ranks = ranks
        self.shares = shares

    @property
    def points(self) -> Tensor:
        return self.terms[0].x

    @property
    def is_factored(self) -> bool:
        return isinstance(self.terms[0], FeatureTerm)

    @property
    def is_energy(self) -> bool:
        return all(term.formula in ("energy", "linear") for term in self.terms)

    @property
    def is_on_a_line(self) -> bool:
        """Whether the points have one column, so that a product needs only a sort and running sums."""
        return all(term.is_on_a_line or isinstance(term, LinearTerm) for term in self.terms)

    def slots(self) -> list[Gradients]:
        """Each term's tensors, in the order in which gradients are returned."""
        return [
            [c, term.x, term.y, *term.parameters]
            for term, c in zip(self.terms, self.coefficients, strict=True)
        ]

    def _with(self, change: Callable[[Term], Term], ranks: Ranks | None) -> "Operator":
        return Operator(
            [change(term) for term in self.terms], self.coefficients, self.backend, ranks, self.shares
        )

    def map_points(self, change: Callable[[Tensor], Tensor]) -> "Operator":
        """Apply one selection or cast to the points on both sides."""
        return self._with(lambda t: t.on(change(t.x), None if t.y is None else change(t.y)), self.ranks)

    def block(self, rows: Index, columns: Index) -> "Operator":
        return self._with(lambda term: term.on(term.x[:, rows], term.columns[:, columns]), None)

    def select(self, problems: Index) -> "Operator":
        return self.map_points(lambda x: x[problems])

    def on_rows(self, rows: Index) -> "Operator":
        return self.map_points(lambda x: x[:, rows])

    def on_first(self, count: int) -> "Operator":
        """Restrict the matrix to its first `count` rows and columns."""
        if self.shares is None or self.ranks is None:
            return self.on_rows(slice(count))
        shares = tuple(
            max(0, min(size, count - sum(self.shares[:rank]))) for rank, size in enumerate(self.shares)
        )
        terms = self.on_rows(slice(shares[self.ranks.rank])).terms
        return Operator(terms, self.coefficients, self.backend, self.ranks, shares)

    def forked(self, ranks: Ranks) -> "Operator":
        """Return a copy that each rank uses on its own rows alone. The ranks' gradients are summed."""
        terms = [
            type(t)(t.formula, ranks.fork(t.x), None, list(map(ranks.fork, t.parameters))) for t in self.terms
        ]
        return Operator(
            terms, [None if each is None else ranks.fork(each) for each in self.coefficients], self.backend
        )

    def on_columns(self, columns: Index) -> "Operator":
        return self._with(lambda term: term.on(term.x, term.columns[:, columns]), self.ranks)

    def take(self, rows: Tensor) -> "Operator":
        """Restrict the matrix to the rows and columns (B, m), which may differ between the problems."""
        return self.map_points(lambda x: rows_at(x, rows))

    def in_sets(self, sets: Tensor) -> "Operator":
        """Turn one problem into a batch, with a problem for each of the `sets` of its rows."""
        return self._with(lambda term: term.on(term.x[0][sets], None), None)

    def against(self, others: "Operator", rows: Index = slice(None)) -> "Operator":
        """Return the matrix between these `rows` and the points of `others`."""
        terms = [
            term.on(term.x[:, rows], other.x) for term, other in zip(self.terms, others.terms, strict=True)
        ]
        return Operator(terms, self.coefficients, self.backend)

    def in_float32(self) -> "Operator":
        coefficients = [None if each is None else each.float() for each in self.coefficients]
        return Operator(self.map_points(Tensor.float).terms, coefficients, self.backend, self.ranks)

    def sharded(self, ranks: Ranks) -> "Operator":
        return Operator(self.terms, self.coefficients, self.backend, ranks if ranks.size > 1 else None)

    def split(self, centre: Tensor, rank: int, ridge: float, single: bool) -> Split:
        """Write one problem's centred matrix as a factor and a remainder, as ``splitting.split`` does."""
        natively = self.backend == "native"
        ranks = self.ranks or ALONE
        if not self.is_factored:
            return split(self, centre, rank, ridge, single, natively, ranks)
        remainder = Diagonal(self.points[0, :, :-1], self.points[0, :, -1].double(), natively)
        return Split(remainder, list(self.shares or centre.shape[1:]), ranks)

    def _total(self, compute: Callable[[Term], Tensor]) -> Tensor:
        parts = [
            compute(t) if c is None else c * compute(t)
            for t, c in zip(self.terms, self.coefficients, strict=True)
        ]
        return sum(parts[1:], parts[0])

    def diagonal(self) -> Tensor:
        local = self._total(lambda term: term.diagonal()).expand(self.points.shape[:2])
        return (
            local if self.shares is None or self.ranks is None else self.ranks.join(local, list(self.shares))
        )

    @full_precision
    def matrix(self) -> Tensor:
        return self._total(lambda term: term.matrix(BACKENDS[self.backend]))

    @full_precision
    def product(self, v: Tensor) -> Tensor:
        """K v, for v (B, m, k)."""
        if self.ranks is None:
            return self._total(lambda term: term.product(BACKENDS[self.backend], v))
        ranks = self.ranks
        if self.shares is not None:
            sizes = list(self.shares)
            term = cast(FeatureTerm, self.terms[0])
            return ranks.gather(
                term.product(BACKENDS[self.backend], v[:, ranks.local_rows(sizes)], ranks), 1, sizes
            )
        return self._total(lambda term: term.shared_product(BACKENDS[self.backend], v, ranks))

    @full_precision
    def gradient(
        self, u: Tensor, v: Tensor, wanted: Sequence[bool], matrix: Tensor | None = None
    ) -> list[Tensor]:
        """The gradients of sum(u * (K v)) in the packed tensors. Those not `wanted` may be left at zero.

        `matrix` is K, if it is at hand.
        """
        backend = BACKENDS[self.backend]

        def of_term(term: Term, needs: list[bool]) -> Gradients:
            if (
                matrix is not None
                and self.coefficients[0] is None
                and len(self.terms) == 1
                and term.gains_by_matrix
            ):
                return term.gradient_from(matrix, u, v)
            if self.ranks is None:
                return term.gradient(backend, u, v, needs)
            rows = self.ranks.local_rows(list(self.shares or self.ranks.even_sizes(u.shape[1])))
            if isinstance(term, FeatureTerm):
                return term.gradient(backend, u[:, rows], v[:, rows], needs, self.ranks)
            share = term.on(term.x[:, rows], term.columns)
            parts: list[Any] = share.gradient(backend, u[:, rows], v, [True, True, *needs[2:]])
            parts[1][:, rows] += parts[0]  # a sharded operator is symmetric
            return [self.ranks.sum(parts[1]), None, *(self.ranks.sum(each) for each in parts[2:])]

        return self._gradients(wanted, of_term, lambda term: (u * term.product(backend, v)).sum())

    @full_precision
    def matrix_gradient(self, cotangent: Tensor, wanted: Sequence[bool]) -> list[Tensor]:
        """The gradients of sum(cotangent * K) in the packed tensors."""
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
        flags = iter(wanted)
        gradients = []
        for term, slots in zip(self.terms, self.slots(), strict=True):
            needs = [slot is not None and next(flags) for slot in slots]
            parts = of_term(term, needs[1:]) if any(needs[1:]) else [None] * (len(slots) - 1)
            if slots[0] is not None:
                parts = [None if each is None else each * slots[0] for each in parts]
            for slot, each in zip(slots, [value(term) if needs[0] else None, *parts], strict=True):
                if slot is not None:
                    gradients.append(slot.new_zeros(slot.shape) if each is None else each.contiguous())
        return gradients

    def transposed(self) -> "Operator":
        return self._with(lambda term: term if term.y is None else term.on(term.y, term.x), self.ranks)
