"""A fixed number of rounds of block pivoting, with masks in place of indexing."""

import torch
from torch import Tensor

from torchcfd.solvers.static.program import STIFFNESS, Factor, Program, sum_penalty, within_bounds


def pivoted(program: Program, factor: Factor, trial: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """Return the masses before the last round and after it, which may be off their sums.

    Rows of the `trial` that are beyond a bound start on it.
    """
    hessian, slope, same, start, upper, _ = program
    stiff = start.new_full((), STIFFNESS)
    one = start.new_ones(())
    for _ in range(rounds):
        masses = within_bounds(trial, upper)
        gain = torch.where(masses != trial, stiff, one)
        factor.factor(gain)
        slope = slope + sum_penalty(program, masses, factor.penalty)
        step = factor.solve(torch.baddbmm(slope, hessian, masses))
        slope = torch.baddbmm(slope, same, step, alpha=-factor.penalty)  # the multipliers' update
        # A row on its bound has barely moved, but its step has the sign of its multiplier.
        trial = torch.addcmul(masses, step, gain, value=-1)
    return masses, within_bounds(trial.nan_to_num(0.0, 0.0, 0.0), upper)
