"""The solve as one PyTorch operator. Its gradient comes from the optimality conditions, for every solver.

On the free rows, H a − embedding is constant within each group. So one more solve there, H d = upstream,
gives the gradient of any loss as that of −dᵀ(H a − embedding) with a and d held fixed. The optimal value
needs no solve. Binding moments add F λ to that condition, and d must then keep Fᵀa as it is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.differentiable import like_each
from torchcfd.operators.leading import lead
from torchcfd.operators.packing import pack, restore, save, unpack
from torchcfd.solvers.choice import SOLVERS
from torchcfd.solvers.moments import held
from torchcfd.solvers.problem import TENSORS, Iterate, Moments, Problem
from torchcfd.support.ops import operator
from torchcfd.support.warnings import ConvergenceWarning, warn

_NAMES = (*TENSORS, *Moments._fields)
_VARYING = ("embedding", "ridge", "upper", "features")  # the solution does not vary with the other tensors


class Optimum(NamedTuple):
    masses: Tensor
    value: Tensor
    gradient: Tensor
    residual: Tensor
    iterations: Tensor
    multipliers: Tensor  # (B, n, m), of the moments


class Method(NamedTuple):
    solver: str
    tol: float
    max_iter: int


def optimum(problem: Problem, method: Method) -> Optimum:
    """Solve. The masses and the value are differentiable."""
    given = _by_name([*problem.tensors().values(), *(problem.moments or ())])
    data = [each if name in _VARYING else each.detach() for name, each in given.items()]
    solver, tol, max_iter = method
    return Optimum(*optimal_masses(*pack(problem.gram), data, problem.between, solver, tol, max_iter))


def _by_name(data: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(_NAMES[: len(data)], data, strict=True))


def _varying(data: Sequence[Any]) -> list[str]:
    return [name for name in _VARYING if name in _NAMES[: len(data)]]


def _problem(description: str, tensors: list[Tensor], data: list[Tensor], between: float) -> Problem:
    """Rebuild the problem from the registered operator's arguments."""
    fields = _by_name(data[: len(TENSORS)])
    moments = Moments(*data[len(TENSORS) :]) if len(data) > len(TENSORS) else None
    return Problem(unpack(description, tensors), between, **fields, moments=moments)


def _report(problem: Problem, result: Optimum, method: Method) -> None:
    """Warn if any problem did not converge."""
    solver, tol, max_iter = method
    residual = result.residual
    failed = ~(residual <= tol)
    if not failed.any():
        return
    where = f" on {int(failed.sum())} of {len(failed)} problems" if len(failed) > 1 else ""
    used = int(result.iterations[failed].max())
    remedy = f"raise max_iter from {max_iter}" if used >= max_iter else "raise tol"
    tiny = (problem.ridge.amin(1) < 1e-3 * problem.scale)[failed].any()
    ridge = "Use a larger ridge, such as ridge=0.01" if tiny else "Use a larger ridge"
    state = "are feasible, but not optimal"
    if problem.moments is not None:
        state = "may miss the moments"
        remedy = f"{remedy} or moment_tolerance"
    warn(
        f"solver={solver!r} did not converge{where}: after {used} iterations the residual is "
        f"{residual[failed].max():.1e}, above tol={tol:g}. The weights {state}. "
        f"{ridge}, or {remedy}. A kernel of your own must be positive definite.",
        ConvergenceWarning,
    )


def _solve(problem: Problem, method: Method) -> Optimum:
    start = problem.start
    multipliers = (
        start.new_empty(*start.shape, 0) if problem.moments is None else 0 * problem.moments.features
    )
    if ((problem.upper <= start) | ~problem.active).all():  # nothing to choose
        gradient = problem.product(start) - problem.embedding
        iterate = Iterate(start.clone(), gradient, torch.zeros_like(problem.group[:, 0]))
    elif problem.moments is None:
        iterate = SOLVERS[method.solver].solve(problem, method.tol, method.max_iter)
    else:
        iterate, multipliers = SOLVERS[method.solver].solve_with_moments(problem, method.tol, method.max_iter)
    masses, gradient, iterations = (each.contiguous() for each in iterate)
    if problem.moments is None:
        value = problem.value(masses, gradient)
        residual = problem.residual(masses, gradient)
    else:
        value = problem.value(masses, gradient - (problem.moments.features * multipliers).sum(2))
        missed = held.breach(problem, masses, held.by_group(problem, multipliers))
        residual = held.residual(problem, masses, gradient, missed)
    return Optimum(masses, value, gradient, residual, iterations, multipliers.contiguous())


