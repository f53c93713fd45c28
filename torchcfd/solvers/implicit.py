"""The solve as one PyTorch operator. Its gradient comes from the optimality conditions, for every solver.

On the free rows, H a − embedding is constant within each group. So one more solve there, H d = upstream,
gives the gradient of any loss as that of −dᵀ(H a − embedding) with a and d held fixed. The optimal value
needs no solve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.differentiable import like_each
from torchcfd.operators.leading import lead
from torchcfd.operators.packing import pack, restore, save, unpack
from torchcfd.solvers.choice import SOLVERS
from torchcfd.solvers.problem import TENSORS, Iterate, Problem
from torchcfd.support.ops import operator
from torchcfd.support.warnings import ConvergenceWarning, warn

_VARYING = ("embedding", "ridge", "upper")  # the solution does not vary with a problem's other tensors


class Optimum(NamedTuple):
    masses: Tensor
    value: Tensor
    gradient: Tensor
    residual: Tensor
    iterations: Tensor


class Method(NamedTuple):
    solver: str
    tol: float
    max_iter: int


def optimum(problem: Problem, method: Method) -> Optimum:
    """Solve. The masses and the value are differentiable."""
    data = [each if name in _VARYING else each.detach() for name, each in problem.tensors().items()]
    solver, tol, max_iter = method
    return Optimum(*optimal_masses(*pack(problem.gram), data, problem.between, solver, tol, max_iter))


def _by_name(data: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(TENSORS, data, strict=True))


def _report(problem: Problem, found: Optimum, method: Method) -> None:
    (solver, tol, max_iter), residual = method, found.residual
    failed = ~(residual <= tol)
    if not failed.any():
        return
    where = f" on {int(failed.sum())} of {len(failed)} problems" if len(failed) > 1 else ""
    used = int(found.iterations[failed].max())
    remedy = f"raise max_iter from {max_iter}" if used >= max_iter else "raise tol"
    tiny = (problem.ridge.amin(1) < 1e-3 * problem.scale)[failed].any()
    ridge = "Use a larger ridge, such as ridge=0.01" if tiny else "Use a larger ridge"
    warn(
        f"solver={solver!r} did not converge{where}: after {used} iterations the residual is "
        f"{residual[failed].max():.1e}, above tol={tol:g}. The weights are feasible, but not optimal. "
        f"{ridge}, or {remedy}. A kernel of your own must be positive definite.",
        ConvergenceWarning,
    )


def _solve(problem: Problem, method: Method) -> Optimum:
    start = problem.start
    if ((problem.upper <= start) | ~problem.active).all():  # nothing to choose
        gradient = problem.product(start) - problem.embedding
        found = Iterate(start.clone(), gradient, torch.zeros_like(problem.group[:, 0]))
    else:
        found = SOLVERS[method.solver].solve(problem, method.tol, method.max_iter)
    masses, gradient, iterations = (each.contiguous() for each in found)
    value, residual = problem.value(masses, gradient), problem.residual(masses, gradient)
    return Optimum(masses, value, gradient, residual, iterations)


def _shapes(description: str, tensors: list[Tensor], data: list[Tensor], *_: Any) -> tuple[Tensor, ...]:
    start = _by_name(data)["start"]
    new, rows, batch = start.new_empty, start.shape, start.shape[:1]
    return new(rows), new(batch), new(rows), new(batch), new(batch, dtype=torch.int64)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    (description, tensors, data, ctx.between, *ctx.method), found = inputs, Optimum(*output)
    ctx.mark_non_differentiable(found.gradient, found.residual, found.iterations)
    ctx.set_materialize_grads(False)
    save(ctx, description, tensors, found.masses, found.gradient, *data)


def _backward(ctx: Any, in_masses: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
    tensors, wanted, (masses, gradient, *data) = restore(ctx)
    problem = ctx.description, tensors, data, ctx.between, *ctx.method
    wants_upper = _by_name(ctx.needs_input_grad[2])["upper"]
    arguments: Any = *problem, wanted, wants_upper, masses, gradient, in_masses, in_value
    found = optimal_masses_backward(*arguments)
    in_data = dict(zip(_VARYING, found[len(tensors) :], strict=True))
    return None, found[: len(tensors)], [in_data.get(name) for name in TENSORS], None, None, None, None


@operator(fake=_shapes, backward=_backward, setup_context=_keep)
def optimal_masses(
    description: str,
    tensors: list[Tensor],
    data: list[Tensor],
    between: float,
    solver: str,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    problem = Problem(unpack(description, tensors), between, **_by_name(data))
    how = Method(solver, tol, max_iter)
    found = lead(problem.gram, lambda gram: _solve(problem.on(gram), how))
    _report(problem, found, how)
    return found


def _gradient_shapes(description: str, tensors: list[Tensor], data: list[Tensor], *_: Any) -> list[Tensor]:
    return like_each(description, [*tensors, *(_by_name(data)[name] for name in _VARYING)])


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
    in_masses: Tensor | None,
    in_value: Tensor | None,
) -> list[Tensor]:
    """Return the gradients in the operator's tensors, and then in the `_VARYING` ones."""
    problem = Problem(unpack(description, tensors), between, **_by_name(data))
    coupling, free = problem.coupling, problem.free(masses)
    step, in_upper = torch.zeros_like(masses), torch.zeros_like(masses)
    if in_masses is not None:
        adjoint = SOLVERS[solver].adjoint
        step = lead(problem.gram, lambda gram: adjoint(problem.on(gram), in_masses, free, tol, max_iter))
    of_value = torch.zeros_like(masses[:, :1]) if in_value is None else in_value[:, None]
    if wants_upper:
        pull = 2 * of_value * gradient + (0 if in_masses is None else in_masses - problem.product(step))
        in_upper = (pull - problem.among(free).mean(pull)) * (problem.active & (masses >= problem.upper))
    left = of_value * masses - step
    in_data = {"embedding": step - 2 * of_value * masses, "ridge": left * masses, "upper": in_upper}
    in_tensors = problem.gram.gradient(coupling.split(left), coupling.mix(masses), wanted)
    return [*in_tensors, *(in_data[name].contiguous() for name in _VARYING)]
