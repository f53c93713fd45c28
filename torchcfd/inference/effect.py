"""The result of an analysis, and how it is shown."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.support.display import Grid, Report, data_frame, new_axes
from torchcfd.support.words import choose, figure_format


@dataclass(frozen=True, eq=False)
class SizePath:
    """The subsampling interval at every size of the grid."""

    sizes: np.ndarray  # (S,)
    lower: np.ndarray  # (S, contrasts, outcomes)
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """What a kind of interval returns. The arrays are (contrasts, outcomes)."""

    lower: np.ndarray
    upper: np.ndarray
    std_error: np.ndarray
    size: np.ndarray | None = None
    path: SizePath | None = None
    draws: int = 0
    failed_draws: int = 0
    unconverged_draws: int = 0


@dataclass(frozen=True, eq=False, repr=False)
class Effect(Report):
    """Estimated effects with their intervals.

    With one outcome and two groups every figure is a plain number. Otherwise it is a NumPy array of
    shape (outcomes,), (contrasts,) or, with several of both, (contrasts, outcomes).

    Attributes
    ----------
    estimate : float or ndarray
    interval : tuple or None
        The lower and the upper end. None, like `std_error`, if no interval was asked for.
    std_error : float, ndarray or None
    tensor : Tensor
        The estimate as a float64 tensor of the same shape, with gradients if the inputs have them.
    estimand : str
        Such as "ATE", "ATT" or "LATE".
    outcomes, contrasts : tuple of str
        The names along the arrays' dimensions.
    inference : str or None
    level : float
    outcome_model : str or None
        The name of the model that augments the weights.
    first_stage : float, ndarray or None
        With an instrument, its effect on the treatment, for each contrast.
    subsample_size : int, ndarray or None
        The size that subsampling chose.
    path : SizePath or None
        Subsampling's grid as `sizes`, with the ends `lower` and `upper`, (sizes, contrasts, outcomes).
    draws, failed_draws, unconverged_draws : int
        Failed draws lacked a group or had a zero denominator, and were left out. Unconverged ones were used.
    seed : int or None
        Repeats this result, also when none was given. None if nothing was random.
    bias : float, ndarray or None
        How far the imbalance that is left shifts the estimate, by a Gaussian process of the outcome. The
        subsampling and the influence interval allow for it. None if it was not measured.

    Examples
    --------
    >>> from torchcfd.inference import estimate_effect, simulate
    >>> data = simulate(400, seed=0)
    >>> effect = estimate_effect(data.x, data.z, data.y, treatment=data.treatment, inference="influence")
    >>> list(effect.to_dict())
    ['outcome', 'contrast', 'estimate', 'std_error', 'lower', 'upper', 'first_stage']
    """

    estimate: Any
    interval: Any
    std_error: Any
    tensor: Tensor
    estimand: str
    outcomes: tuple[str, ...]
    contrasts: tuple[str, ...]
    inference: str | None
    level: float
    outcome_model: str | None = None
    first_stage: Any = None
    subsample_size: Any = None
    path: SizePath | None = None
    draws: int = 0
    failed_draws: int = 0
    unconverged_draws: int = 0
    seed: int | None = None
    bias: Any = None
    _gap = "\n"

    def to_dict(self) -> dict[str, list]:
        """Return the table as a dict of columns, with a row for each contrast and outcome."""
        columns = {
            "outcome": np.tile(self.outcomes, len(self.contrasts)),
            "contrast": np.repeat(self.contrasts, len(self.outcomes)),
            "estimate": self.estimate,
        }
        if self.interval is not None:
            columns |= {"std_error": self.std_error, "lower": self.interval[0], "upper": self.interval[1]}
        if self.first_stage is not None:
            columns["first_stage"] = np.repeat(self.first_stage, len(self.outcomes))
        if self.subsample_size is not None:
            columns["subsample_size"] = self.subsample_size
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_frame(self, library: str = "pandas") -> Any:
        """Return the table of :meth:`to_dict` as a "pandas" or a "polars" data frame."""
        return data_frame(self.to_dict(), library)

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Plot the ends of the subsampling interval against the subsample size, and return the axes.

        Ends that are level around the chosen size mean that the choice matters little. `outcome` and
        `contrast` name the effect to show, by default the first.
        """
        if self.path is None:
            raise ValueError(
                "The plot shows the interval against the subsample size, so it needs "
                f"inference='subsampling' or 'paper'; this effect has inference={self.inference!r}."
            )
        outcome = self.outcomes[0] if outcome is None else outcome
        contrast = self.contrasts[0] if contrast is None else contrast
        choose("outcome", outcome, self.outcomes)
        choose("contrast", contrast, self.contrasts)
        row, column = self.contrasts.index(contrast), self.outcomes.index(outcome)
        estimate, size = (
            np.ravel(figures)[row * len(self.outcomes) + column]
            for figures in (self.estimate, self.subsample_size)
        )
        ax, sizes = new_axes(ax), self.path.sizes
        lower, upper = self.path.lower[:, row, column], self.path.upper[:, row, column]
        ax.fill_between(sizes, lower, upper, color="C0", alpha=0.12, linewidth=0)
        ax.plot(sizes, lower, ".-", color="C0", label=f"{100 * self.level:g}% interval")
        ax.plot(sizes, upper, ".-", color="C0")
        ax.axhline(estimate, color="black", linewidth=1, label="estimate")
        ax.axvline(size, color="C1", linestyle="--", label=f"chosen size, {size}")
        ax.set_xlabel("Subsample size")
        ax.set_ylabel(f"{self.estimand}: {outcome}, {contrast}", parse_math=False)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
        return ax

    def _title(self) -> str:
        augmented = f", augmented by {self.outcome_model}" if self.outcome_model else ""
        if self.inference is None:
            return self.estimand + augmented
        kind = "subsampling" if self.inference == "paper" else self.inference
        form = ", in the paper's form" if self.inference == "paper" else ""
        plural = "s" if np.size(self.estimate) > 1 else ""
        return f"{self.estimand}{augmented}, with {100 * self.level:g}% {kind} interval{plural}{form}"

    def _cells(self) -> list[list[str]]:
        """The header and the rows. A row's figures have the decimals that its uncertainty calls for."""
        table = self.to_dict()
        cells = [[name.replace("_", " ") for name in table]]
        for values in zip(*table.values(), strict=True):
            row = dict(zip(table, values, strict=True))
            figure = figure_format(row.get("std_error") or abs(row["estimate"]) / 10, 0)
            formats = {"outcome": "", "contrast": "", "first_stage": ".3g", "subsample_size": "d"}
            cells.append([format(value, formats.get(name, figure)) for name, value in row.items()])
        return cells

    def _notes(self) -> list[str]:
        if not self.draws:
            return []
        ends = [] if self.path is None else sorted({self.path.sizes[0], self.path.sizes[-1]})
        sizes = f" of {' to '.join(map(str, ends))} rows" if ends else ""
        unconverged = f", {self.unconverged_draws:,} did not converge" if self.unconverged_draws else ""
        return [f"{self.draws:,} draws{sizes}, {self.failed_draws:,} failed{unconverged}; seed {self.seed}."]

    def _blocks(self) -> list[str | Grid]:
        return [self._title(), Grid(self._cells(), left=2), *self._notes()]
