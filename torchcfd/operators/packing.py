"""Passes an `Operator` to a registered PyTorch operator, which takes only tensors, numbers and strings."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchcfd.kernels.formulas import DOSE, owner
from torchcfd.operators.dose_terms import DoseTerm, SpectralDoseTerm
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import FeatureTerm, LinearTerm, SpectralTerm, Term
from torchcfd.support.ops import as_text, name_of, named

_KINDS = {
    "spectral": SpectralTerm,
    "linear": LinearTerm,
    "features": FeatureTerm,
    "spectral" + DOSE: SpectralDoseTerm,
}


def make_term(formula: str, x: Tensor, y: Tensor | None, parameters: Sequence[Tensor] = ()) -> Term:
    return _KINDS.get(formula, DoseTerm if formula.endswith(DOSE) else Term)(formula, x, y, parameters)


class _Term(NamedTuple):
    formula: str
    has_coefficient: bool
    has_y: bool
    parameters: int


class _Layout(NamedTuple):
    backend: str
    ranks: str | None
    terms: tuple[_Term, ...]
    shares: tuple[int, ...] | None


def pack(gram: Operator) -> tuple[str, list[Tensor]]:
    """Return a description, and the tensors in the order of `Operator.slots`."""
    terms = [
        _Term(term.formula, coefficient is not None, term.y is not None, len(term.parameters))
        for term, coefficient in zip(gram.terms, gram.coefficients, strict=True)
    ]
    layout = _Layout(
        gram.backend, None if gram.ranks is None else name_of(gram.ranks), tuple(terms), gram.shares
    )
    return as_text(layout), [slot for slots in gram.slots() for slot in slots if slot is not None]


def _layout(description: str) -> _Layout:
    layout = _Layout(*json.loads(description))
    return layout._replace(terms=tuple(map(_Term._make, layout.terms)))


def unpack(description: str, tensors: Sequence[Tensor]) -> Operator:
    layout = _layout(description)
    remaining = iter(tensors)
    terms = []
    coefficients = []
    for term in layout.terms:
        coefficients.append(next(remaining) if term.has_coefficient else None)
        x = next(remaining)
        y = next(remaining) if term.has_y else None
        terms.append(make_term(term.formula, x, y, [next(remaining) for _ in range(term.parameters)]))
    ranks = named(layout.ranks) if layout.ranks else None
    shares = tuple(layout.shares) if layout.shares else None
    return Operator(terms, coefficients, layout.backend, ranks, shares)


def save(ctx: Any, description: str, tensors: list[Tensor], *others: Tensor | None) -> None:
    """Save a packed operator, and any other tensors, for the backward pass."""
    ctx.description = description
    ctx.count = len(tensors)
    layout = _layout(description)
    # The description refers to these objects by name, and a name resolves only while its object lives.
    ctx.alive = [layout.ranks and named(layout.ranks), *(owner(term.formula) for term in layout.terms)]
    ctx.save_for_backward(*tensors, *others)


def restore(ctx: Any) -> tuple[list[Tensor], list[bool], list[Any]]:
    """Return the operator's tensors, which of them need gradients, and whatever else was saved."""
    saved = list(ctx.saved_tensors)
    return saved[: ctx.count], list(ctx.needs_input_grad[1]), saved[ctx.count :]
