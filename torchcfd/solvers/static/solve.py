"""The static solve as one PyTorch operator, with the gradient of ``solvers.implicit`` on a stored matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.solvers.static.interior_point import through_interior
from torchcfd.solvers.static.pivoting import pivoted
from torchcfd.solvers.static.program import (
    Factor,
    Program,
    adjoint,
    feasible,
    free_rows,
    value_at,
    within_bounds,
)
from torchcfd.support.ops import operator
from torchcfd.support.settings import full_precision

ROUNDS = 10
ROUNDS_WITH_CAP = 13  # of the interior-point method
TOLERANCE = 1e-2
MATRICES = 10  # the n × n matrices that a problem holds at the peak
_FINISHING_ROUNDS = 4
_CLEARLY_WORSE = 1e-5  # a difference in the value that is beyond rounding


class Inputs(NamedTuple):
    """Of B problems with n rows. Any m rows of a separate target come after them."""

    kernel: Tensor  # (B, n, n + m)
    ridge: Tensor  # (B, n, 1) or (B, 1, 1), in units
    target: Tensor | None  # (B, n + m, 1): its masses; None if the kernel is centred on it already
    of_target: Tensor | None  # (B, m, 1): the separate target's own embedding
    unit: Tensor  # (B, 1, 1): the size of the centred kernel's values
    same: Tensor  # (B, n, n): one where two rows are weighted, and in one group
    start: Tensor  # (B, n, 1): equal masses on the rows of each group that are weighted
    groups: Tensor  # (B, 1, 1): how many are weighted


def _program(given: Inputs, three_way: bool, cap: float | None) -> tuple[Program, Tensor]:
    """Also return the factors by which the groups multiply the kernel."""
    kernel, ridge, target, of_target, unit, same, start, groups = given
    n = kernel.shape[1]
    active = start.sign()
    coupling = torch.baddbmm(same * (groups + 1), active, active.mT, alpha=-1) if three_way else same
    if target is None:
        centred = kernel / unit
        slope = torch.zeros_like(start)
    else:
        # A gradient is about as small as the rounding of an embedding. So the entries are centred first, and
        # what that rounding has left is then summed from small numbers.
        embedding = kernel @ target if of_target is None else torch.cat([kernel @ target, of_target], 1)
        centre = torch.add(embedding, target.mT @ embedding, alpha=-0.5)
        centred = (kernel - centre[:, :n]).sub_(centre.mT).div_(unit)
        slope = (centred @ target).mul_(active).neg_()
    hessian = centred[..., :n] * coupling
    hessian.diagonal(dim1=1, dim2=2).add_(ridge[..., 0])
    return Program(hessian, slope, same, start, None if cap is None else cap * start, active), coupling


def _minimise(program: Program, rounds: int) -> tuple[Tensor, Tensor]:
    """Return feasible masses, and their relative change in the last round.

    That change is a Newton step, and so estimates the error. The other solvers' bound on the error would be
    swamped by the gradient's rounding in single precision.
    """
    factor = Factor(program.hessian, program.same)
    if program.upper is None:
        before, masses = pivoted(program, factor, program.start, rounds)
        masses = feasible(program, masses)
    else:
        shifted, trial = through_interior(program, factor, rounds)
        rough = feasible(program, within_bounds(trial.nan_to_num(0.0, 0.0, 0.0), program.upper))
        before, masses = pivoted(shifted, factor, trial, _FINISHING_ROUNDS)
        masses = feasible(program, masses)
        is_worse = value_at(program, masses) - value_at(program, rough) > _CLEARLY_WORSE
        masses = torch.where(is_worse[:, None, None], rough, masses)
    change, size = (torch.linalg.vector_norm(each, dim=(1, 2)) for each in (masses - before, masses))
    return masses.contiguous(), (change / size.clamp(min=1e-30)).masked_fill(factor.failed != 0, torch.inf)


def _shapes(kernel: Tensor, *arguments: Any) -> tuple[Tensor, ...]:
    batch, n, _ = kernel.shape
    shapes = (batch, n, 1), (batch,), (batch,), (batch, n, n), (batch, n, n)
    return tuple(kernel.new_empty(shape) for shape in shapes)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    masses, _, residual, hessian, coupling = output
    ctx.cap = inputs[len(Inputs._fields) + 1]
    ctx.mark_non_differentiable(residual, hessian, coupling)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*inputs[: len(Inputs._fields)], masses, hessian, coupling)


def _backward(ctx: Any, in_masses: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
    wants_target = ctx.needs_input_grad[Inputs._fields.index("target")]
    arguments: list[Any] = [*ctx.saved_tensors, in_masses, in_value, ctx.cap, wants_target]
    in_kernel, in_ridge, *others = static_masses_backward(*arguments)
    in_target, in_of_target = (each if each.numel() else None for each in others)
    return in_kernel, in_ridge, in_target, in_of_target, *[None] * 7


@operator(fake=_shapes, backward=_backward, setup_context=_keep, waits=False)
def static_masses(
    kernel: Tensor,
    ridge: Tensor,
    target: Tensor | None,
    of_target: Tensor | None,
    unit: Tensor,
    same: Tensor,
    start: Tensor,
    groups: Tensor,
    three_way: bool,
    cap: float | None,
    rounds: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return the masses, the objective in units and the residual; then two matrices for the backward pass."""
    with full_precision:
        given = Inputs(kernel, ridge, target, of_target, unit, same, start, groups)
        program, coupling = _program(given, three_way, cap)
        masses, residual = _minimise(program, rounds)
        value = value_at(program, masses)
    return masses, value, residual, program.hessian.contiguous(), coupling if three_way else coupling.clone()