def _shapes(description: str, tensors: list[Tensor], data: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    start = _by_name(data)["start"]
    new = start.new_empty
    rows = start.shape
    batch = start.shape[:1]
    moments = data[-1].shape[1] if len(data) > len(TENSORS) else 0
    return new(rows), new(batch), new(rows), new(batch), new(batch, dtype=torch.int64), new((*rows, moments))


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    """Save what the backward pass needs."""
    description, tensors, data, ctx.between, *ctx.method = inputs
    result = Optimum(*output)
    ctx.mark_non_differentiable(result.gradient, result.residual, result.iterations, result.multipliers)
    ctx.set_materialize_grads(False)
    save(ctx, description, tensors, result.masses, result.gradient, result.multipliers, *data)


def _backward(ctx: Any, in_masses: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
    tensors, wanted, (masses, gradient, multipliers, *data) = restore(ctx)
    problem = ctx.description, tensors, data, ctx.between, *ctx.method
    wants_upper = _by_name(ctx.needs_input_grad[2])["upper"]
    arguments: Any = *problem, wanted, wants_upper, masses, gradient, multipliers, in_masses, in_value
    gradients = optimal_masses_backward(*arguments)
    in_data = dict(zip(_varying(data), gradients[len(tensors) :], strict=True))
    return (
        None,
        gradients[: len(tensors)],
        [in_data.get(name) for name in _by_name(data)],
        None,
        None,
        None,
        None,
    )


@operator(fake=_shapes, backward=_backward, setup_context=_keep)
def optimal_masses(
    description: str,
    tensors: list[Tensor],
    data: list[Tensor],
    between: float,
    solver: str,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    problem = _problem(description, tensors, data, between)
    how = Method(solver, tol, max_iter)
    result = lead(problem.gram, lambda gram: _solve(problem.on(gram), how))
    _report(problem, result, how)
    return result


def _gradient_shapes(description: str, tensors: list[Tensor], data: list[Tensor], *_: Any) -> list[Tensor]:
    return like_each(description, [*tensors, *(_by_name(data)[name] for name in _varying(data))])


@operator(fake=_gradient_shapes)
def optimal_masses_backward(
    description: str,
    tensors: list[Tensor],
    data: list[Tensor],
    between: float,
    solver: str,
    tol: float,
    max_iter: int,
    wanted: list[bool],
    wants_upper: bool,
    masses: Tensor,
    gradient: Tensor,
    multipliers: Tensor,
    in_masses: Tensor | None,
    in_value: Tensor | None,
) -> list[Tensor]:
    """Return the gradients in the operator's tensors, and then in the `_VARYING` ones."""
    problem = _problem(description, tensors, data, between)
    coupling = problem.coupling
    free = problem.free(masses)
    step = torch.zeros_like(masses)
    in_upper = torch.zeros_like(masses)
    reaction: Tensor | float = 0.0  # the moments' multipliers in the adjoint solve
    if in_masses is not None and problem.moments is not None:
        rest = in_masses, free, held.binding_moments(problem, multipliers), tol, max_iter
        step, reaction = lead(
            problem.gram, lambda gram: SOLVERS[solver].adjoint_with_moments(problem.on(gram), *rest)
        )
        in_masses = in_masses - (problem.moments.features * reaction).sum(2)
    elif in_masses is not None:
        adjoint = SOLVERS[solver].adjoint
        step = lead(problem.gram, lambda gram: adjoint(problem.on(gram), in_masses, free, tol, max_iter))
    of_value = torch.zeros_like(masses[:, :1]) if in_value is None else in_value[:, None]
    if wants_upper:
        pull = 2 * of_value * gradient + (0 if in_masses is None else in_masses - problem.product(step))
        in_upper = (pull - problem.among(free).mean(pull)) * (problem.active & (masses >= problem.upper))
    left = of_value * masses - step
    in_data = {"embedding": step - 2 * of_value * masses, "ridge": left * masses, "upper": in_upper}
    if problem.moments is not None:
        in_data["features"] = (left + of_value * masses)[..., None] * multipliers - masses[
            ..., None
        ] * reaction
    in_tensors = problem.gram.gradient(coupling.split(left), coupling.mix(masses), wanted)
    return [*in_tensors, *(in_data[name].contiguous() for name in _varying(data))]
