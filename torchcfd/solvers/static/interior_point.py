"""A fixed number of interior-point steps, for a program with upper bounds."""

import torch
from torch import Tensor

from torchcfd.solvers.static.program import Factor, Program, sum_penalty

_TO_BOUNDARY = 0.995
_FIRST_DUAL = 0.1  # about the size of the gradient at equal masses
_LEAST_CENTRE = 1e-15  # keeps the slacks far above underflow in single precision
_BALANCE = 0.05  # a row is put on its bound if its dual exceeds its slack times this


def _longest_step(values: Tensor, changes: Tensor) -> Tensor:
    """At most one, and short of where any of the positive values (B, n, k) would reach zero."""
    return 1 / ((-changes / values).amax((1, 2), keepdim=True) / _TO_BOUNDARY).clamp(min=1)


def through_interior(program: Program, factor: Factor, rounds: int) -> tuple[Program, Tensor]:
    """Mehrotra's predictor and corrector. Return the program with its multipliers, and a trial to pivot from.

    With bounds on both sides, pivoting from afar often cycles.
    """
    hessian, slope, same, start, upper, totals = program
    assert upper is not None
    active = totals.sign()
    sides = torch.cat([active, -active], 2)  # how each of a row's two slacks moves with its mass
    slacks = torch.cat([start, torch.maximum(upper - start, 1e-3 * start)], 2) + (1 - active)
    duals = _FIRST_DUAL * slacks[..., :1] / slacks
    for _ in range(rounds):
        masses = slacks[..., :1] * active
        ratios = duals / slacks
        factor.factor(1 + ratios.sum(2, keepdim=True))
        excess = sum_penalty(program, masses, factor.penalty)
        gradient = torch.baddbmm(slope + excess, hessian, masses)
        products = slacks * duals * active

        in_slacks = -sides * factor.solve(gradient)
        in_duals = -duals * active - ratios * in_slacks
        length = _longest_step(torch.cat([slacks, duals], 2), torch.cat([in_slacks, in_duals], 2))
        left = ((slacks + length * in_slacks) * (duals + length * in_duals) * active).sum(
            (1, 2), keepdim=True
        )
        gap = products.sum((1, 2), keepdim=True).clamp(min=1e-30)
        centre = (left / gap) ** 3 * gap / (2 * active.sum(1, keepdim=True).clamp(min=1))
        pulls = (centre.clamp(min=_LEAST_CENTRE) - in_slacks * in_duals) / slacks * active

        step = factor.solve(gradient - (sides * pulls).sum(2, keepdim=True))
        in_slacks = -sides * step
        in_duals = pulls - duals * active - ratios * in_slacks
        length = _longest_step(torch.cat([slacks, duals], 2), torch.cat([in_slacks, in_duals], 2))
        slope = slope + length * torch.baddbmm(excess, same, step, alpha=-factor.penalty)
        slacks = slacks + length * in_slacks
        duals = duals + length * in_duals
    trial = slacks[..., :1] * active - (sides * duals).sum(2, keepdim=True) / _BALANCE
    return program._replace(slope=slope), trial
