"""The solve as one PyTorch operator. Its gradient comes from the optimality conditions, for every solver.

On the free rows, H a − embedding is constant within each group. So one more solve there, H d = upstream,
gives the gradient of any loss as that of −dᵀ(H a − embedding) with a and d held fixed. The optimal value
needs no solve.
"""

from typing import Any

import torch
from torch import Tensor

from torchcfd.support.ops import operator
from torchcfd.support.warnings import ConvergenceWarning, warn
from torchcfd.operators.differentiable import restore, save
from torchcfd.operators.operator import Operator
from torchcfd.solvers.choice import SOLVERS
from torchcfd.solvers.problem import Iterate, Problem
from torchcfd.solvers.search import agreed

Outputs = tuple[Tensor, Tensor, Tensor, Tensor, Tensor]


def _report(
    problem: Problem, residual: Tensor, iterations: Tensor, solver: str, tol: float, max_iter: int
) -> None:
    failed = ~(residual <= tol)
    if not failed.any():
        return
    where = f" on {int(failed.sum())} of {len(failed)} problems" if len(failed) > 1 else ""
    used = int(iterations[failed].max())
    remedy = f"raise max_iter from {max_iter}" if used >= max_iter else "raise tol"
    tiny = (problem.ridge.amin(1) < 1e-3 * problem.scale)[failed].any()
    ridge = "Use a larger ridge, such as ridge=0.01" if tiny else "Use a larger ridge"
    warn(
        f"solver={solver!r} did not converge{where}: after {used} iterations the residual is "
        f"{residual[failed].max():.1e}, above tol={tol:g}. The weights are feasible, but not optimal. "
        f"{ridge}, or {remedy}. A kernel of your own must be positive definite.",
        ConvergenceWarning,
    )


def _shapes(description: str, tensors: list[Tensor], embedding: Tensor, *_: Any) -> Outputs:
    rows, batch = embedding.shape, embedding.shape[:1]
    new = embedding.new_empty
    return new(rows), new(batch), new(rows), new(batch), new(batch, dtype=torch.int64)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Outputs) -> None:
    description, tensors, embedding, ridge, upper, fixed, *ctx.settings = inputs
    ctx.mark_non_differentiable(*output[2:])
    ctx.set_materialize_grads(False)
    save(ctx, description, tensors, output[0], output[2], embedding, ridge, upper, *fixed)


def _backward(ctx: Any, in_masses: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
    tensors, wanted, (masses, gradient, *data) = restore(ctx)
    wanted.append(ctx.needs_input_grad[4])
    *in_tensors, in_embedding, in_ridge, in_upper = optimal_masses_backward(
        ctx.description, tensors, wanted, data, masses, gradient, in_masses, in_value, *ctx.settings
    )
    return (
        None,
        in_tensors,
        in_embedding,
        in_ridge,
        in_upper,
        [None] * (len(data) - 3),
        None,
        None,
        None,
        None,
    )


@operator(fake=_shapes, backward=_backward, setup_context=_keep)
def optimal_masses(
    description: str,
    tensors: list[Tensor],
    embedding: Tensor,
    ridge: Tensor,
    upper: Tensor,
    fixed: list[Tensor],
    between: float,
    solver: str,
    tol: float,
    max_iter: int,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return the masses, the optimal value, the gradient, the residual and the iterations.

    `fixed` holds the rest of a `Problem`'s tensors, in order. The solution does not vary with them.
    """
    problem = Problem(Operator.unpack(description, tensors), between, embedding, ridge, upper, *fixed)
    start = problem.start
    if ((upper <= start) | ~problem.active).all():  # nothing to choose
        found = Iterate(
            start.clone(), problem.product(start) - embedding, torch.zeros_like(problem.group[:, 0])
        )
    else:
        found = SOLVERS[solver].solve(problem, tol, max_iter)
    masses, gradient, iterations = (each.contiguous() for each in found)
    residual = agreed(problem, problem.residual(masses, gradient))
    _report(problem, residual, iterations, solver, tol, max_iter)
    return masses, problem.value(masses, gradient), gradient, residual, iterations


def _gradient_shapes(
    description: str, tensors: list[Tensor], wanted: Any, data: list[Tensor], *_: Any
) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in (*tensors, *data[:3])]


@operator(fake=_gradient_shapes)
def optimal_masses_backward(
    description: str,
    tensors: list[Tensor],
    wanted: list[bool],
    data: list[Tensor],
    masses: Tensor,
    gradient: Tensor,
    in_masses: Tensor | None,
    in_value: Tensor | None,
    between: float,
    solver: str,
    tol: float,
    max_iter: int,
) -> list[Tensor]:
    """Return the gradients in the operator's tensors, the embedding, the ridge and the upper bounds."""
    problem = Problem(Operator.unpack(description, tensors), between, *data)
    coupling, free = problem.coupling, problem.free(masses)
    step, in_upper = torch.zeros_like(masses), torch.zeros_like(masses)
    if in_masses is not None:
        step = SOLVERS[solver].adjoint(problem, in_masses, free, tol, max_iter)
    of_value = torch.zeros_like(masses[:, :1]) if in_value is None else in_value[:, None]
    if wanted[-1]:
        pull = 2 * of_value * gradient + (0 if in_masses is None else in_masses - problem.product(step))
        in_upper = (pull - problem.mean(pull, free)) * (problem.active & (masses >= problem.upper))
    left = of_value * masses - step
    in_tensors = problem.gram.gradient(coupling.split(left), coupling.mix(masses), wanted[:-1])
    return [
        *in_tensors,
        *(each.contiguous() for each in (step - 2 * of_value * masses, left * masses, in_upper)),
    ]
