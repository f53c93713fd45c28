"""Subsampling and the bootstrap: the weights are solved again on every draw."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.estimands.slopes import Slopes
from torchcfd.inference.draws import block_length, draw_block, paper_sizes, size_grid, units
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.intervals import Interval
from torchcfd.inference.request import Request
from torchcfd.outcomes.process.clusters import members
from torchcfd.results.effect import SizePath
from torchcfd.samples.design import Draws
from torchcfd.samples.masses import population_group_masses
from torchcfd.samples.sample import Sample
from torchcfd.support.distributions import critical_value, level_of
from torchcfd.support.progress import progress
from torchcfd.support.ranks import Ranks
from torchcfd.support.warnings import ConvergenceWarning, ignoring_doubts, warn

_BATCH_NUMBERS = 2**23  # in the data and the Gram matrices of one batch of draws: 64 MB
_TOLERATED_SHARE = 0.05
_TOLERATED_DRIFT = 0.35  # of the draws' median from the estimate, in their standard deviations
_NEIGHBOURS = 2
_SOLVED, _UNCONVERGED, _LACKS_GROUP, _UNDEFINED, _UNMET = range(5)
_TRIAL_DRAWS = 40


class Resampled(NamedTuple):
    interval: Interval
    draws: int
    failed_draws: int
    unconverged_draws: int
    size: np.ndarray | None = None  # (S, F, O): that which subsampling chose
    path: SizePath | None = None  # with ends (sizes, S, F, O)


@dataclass(frozen=True, eq=False)
class Resampler:
    estimator: Estimator
    estimand: Estimand
    means: Tensor  # of the whole sample
    fixed_weights: Tensor | None  # otherwise each draw is weighted afresh
    draws: int
    seed: int
    ranks: Ranks

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    def _figures_at(self, means: Tensor) -> Tensor:
        return self.estimand.figures(means, len(self.sample.outcome_names))

    @cached_property
    def _figures(self) -> Tensor:
        return self._figures_at(self.means)

    @cached_property
    def _slopes(self) -> Slopes:
        return self.estimand.slopes(self.means, len(self.sample.outcome_names))

    def resample(self, request: Request, sizes: list[int], check_drift: bool) -> Resampled:
        if not request.subsamples:
            return self._bootstrap(request.level)
        if request.sizes is None and self.fixed_weights is None and self.sample.balancer.holds_moments:
            sizes = self._sizes_that_meet_moments(sizes)
        return self._subsample(sizes, request.level, request.inference == "subsampling", check_drift)

    def _sizes_that_meet_moments(self, sizes: list[int]) -> list[int]:
        """Double the grid while more than a tenth of the draws at its middle cannot, and there is room."""
        half = units(self.sample)[0] // 2
        trial = replace(self, draws=_TRIAL_DRAWS)
        while 2 * sizes[0] + 2 <= half:
            if (trial._solve([sizes[len(sizes) // 2]], replace=False)[1] == _UNMET).mean() <= 0.1:
                break
            sizes = size_grid(2 * sizes[0], min(2 * sizes[-1], half))[:: 1 + (sizes[0] > 50) * 3]
        return sizes

    def _expanded(self, level: float) -> float:
        """The percentiles of draws of few clusters are too close, so go as far out as Student's quantile."""
        if (clusters := self.sample.clusters) is None:
            return level
        return float(level_of(critical_value(level, clusters - 1) * math.sqrt(clusters / (clusters - 1))))

    def _subsample(self, sizes: list[int], level: float, reflect: bool, check_drift: bool) -> Resampled:
        """Draws are more biased than the sample, so to `reflect` them moves the interval the right way."""
        n = units(self.sample)[0]
        estimate = on_host(self._figures)
        effects = self.estimand.effect_figures
        figures, status = self._solve(sizes, replace=False)
        usable = self._usable_sizes(status)
        grid = np.array(sizes)[usable]
        figures = figures[usable]
        # The paper's √(m/n) ignores that a draw shares rows with the sample. That matters on larger draws.
        within_paper = sizes[-1] <= min(paper_sizes(n)[-1], 0.3 * n)
        shrink = np.sqrt(grid / (n if within_paper else n - grid))[:, None, None, None]
        deviations = shrink * (_tails(figures, self._expanded(level)) - estimate)
        lower, upper = estimate - deviations[::-1] if reflect else estimate + deviations
        best = least_volatile(lower, upper)

        def chosen(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, best[None], 0)[0]

        spread = self._spread(figures)
        if check_drift:
            drift = chosen(np.nanmedian(figures, axis=1)) - estimate
            self._check_drift(drift[:, effects], chosen(spread)[:, effects])
        interval = Interval(chosen(lower), chosen(upper), chosen(shrink * spread))
        resampled = _counted(interval, status, status[usable][np.unique(best[:, effects])])
        return resampled._replace(size=grid[best], path=SizePath(grid, lower, upper))

    def _bootstrap(self, level: float) -> Resampled:
        figures, status = self._solve([units(self.sample)[0]], replace=True)
        self._usable_sizes(status)
        lower, upper = _tails(figures, self._expanded(level))[:, 0]
        return _counted(Interval(lower, upper, self._spread(figures)[0]), status, status)

    def _spread(self, figures: np.ndarray) -> np.ndarray:
        if self.sample.uptake is None:
            return np.nanstd(figures, axis=1, ddof=1)
        # A ratio's draws have no finite variance, so its spread is read from their quantiles.
        lower, upper = _tails(figures, 0.95)
        return (upper - lower) / (2 * critical_value(0.95))

    def _check_drift(self, drift: np.ndarray, spread: np.ndarray) -> None:
        """Warn if small draws are off centre: they cannot balance what the whole sample can."""
        rounding = 1e-9 * on_host(self.sample.outcomes.abs().amax(0))
        worst = np.max(np.abs(drift) / (spread + rounding + np.finfo(float).tiny))
        median_error = math.sqrt(math.pi / 2 / self.draws)
        if worst > _TOLERATED_DRIFT + 3 * median_error:
            warn(
                f"The subsamples' estimates centre {worst:.1f} of their standard deviations away from the "
                "estimate, a sign of confounding that so few rows cannot balance. The interval may "
                "undercover. Use torchcfd.estimate, which corrects for the imbalance that is left."
            )

    def _usable_sizes(self, status: np.ndarray) -> np.ndarray:
        usable = (status <= _UNCONVERGED).sum(1) >= self.draws / 2
        if not usable.any():
            raise ValueError(
                f"No interval can be formed: {_failures(status)}. Use larger sizes=, or "
                "inference='influence'."
            )
        return usable

    @torch.no_grad()
    def _solve(self, sizes: list[int], *, replace: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the draws' figures (sizes, draws, ...), NaN where failed, and statuses (sizes, draws)."""
        ranks = self.ranks
        figures = self.means.new_zeros(len(sizes), self.draws, *self._figures.shape)
        status = self.sample.group.new_zeros(len(sizes), self.draws)
        # A small draw often has no event, and so no logarithm.
        linearise = self.estimand.is_logged and not replace
        blocks = [
            (index, block, start, min(block_length(size), self.draws - start))
            for index, size in enumerate(sizes)
            for block, start in enumerate(range(0, self.draws, block_length(size)))
        ][ranks.rank :: ranks.size]
        bar = progress("Bootstrap" if replace else "Subsampling", sum(block[-1] for block in blocks), "draw")
        # The draws' troubles are counted and reported once, not batch by batch.
        with ranks.together(), bar, ignoring_doubts():
            for index, block, start, count in blocks:
                for draws in self._batches(sizes[index], block, count, replace):
                    place = index, slice(start, start + len(draws.rows))
                    self._solve_batch(draws, figures[place], status[place], linearise)
                    start += len(draws.rows)
                    bar.update(len(draws.rows))
        # A draw is zero on every rank but one.
        figures = ranks.sum(figures)
        status = ranks.sum(status)
        figures[status > _UNCONVERGED] = torch.nan
        return on_host(figures), on_host(status)

    def _batches(self, size: int, block: int, count: int, replace: bool) -> Iterator[Draws]:
        """Split a block's rows, and its rows of the target, into batches of bounded memory."""
        sample = self.sample
        n = units(sample)[0]
        points = 0 if sample.target is None else len(sample.target.x)

        def tensor(indices: np.ndarray) -> Tensor:
            return torch.as_tensor(indices[:count], device=sample.x.device)

        drawn = tensor(draw_block(n, size, block, self.seed, replace=replace))
        if sample.target_is_sampled:  # at the rate of the rows, so that one factor rescales both errors
            taken = max(1, round(points * size / n))
            length = block_length(size)
            target_rows = tensor(
                draw_block(points, taken, block, self.seed, replace=replace, stream=size, length=length)
            )
        else:
            target_rows = torch.arange(points, device=drawn.device).expand(count, -1)
        size = size if sample.cluster is None else int(sample.cluster.bincount()[drawn].sum(1).max())
        width = sample.x.shape[1] + self.means.shape[:2].numel() * (self.means.shape[2] + 1)
        if self.fixed_weights is None and sample.balancer.kernel is not None:
            width += size
        batch = max(1, _BATCH_NUMBERS // ((size + target_rows.shape[1]) * width))
        for chosen, of_target in zip(drawn.split(batch), target_rows.split(batch), strict=True):
            if sample.cluster is None:
                yield Draws(chosen, of_target)
            else:
                rows, present = members(sample.cluster, chosen)
                yield Draws(rows, of_target, present)

    def _is_complete(self, draws: Draws) -> Tensor:
        """Whether each draw has every group in every stratum, and some of the target there."""
        sample = self.sample
        rows = draws.rows
        counted = draws.mask if self.fixed_weights is None else draws.mask & (self.fixed_weights[rows] > 0)
        present = rows.new_zeros(len(rows), len(sample.cell_names) + 1)
        complete = (present.scatter_add_(1, sample.cells[rows] + 1, counted.long())[:, 1:] > 0).all(1)
        if sample.target is None or len(sample.cell_names) == sample.groups:
            return complete
        strata = sample.stratum[len(sample.x) + draws.target_rows]
        return complete & (present[:, 1 :: sample.groups].zero_().scatter_(1, strata, 1) > 0).all(1)

    def _solve_batch(self, draws: Draws, figures: Tensor, status: Tensor, linearise: bool) -> None:
        """Fill in the figures and the statuses of a batch of draws."""
        complete = self._is_complete(draws)
        status.fill_(_LACKS_GROUP)
        draws = draws.take(complete)
        if not len(draws.rows):
            return
        if self.fixed_weights is None:
            solution = self.sample.solve(draws)
            weights = solution.weights.double()
            converged = solution.converged
        else:
            weights = self.fixed_weights[draws.rows]
            converged = torch.ones_like(draws.rows[:, 0], dtype=torch.bool)
        means = self.estimator.means(population_group_masses(self.sample, weights, draws), draws)
        of_draws = (
            self._figures + self._slopes.times(means - self.means) if linearise else self._figures_at(means)
        )
        is_defined = of_draws.isfinite().flatten(1).all(1)
        figures[complete] = of_draws
        ending = torch.where(is_defined, torch.where(converged, _SOLVED, _UNCONVERGED), _UNDEFINED)
        status[complete] = ending.masked_fill(weights.isnan().any(1), _UNMET)


def _tails(figures: np.ndarray, level: float) -> np.ndarray:
    """Quantiles of the usable draws: (sizes, draws, ...) to (2, sizes, ...)."""
    shares = [(1 - level) / 2, (1 + level) / 2]
    return np.stack(
        [np.quantile(draws[~np.isnan(draws[:, 0, 0, 0])], shares, axis=0) for draws in figures], 1
    )


def least_volatile(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The index, along the first axis, at which the two ends vary least among the neighbouring sizes."""
    if len(lower) == 1:
        return np.zeros(lower.shape[1:], dtype=int)
    windows = [slice(max(0, index - _NEIGHBOURS), index + _NEIGHBOURS + 1) for index in range(len(lower))]
    return np.argmin([lower[near].std(0, ddof=1) + upper[near].std(0, ddof=1) for near in windows], axis=0)


def _failures(status: np.ndarray) -> str:
    lacking = int((status == _LACKS_GROUP).sum())
    undefined = int((status == _UNDEFINED).sum())
    causes = f"{lacking} lacked a group, {undefined} had a zero denominator"
    unmet = int((status == _UNMET).sum())
    causes += f", {unmet} could not meet the moments" * (unmet > 0)
    return f"{lacking + undefined + unmet} of {status.size} draws failed ({causes})"


def _counted(interval: Interval, status: np.ndarray, at_chosen_sizes: np.ndarray) -> Resampled:
    """Count the troubled draws, and warn if they are many, overall or at a size that an interval uses."""
    failed = status > _UNCONVERGED
    unconverged = status == _UNCONVERGED
    share = max(failed.mean(), (at_chosen_sizes > _UNCONVERGED).mean(1).max())
    if share > _TOLERATED_SHARE:
        warn(
            f"{_failures(status)}, up to {math.ceil(100 * share)}% of those behind the interval. They "
            "are left out, so it may be too short. Use subsampling with larger sizes=, or "
            "inference='influence'."
        )
    if unconverged.mean() > _TOLERATED_SHARE:
        warn(
            f"The weights did not converge in {unconverged.sum()} of {status.size} draws, and were "
            "used as they stood. Raise ridge or max_iter; for a parametric method, use "
            "inference='bootstrap'.",
            ConvergenceWarning,
        )
    return Resampled(interval, status.size, int(failed.sum()), int(unconverged.sum()))
