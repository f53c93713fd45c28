"""Block pivoting: solve on the free rows, then move every row that breaks a condition."""

import numpy as np
import torch
from torch import Tensor

from torchcfd.solvers.problem import Problem, Subset
from torchcfd.solvers.search import Enough, Search

# The forcing term: an iterative solve stops once its error is this share of the violations that remain.
_FORCING = 0.6
_WARY_FORCING = 0.15  # once a round has made no progress
_PATIENCE = 2  # rounds without progress, after which rows are released only from feasible points
_STRONG = 0.7  # after as many again, only the rows that pull with this share of the strongest pull
_MOST_GUESSES = 10
_HOPELESS = 12  # rounds in a row without progress, after which pivoting gives up


def _violations(problem: Problem, masses: Tensor, gradient: Tensor, among: Subset) -> tuple[Tensor, Tensor]:
    """Return how far the free rows lie outside their bounds, and the projected gradient."""
    slopes = gradient - among.mean(gradient)
    free = among.rows
    outside = (masses - torch.minimum(masses.clamp(min=0), problem.upper)) * free
    outside = outside.masked_fill((outside > 0) & (outside < 1e-14 * masses), 0)  # a sum's rounding
    on_bound = torch.where(masses > 0, slopes.clamp(min=0), slopes.clamp(max=0))
    return outside, torch.where(free, slopes, on_bound * problem.active)


def _stopping_rule(
    search: Search, masses: Tensor, gradient: Tensor, free: Subset, forcing: Tensor | float, is_first: bool
) -> Enough:
    """Return the rule for one round's inexact solve: stop at convergence, or by the `forcing` term."""

    def enough(step: Tensor, change: Tensor, error: Tensor, diagonal: Tensor) -> Tensor:
        outside, slopes = _violations(search.problem, moved := masses + step, gradient + change, free)
        unsolved = slopes * free.rows
        to_mend = torch.where(free.rows, outside * diagonal, slopes)
        converged = search.problem.relative(unsolved, moved) <= 0.8 * search.tol
        if is_first:  # the energy norm stops sooner, but later rounds can cycle under it
            return converged | (error <= _FORCING**2 * (to_mend.square() / diagonal).sum(1))
        return converged | (unsolved.norm(dim=1) <= forcing * to_mend.norm(dim=1))

    return enough


def _lacks_free_rows(problem: Problem, free: Tensor) -> Tensor:
    return ((problem.coupling.sum(free) == 0) & (problem.sizes > 0)).any()


class _Progress:
    """A round makes progress if it moves fewer rows than any before it. The counts (B,) are on the host."""

    def __init__(self, problem: Problem) -> None:
        batch, n = problem.group.shape
        self.like = problem.scale
        self.fewest = np.full(batch, n + 1)
        self.setbacks = np.zeros(batch, int)
        self.stalled = np.zeros(batch, int)  # setbacks in a row
        self.is_hopeless = False

    def note(self, count: np.ndarray) -> None:
        is_stalled = (count >= self.fewest) & (count > 0)
        self.setbacks += is_stalled
        self.stalled = (self.stalled + 1) * is_stalled
        self.fewest = np.where(count > 0, np.minimum(self.fewest, count), self.fewest)
        self.is_hopeless = bool(count.any() and (self.stalled[count > 0] >= _HOPELESS).all())

    def forcing(self) -> Tensor | float:
        if not self.setbacks.any():
            return _FORCING
        return self.like.new_tensor(np.where(self.setbacks, _WARY_FORCING, _FORCING))

    def may_release(self, feasible: Tensor) -> Tensor:
        if (self.setbacks < _PATIENCE).all():
            return torch.ones_like(feasible[:, None])
        return (feasible | feasible.new_tensor(self.setbacks < _PATIENCE))[:, None]

    def strongest(self, release: Tensor, slopes: Tensor) -> Tensor:
        if (self.setbacks < 2 * _PATIENCE).all():
            return release
        pulls = slopes.abs() * release
        share = slopes.new_tensor(_STRONG * (self.setbacks >= 2 * _PATIENCE))[:, None]
        return release & (pulls >= share * pulls.amax(1, keepdim=True))


def pivot(search: Search, masses: Tensor, rounds: int) -> None:
    """Run up to `rounds` rounds, taking the rows that `masses` has on a bound as the first guess.

    Moving every violator at once is quickest, but can cycle. When it stops making progress, rows are
    released only from feasible points, which settles nearly all the rest.
    """
    problem = search.problem
    coupling = problem.coupling
    free = problem.free(masses)
    progress = _Progress(problem)
    stuck = bool(_lacks_free_rows(problem, free))
    guess = None
    guesses = 0
    for _ in range(rounds):
        if search.over:
            break
        moved = torch.where(free, masses, torch.minimum(masses.clamp(min=0), problem.upper))
        if stuck:
            free = problem.with_marginal_rows(moved, search.gradient(moved), free, problem.missing(moved) > 0)
        among = problem.among(free)
        moved = moved + free * coupling.spread((1 - coupling.sum(moved)) / among.sizes)
        if guess is None:
            moved = search.eased(moved, masses, among)
        gradient = search.gradient(moved)
        enough = _stopping_rule(search, moved, gradient, among, progress.forcing(), masses is problem.start)
        step, change = search.step(moved, gradient, among, enough)
        masses = moved + step
        gradient = gradient + change
        outside, slopes = _violations(problem, masses, gradient, among)
        feasible = (outside == 0).all(1)
        settled = search.open & feasible & (problem.relative(slopes, masses) <= search.tol)
        may_release = progress.may_release(feasible)
        release = ~free & (slopes.abs() > 4e-15 * problem.scale[:, None]) & may_release
        swap = (outside != 0) | progress.strongest(release, slopes)
        free = free ^ swap
        swaps, settled = search.revise(masses, may_release, swap.sum(1, keepdim=True), settled)
        # These are read in one synchronisation with the device.
        state = torch.stack([among.rows.sum(), settled.any(), _lacks_free_rows(problem, free)])
        solved_rows, any_settled, stuck, *counts = torch.cat([state, swaps[:, 0]]).tolist()
        progress.note(np.array(counts))
        if any_settled:
            search.offer(masses, settled)
        if progress.is_hopeless:
            break
        is_crowded = not search.over and sum(counts) > search.system.crowd * solved_rows
        wants_guess = is_crowded and guesses < _MOST_GUESSES
        guess = search.guess(masses, gradient, among) if wants_guess else None
        if guess is not None:
            masses = guess
            free = problem.free(masses)
            stuck = bool(_lacks_free_rows(problem, free))
            guesses += 1
            progress = _Progress(problem)
    if not search.solved:
        search.offer(masses)
