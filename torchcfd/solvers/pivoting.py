"""Block pivoting: solve on the free rows, then move every row that breaks a condition."""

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
    search: Search, masses: Tensor, gradient: Tensor, free: Subset, forcing: Tensor, is_first: bool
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
    """A round makes progress if it moves fewer rows than any before it. The tensors are (B, 1)."""

    def __init__(self, problem: Problem) -> None:
        self.fewest = torch.full_like(problem.group[:, :1], problem.group.shape[1] + 1)
        self.patience = torch.full_like(self.fewest, _PATIENCE)
        self.stalled = torch.zeros_like(self.fewest)

    def note(self, count: Tensor) -> None:
        is_stalled = (count >= self.fewest) & (count > 0)
        self.patience = self.patience - is_stalled.long()
        self.stalled = (self.stalled + 1) * is_stalled
        self.fewest = torch.where(count > 0, torch.minimum(self.fewest, count), self.fewest)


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
        forcing = torch.where(progress.patience[:, 0] < _PATIENCE, _WARY_FORCING, _FORCING)
        enough = _stopping_rule(search, moved, gradient, among, forcing, masses is problem.start)
        step, change = search.step(moved, gradient, among, enough)
        masses = moved + step
        gradient = gradient + change
        outside, slopes = _violations(problem, masses, gradient, among)
        feasible = (outside == 0).all(1)
        settled = search.open & feasible & (problem.relative(slopes, masses) <= search.tol)
        may_release = (progress.patience > 0) | feasible[:, None]
        release = ~free & (slopes.abs() > 4e-15 * problem.scale[:, None]) & may_release
        pulls = slopes.abs() * release
        release &= (progress.patience > -_PATIENCE) | (pulls >= _STRONG * pulls.amax(1, keepdim=True))
        swap = (outside != 0) | release
        free = free ^ swap
        count, settled = search.revise(masses, may_release, swap.sum(1, keepdim=True), settled)
        progress.note(count)
        is_crowded = count.sum() > search.system.crowd * among.rows.sum()
        is_hopeless = ((progress.stalled[:, 0] >= _HOPELESS) | ~search.open).all()
        # These are read in one synchronisation with the device.
        flags = torch.stack([settled.any(), _lacks_free_rows(problem, free), is_crowded, is_hopeless])
        any_settled, stuck, wants_guess, gives_up = flags.tolist()
        if any_settled:
            search.offer(masses, settled)
        if gives_up:
            break
        wants_guess = wants_guess and guesses < _MOST_GUESSES and not search.over
        guess = search.guess(masses, gradient, among) if wants_guess else None
        if guess is not None:
            masses = guess
            free = problem.free(masses)
            stuck = bool(_lacks_free_rows(problem, free))
            guesses += 1
            progress = _Progress(problem)
    if not search.solved:
        search.offer(masses)
