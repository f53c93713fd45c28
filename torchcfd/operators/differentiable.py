"""Products with an `Operator`, and its entries, as registered operators with gradients."""

from typing import Any

from torch import Tensor

from torchcfd.operators.coupling import Coupling
from torchcfd.operators.operator import Operator
from torchcfd.operators.packing import pack, restore, save, unpack
from torchcfd.operators.repeats import product_on_distinct
from torchcfd.support.ops import operator


def like_each(description: str, tensors: list[Tensor], *_: Any) -> list[Tensor]:
    """The fake kernel of an operator that returns one gradient for each tensor."""
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


@operator(fake=like_each)
def gram_gradient(
    description: str,
    tensors: list[Tensor],
    wanted: list[bool],
    u: Tensor,
    v: Tensor,
    group: Tensor | None,
    last: Tensor | None,
) -> list[Tensor]:
    if group is not None:
        coupling = _contrasts(group, last, v)
        u = coupling.split(u[..., 0])
        v = coupling.mix(v[..., 0])
    return unpack(description, tensors).gradient(u, v, wanted)


def _contrasts(group: Tensor, last: Any, like: Tensor) -> Coupling:
    """Return the coupling that sums CFD² over pairs of groups. `last` is the largest label, on the CPU."""
    return Coupling(group, group.amax(1).to(like.dtype), -1.0, max(1, int(last) + 1))


def _matrix_shape(description: str, tensors: list[Tensor]) -> tuple[int, int, int]:
    gram = unpack(description, tensors)
    term = gram.terms[0]
    return term.x.shape[0], sum(gram.shares) if gram.shares else term.x.shape[1], term.columns.shape[1]


def _product_backward(ctx: Any, u: Tensor) -> tuple[Any, ...]:
    tensors, wanted, (v, *groups) = restore(ctx)
    in_tensors: list[Any] = [None] * len(tensors)
    if any(wanted):
        in_tensors = gram_gradient(ctx.description, tensors, wanted, u, v, *groups)
    in_v = None
    if ctx.needs_input_grad[2]:
        in_v = gram_product(*pack(unpack(ctx.description, tensors).transposed()), u, *groups)
    return None, in_tensors, in_v, None, None


@operator(
    fake=lambda description, tensors, v, *_: v.new_empty(
        (*_matrix_shape(description, tensors)[:2], v.shape[2])
    ),
    backward=_product_backward,
    setup_context=lambda ctx, inputs, output: save(ctx, *inputs),
)
def gram_product(
    description: str, tensors: list[Tensor], v: Tensor, group: Tensor | None, last: Tensor | None
) -> Tensor:
    gram = unpack(description, tensors)
    if group is None:
        return gram.product(v).contiguous()
    return _contrasts(group, last, v).product(gram, v[..., 0]).unsqueeze(2).contiguous()


def _distinct_backward(ctx: Any, u: Tensor) -> tuple[Any, ...]:
    tensors, wanted, (v,) = restore(ctx)
    in_tensors: list[Any] = [None] * len(tensors)
    if any(wanted):
        in_tensors = gram_gradient(ctx.description, tensors, wanted, u, v, None, None)
    return (
        None,
        in_tensors,
        distinct_product(ctx.description, tensors, u) if ctx.needs_input_grad[2] else None,
    )


@operator(
    fake=lambda description, tensors, v: v.new_empty(v.shape),
    backward=_distinct_backward,
    setup_context=lambda ctx, inputs, output: save(ctx, *inputs),
)
def distinct_product(description: str, tensors: list[Tensor], v: Tensor) -> Tensor:
    return product_on_distinct(unpack(description, tensors), v).contiguous()


@operator(fake=like_each)
def gram_matrix_gradient(
    description: str, tensors: list[Tensor], wanted: list[bool], cotangent: Tensor
) -> list[Tensor]:
    return unpack(description, tensors).matrix_gradient(cotangent, wanted)


def _matrix_backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
    tensors, wanted, _ = restore(ctx)
    return None, gram_matrix_gradient(ctx.description, tensors, wanted, cotangent)


@operator(
    fake=lambda description, tensors: tensors[0].new_empty(_matrix_shape(description, tensors)),
    backward=_matrix_backward,
    setup_context=lambda ctx, inputs, output: save(ctx, *inputs),
)
def gram_matrix(description: str, tensors: list[Tensor]) -> Tensor:
    return unpack(description, tensors).matrix()


def multiply(gram: Operator, v: Tensor, merging: bool = False) -> Tensor:
    """Return K v, for v (B, m, k). With `merging`, K must be symmetric, and equal rows are computed once."""
    if merging:
        return distinct_product(*pack(gram), v)
    return gram_product(*pack(gram), v, None, None)


def pairwise_imbalance(gram: Operator, masses: Tensor, group: Tensor) -> Tensor:
    """The sum over pairs of groups of (a_g − a_h)ᵀ K (a_g − a_h), for masses and groups of shape (B, n)."""
    pulled = gram_product(*pack(gram), masses[..., None], group, group.max().cpu())
    return (masses * pulled[..., 0]).sum(1)


def entries(gram: Operator) -> Tensor:
    """K, as (B, n, m)."""
    return gram_matrix(*pack(gram))