def _gradient_shapes(
    kernel: Tensor, ridge: Tensor, target: Any, of_target: Any, *others: Any
) -> list[Tensor]:
    in_value, _, wants_target = others[-3:]
    has_own = of_target is not None and in_value is not None
    shapes = kernel.shape, ridge.shape, target.shape if wants_target else 0, of_target.shape if has_own else 0
    return [kernel.new_empty(shape) for shape in shapes]


@operator(fake=_gradient_shapes, waits=False)
def static_masses_backward(
    kernel: Tensor,
    ridge: Tensor,
    target: Tensor | None,
    of_target: Tensor | None,
    unit: Tensor,
    same: Tensor,
    start: Tensor,
    groups: Tensor,
    masses: Tensor,
    hessian: Tensor,
    coupling: Tensor,
    in_masses: Tensor | None,
    in_value: Tensor | None,
    cap: float | None,
    wants_target: bool,
) -> list[Tensor]:
    """Return the gradients in the first four inputs. One that is zero or not wanted is empty."""
    n = kernel.shape[1]
    in_target = kernel.new_empty(0)
    in_of_target = kernel.new_empty(0)
    with full_precision:
        in_embedding = torch.zeros_like(masses)
        if in_masses is not None:
            in_embedding = adjoint(
                hessian, same, free_rows(masses, None if cap is None else cap * start), in_masses
            )
        left = -in_embedding
        if in_value is not None:
            in_value = in_value[:, None, None]
            left = torch.addcmul(left, in_value, masses)
            in_embedding = torch.addcmul(in_embedding, in_value, masses, value=-2)
        in_ridge = (left * masses).sum_to_size(ridge.shape)
        in_kernel = (left / unit * masses.mT).mul_(coupling)
        if target is None:
            return [in_kernel, in_ridge, in_target, in_of_target]

        # The objective's constant is the number of groups, times the target's mean of its own embedding.
        in_constant = None if in_value is None else in_value * groups / unit
        in_embedding = in_embedding / unit
        if in_constant is not None:
            in_embedding = torch.addcmul(in_embedding, in_constant, target[:, :n])
        if of_target is not None:
            in_kernel = torch.nn.functional.pad(in_kernel, (0, of_target.shape[1]))
        if of_target is not None and in_constant is not None:
            in_of_target = in_constant * target[:, n:]
        if wants_target:
            in_target = kernel.mT @ in_embedding
        if wants_target and of_target is not None and in_constant is not None:
            in_target[:, n:] += in_constant * of_target
        return [in_kernel.addcmul_(in_embedding, target.mT).contiguous(), in_ridge, in_target, in_of_target]
