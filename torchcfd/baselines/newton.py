"""Damped Newton's method on a batch of small smooth problems, each of which stops when it has converged."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

_HALVINGS = 40
_ROUNDING = 1e-13


class Model(Protocol):
    """A loss over coefficients (batch, k). Every tensor in `data` leads with the batch."""

    def loss(self, theta: Tensor, *data: Tensor) -> Tensor:
        """Return the loss, (batch,)."""

    def derivatives(self, theta: Tensor, *data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the estimating equations, the gradient and a semi-definite curvature."""


@dataclass(frozen=True)
class Minimum:
    theta: Tensor
    loss: Tensor
    residual: Tensor
    iterations: Tensor


def minimize(
    model: Model,
    start: Tensor,
    data: tuple[Tensor, ...],
    tol: float,
    max_iter: int,
    floor: Tensor | None = None,
) -> Minimum:
    """Solve the model's equations, or return the iterate that came nearest.

    A loss below `floor` proves that a problem has no solution, and ends its search.
    """
    theta = start
    loss = model.loss(start, *data)
    residual = torch.full_like(loss, torch.inf)
    best = Minimum(start.clone(), loss.clone(), residual, torch.zeros_like(loss).long())
    floor = torch.full_like(loss, -torch.inf) if floor is None else floor
    live = torch.arange(len(start), device=start.device)
    moved = torch.ones_like(live, dtype=torch.bool)
    for iteration in range(max_iter + 1):
        equations, gradient, curvature = model.derivatives(theta, *data)
        residual = torch.linalg.vector_norm(equations, dim=-1)
        better = residual < best.residual[live]
        rows = live[better]
        best.theta[rows] = theta[better]
        best.loss[rows] = loss[better]
        best.residual[rows] = residual[better]
        best.iterations[live] = iteration
        going = (residual > tol) & moved & (loss >= floor[live])
        if iteration == max_iter or not going.any():
            break
        if not going.all():
            live = live[going]
            theta = theta[going]
            loss = loss[going]
            gradient = gradient[going]
            curvature = curvature[going]
            data = tuple(t[going] for t in data)
        theta, loss, moved = _search(model, theta, loss, gradient, direction(gradient, curvature), data)
    return best


def direction(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Return the Newton step, or the negative gradient where the curvature cannot be factored."""
    # Collinear columns and fitted probabilities of zero leave the curvature singular.
    diagonal = curvature.diagonal(dim1=-2, dim2=-1)
    damping = 1e-13 * diagonal.amax(-1, keepdim=True).clamp(min=1.0)
    factor, failed = torch.linalg.cholesky_ex(curvature + torch.diag_embed(damping.expand_as(diagonal)))
    step = torch.cholesky_solve(gradient[..., None], factor)[..., 0]
    return -torch.where(failed[:, None] > 0, gradient, step)


def _search(
    model: Model, theta: Tensor, loss: Tensor, gradient: Tensor, step: Tensor, data: tuple[Tensor, ...]
) -> tuple[Tensor, Tensor, Tensor]:
    """Halve each step until it lowers the loss enough. Also return which problems moved."""
    theta = theta.clone()
    loss = loss.clone()
    # The columns are whitened, so a longer step than this only overflows the exponentials.
    step = step * (20.0 / step.abs().amax(-1, keepdim=True)).clamp(max=1.0)
    waiting = torch.arange(len(theta), device=theta.device)
    moved = torch.zeros_like(waiting, dtype=torch.bool)
    for _ in range(_HALVINGS):
        trial = theta[waiting] + step
        before = loss[waiting]
        after = model.loss(trial, *data)
        good = after <= before + 1e-4 * (gradient[waiting] * step).sum(-1) + _ROUNDING * before.abs()
        rows = waiting[good]
        theta[rows] = trial[good]
        loss[rows] = after[good]
        moved[rows] = True
        if good.all():
            break
        waiting = waiting[~good]
        step = step[~good] / 2
        data = tuple(t[~good] for t in data)
    return theta, loss, moved
