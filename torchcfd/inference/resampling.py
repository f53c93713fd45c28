"""Subsampling and the bootstrap: the weights are solved again on every draw."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.design import Picked
from torchcfd.inference.distributions import student_quantile
from torchcfd.inference.draws import block_length, draw_block, paper_sizes, size_grid, units
from torchcfd.inference.effect import SizePath, Uncertainty
from torchcfd.inference.estimators import Estimator
from torchcfd.outcomes.clusters import members
from torchcfd.support.progress import progress
from torchcfd.support.ranks import Ranks
from torchcfd.support.warnings import BalanceWarning, ConvergenceWarning, warn

LEAST_DRAWS = 20
_BATCH_NUMBERS = 2**23  # in the data and the Gram matrices of one batch of draws: 64 MB
_TOLERATED_SHARE = 0.05
_TOLERATED_DRIFT = 0.35  # of the draws' median from the estimate, in their standard deviations
_NEIGHBOURS = 2
_SOLVED, _UNCONVERGED, _LACKS_GROUP, _UNDEFINED, _UNMET = range(5)
_TRIAL_DRAWS = 40


@dataclass(frozen=True, eq=False)
class Resampler:
    estimator: Estimator
    method: Any  # or the rows' weights, to keep them fixed
    draws: int
    seed: int
    ranks: Ranks
    means: Tensor  # of the whole sample

    def sizes_that_meet_moments(self, sizes: list[int]) -> list[int]:
        """Double the grid while more than a tenth of the draws at its middle cannot, and there is room."""
        half = units(self.estimator.sample)[0] // 2
        trial = replace(self, draws=_TRIAL_DRAWS)
        while 2 * sizes[0] + 2 <= half:
            if (trial._solve([sizes[len(sizes) // 2]], replace=False)[1] == _UNMET).mean() <= 0.1:
                break
            sizes = size_grid(2 * sizes[0], min(2 * sizes[-1], half))[:: 1 + (sizes[0] > 50) * 3]
        return sizes

    def _expanded(self, level: float) -> float:
        """Percentiles of draws of few clusters are too close. Go out as far as Student's quantile would."""
        if self.estimator.sample.cluster is None:
            return level
        n = units(self.estimator.sample)[0]
        reach = float(
            student_quantile((1 + level) / 2, torch.tensor(n - 1.0, dtype=torch.float64, device="cpu"))
        )
        return 2 * NormalDist().cdf(reach * math.sqrt(n / (n - 1))) - 1

    def subsampling(
        self, estimate: np.ndarray, sizes: list[int], level: float, *, reflect: bool, check_drift: bool
    ) -> Uncertainty:
        """Draws are more biased than the sample, so to `reflect` them moves the interval the right way."""
        n = units(self.estimator.sample)[0]
        contrasts = slice(len(self.estimator.sample.contrast))
        effects, status = self._solve(sizes, replace=False)
        usable = self._usable_sizes(status)
        grid = np.array(sizes)[usable]
        effects = effects[usable]
        # The paper's √(m/n) ignores that a draw shares rows with the sample. That matters on larger draws.
        within_paper = sizes[-1] <= min(paper_sizes(n)[-1], 0.3 * n)
        shrink = np.sqrt(grid / (n if within_paper else n - grid))[:, None, None, None]
        lower, upper = estimate + shrink * (_tails(effects, self._expanded(level)) - estimate)
        if reflect:
            lower, upper = 2 * estimate - upper, 2 * estimate - lower
        best = least_volatile(lower, upper)

        def chosen(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, best[None], 0)[0]

        spread = self._spread(effects)
        if check_drift:
            drift = chosen(np.nanmedian(effects, axis=1)) - estimate
            self._check_drift(drift[:, contrasts], chosen(spread)[:, contrasts])
        return Uncertainty(
            chosen(lower),
            chosen(upper),
            chosen(shrink * spread),
            size=grid[best],
            path=SizePath(grid, lower, upper),
            **_report(status, status[usable][np.unique(best[:, contrasts])]),
        )

    def bootstrap(self, level: float) -> Uncertainty:
        effects, status = self._solve([units(self.estimator.sample)[0]], replace=True)
        self._usable_sizes(status)
        lower, upper = _tails(effects, self._expanded(level))[:, 0]
        return Uncertainty(lower, upper, self._spread(effects)[0], **_report(status, status))

    def _spread(self, effects: np.ndarray) -> np.ndarray:
        if not self.estimator.sample.instrumented:
            return np.nanstd(effects, axis=1, ddof=1)
        # A ratio's draws have no finite variance, so its spread is read from their quantiles.
        lower, upper = _tails(effects, 0.95)
        return (upper - lower) / (2 * NormalDist().inv_cdf(0.975))

    def _check_drift(self, drift: np.ndarray, spread: np.ndarray) -> None:
        """Warn if small draws are off centre: they cannot balance what the whole sample can."""
        rounding = on_host(self.estimator.sample.rounding)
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
        sample = self.estimator.sample
        ranks = self.ranks
        effects = sample.values.new_zeros(len(sizes), self.draws, *self.estimator.figures(self.means).shape)
        linear = sample.measure != "difference" and not replace
        status = sample.group.new_zeros(len(sizes), self.draws)
        blocks = [
            (index, block, start, min(block_length(size), self.draws - start))
            for index, size in enumerate(sizes)
            for block, start in enumerate(range(0, self.draws, block_length(size)))
        ][ranks.rank :: ranks.size]
        bar = progress("Bootstrap" if replace else "Subsampling", sum(block[-1] for block in blocks), "draw")
        with ranks.together(), bar, warnings.catch_warnings():
            # The draws' troubles are counted and reported once, not batch by batch.
            warnings.simplefilter("ignore", BalanceWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            for index, block, start, count in blocks:
                for picked in self._batches(sizes[index], block, count, replace):
                    place = index, slice(start, start + len(picked.rows))
                    self._solve_batch(picked, effects[place], status[place], linear)
                    start += len(picked.rows)
                    bar.update(len(picked.rows))
        effects, status = ranks.sum(effects), ranks.sum(status)  # a draw is zero on every rank but one
        effects[status > _UNCONVERGED] = torch.nan
        return on_host(effects), on_host(status)

    def _batches(self, size: int, block: int, count: int, replace: bool) -> Iterator[Picked]:
        """Split a block's rows, and its rows of the target, into batches of bounded memory."""
        sample = self.estimator.sample
        n = units(sample)[0]
        points = 0 if sample.target is None else len(sample.target)

        def tensor(indices: np.ndarray) -> Tensor:
            return torch.as_tensor(indices[:count], device=sample.x.device)

        rows = tensor(draw_block(n, size, block, self.seed, replace=replace))
        if sample.target_is_sampled:  # at the rate of the rows, so that one factor rescales both errors
            taken = max(1, round(points * size / n))
            length = block_length(size)
            drawn = draw_block(points, taken, block, self.seed, replace=replace, stream=size, length=length)
            target_rows = tensor(drawn)
        else:
            target_rows = torch.arange(points, device=rows.device).expand(count, -1)
        size = size if sample.cluster is None else int(sample.cluster.bincount()[rows].sum(1).max())
        width = sample.x.shape[1] + sample.populations.shape[1] * sample.groups * (sample.values.shape[1] + 1)
        width += size if hasattr(self.method, "kernel") else 0
        batch = max(1, _BATCH_NUMBERS // ((size + target_rows.shape[1]) * width))
        for own, theirs in zip(rows.split(batch), target_rows.split(batch), strict=True):
            own, present = (own, None) if sample.cluster is None else members(sample.cluster, own)
            yield Picked(own, theirs, present)

    def _is_complete(self, picked: Picked) -> Tensor:
        """Whether each draw has every group in every stratum, and some of the target there."""
        sample = self.estimator.sample
        rows = picked.rows
        counted = picked.mask & (self.method[rows] > 0 if isinstance(self.method, Tensor) else True)
        present = rows.new_zeros(len(rows), len(sample.cell_names) + 1)
        complete = (present.scatter_add_(1, sample.cells[rows] + 1, counted.long())[:, 1:] > 0).all(1)
        if sample.target is None or len(sample.cell_names) == sample.groups:
            return complete
        strata = sample.stratum[len(sample.x) + picked.target_rows]
        return complete & (present[:, 1 :: sample.groups].zero_().scatter_(1, strata, 1) > 0).all(1)

    def _solve_batch(self, picked: Picked, figures: Tensor, status: Tensor, linear: bool) -> None:
        """Fill in the figures and the statuses of a batch of draws."""
        estimator = self.estimator
        complete = self._is_complete(picked)
        status.fill_(_LACKS_GROUP)
        if not len((picked := picked.take(complete)).rows):
            return
        if isinstance(self.method, Tensor):
            weights = self.method[picked.rows]
            converged = torch.ones_like(picked.rows[:, 0], dtype=torch.bool)
        else:
            solution = estimator.sample.solve(self.method, picked)
            weights = solution.weights.double()
            converged = solution.converged
        means = estimator.means(weights, picked)
        if linear:  # a small draw often has no event, and so no logarithm
            found = estimator.figures(self.means) + estimator.figures.slopes(self.means).times(
                means - self.means
            )
        else:
            found = estimator.figures(means)
        defined = found.isfinite().flatten(1).all(1)
        figures[complete] = found
        ending = torch.where(defined, torch.where(converged, _SOLVED, _UNCONVERGED), _UNDEFINED)
        status[complete] = ending.masked_fill(weights.isnan().any(1), _UNMET)


def _tails(effects: np.ndarray, level: float) -> np.ndarray:
    """Quantiles of the usable draws: (sizes, draws, ...) to (2, sizes, ...)."""
    shares = [(1 - level) / 2, (1 + level) / 2]
    return np.stack(
        [np.quantile(draws[~np.isnan(draws[:, 0, 0, 0])], shares, axis=0) for draws in effects], 1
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


def _report(status: np.ndarray, at_chosen_sizes: np.ndarray) -> dict[str, Any]:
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
    counts = {"failed_draws": int(failed.sum()), "unconverged_draws": int(unconverged.sum())}
    return {"draws": status.size, **counts}
