"""The result of an analysis, and how it is shown."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.results import drawing
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.result import Confounding, Result, doubt_lines
from torchcfd.results.sensitivity import Sensitivity
from torchcfd.support.display import Grid, data_frame
from torchcfd.support.records import storable
from torchcfd.support.words import figure_format, place_of


@storable("size path")
@dataclass(frozen=True, eq=False)
class SizePath:
    """The subsampling interval at every size of the grid."""

    sizes: np.ndarray
    lower: np.ndarray  # (sizes, contrasts, outcomes)
    upper: np.ndarray


@storable("effect")
@dataclass(frozen=True, eq=False, repr=False)
class Effect(Result):
    """Estimated effects with their intervals.

    With one outcome and two groups every figure is a plain number. Otherwise it is a NumPy array of
    shape (outcomes,), (contrasts,) or, with several of both, (contrasts, outcomes). With `by`, a first
    dimension runs over the `levels`. It keeps the rows that `sensitivity` needs, so a pickle of it holds
    data.

    Attributes
    ----------
    estimate : float or ndarray
    interval : tuple or None
        The lower and the upper end. None, like `std_error`, if no interval was asked for.
    band : tuple or None
        Ends that hold for all of several estimates at once. With a single estimate it is the `interval`.
    p_value : float, ndarray or None
        Two-sided, for no effect: a difference of zero, or a ratio of one. It agrees with the `interval`.
    influence : ndarray or None
        Each row's term in the error of the estimate.
    doubts : tuple of str
        The warnings about this result, with those about the weights behind it.
    std_error : float, ndarray or None
        For a ratio or an odds ratio, that of its logarithm. So is `bias`.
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
    model_shares : dict of str to float
        From `estimate`, each outcome model's share in the predictions.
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
    measure : str
    means, mean_intervals : dict
        For each group's label, its weighted mean, and the lower and upper end of that mean's interval. For a
        ratio with an instrument, they are the compliers' means under each label of the treatment.
    by : str or None
    levels : tuple
        The values of `by`, in sorted order.
    overall : Effect or None
        With `by`, the effect on all the levels, each by its share of the target.
    heterogeneity : named tuple or None
        Wald's test that all levels have the same effect: its `statistic`, `degrees_of_freedom` and `p_value`.
    clusters : int or None
        With two-way clusters, the smaller of the two counts.
    lost : int
        The number of rows whose outcome is missing.
    degrees_of_freedom : float, ndarray or None
        Of the standard error, where the interval allows for them.
    imputations : int
    missing_information : float, ndarray or None
        From `pool`: the number of tables, and the share of the information that the missing values cost.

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
    measure: str = "difference"
    means: Any = None
    mean_intervals: Any = None
    by: str | None = None
    levels: tuple[Any, ...] = ()
    overall: "Effect | None" = None
    heterogeneity: Heterogeneity | None = None
    clusters: int | None = None
    lost: int = 0
    degrees_of_freedom: Any = None
    imputations: int = 0
    missing_information: Any = None
    band: Any = None
    p_value: Any = None
    doubts: tuple[str, ...] = ()
    _mean_errors: Any = None  # for each of the means
    _mean_range: tuple[Any, Any] = (-np.inf, np.inf)
    _heading: str = ""  # of a summary of another result's scores, such as a projection
    _comments: tuple[str, ...] = ()  # on such a summary

    _gap = "\n"
    _alike = ("estimand", "measure", "outcomes", "contrasts", "by", "levels", "level", "inference")

    def _lines(self) -> list[dict[str, Any]]:
        shape = max(len(self.levels), 1), len(self.contrasts), len(self.outcomes)
        figures = {"estimate": self.estimate}
        if self.interval is not None:
            figures |= {"std_error": self.std_error, "lower": self.interval[0], "upper": self.interval[1]}
        if self.first_stage is not None:
            figures["first_stage"] = np.repeat(self.first_stage, len(self.outcomes))
        if self.subsample_size is not None:
            figures["subsample_size"] = self.subsample_size
        lines = [
            ({"level": self.levels[s]} if self.levels else {})
            | {"outcome": self.outcomes[k], "contrast": self.contrasts[c]}
            | {name: np.reshape(each, shape)[s, c, k].item() for name, each in figures.items()}
            for s, c, k in np.ndindex(shape)
        ]
        return (
            lines
            if self.overall is None
            else lines + [{"level": "overall"} | row for row in self.overall._lines()]
        )

    def to_dict(self) -> dict[str, list]:
        """Return the table as a dict of columns, with a row for each contrast and outcome.

        With `by`, there are such rows for each level and then for the overall effect, and levels are text.
        """
        lines = self._lines()
        return {
            name: [str(row[name]) if name == "level" else row[name] for row in lines] for name in lines[0]
        }

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a "pandas" or a "polars" data frame.

        With `escape`, "latex" or "markdown", its text is ready for ``to_latex()`` or ``to_markdown()``.
        """
        return data_frame(self.to_dict(), library, escape)

    def _place(self, outcome: str | None, contrast: str | None) -> tuple[int, int]:
        return place_of("contrast", contrast, self.contrasts), place_of("outcome", outcome, self.outcomes)

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Draw a forest plot of the levels or of a pooled effect, and return the axes.

        Otherwise plot the ends of the subsampling interval against the subsample size: ends that are level
        around the chosen size mean that the choice matters little. `outcome` and `contrast` name the effect
        to show, by default the first.
        """
        row, column = self._place(outcome, contrast)
        if self.levels or self.imputations:
            return drawing.forest(self, self.outcomes[column], contrast, ax)
        if self.path is None:
            raise ValueError(
                "The plot shows the interval against the subsample size, so it needs "
                f"inference='subsampling' or 'paper'; this effect has inference={self.inference!r}."
            )
        return drawing.size_path(self, row, column, ax)

    def sensitivity(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        *,
        benchmarks: Any = None,
        null: float | None = None,
        outcome: str | None = None,
        contrast: str | None = None,
        stratum: Any = None,
        multiples: Any = 1,
    ) -> Sensitivity:
        """Ask how strong an unmeasured confounder would have to be to explain the effect away.

        Parameters
        ----------
        outcome_share, treatment_share : float
            The strength of a confounder to give bounds for. `Sensitivity` defines them.
        benchmarks : covariate name or list of them, optional
            Observed covariates whose strength to compare with; an inner list is taken together. By default
            the three strongest.
        null : float, optional
            The value that would explain it away: by default zero, and one for a ratio.
        outcome, contrast : str, optional
            Which of several effects; by default the first.
        stratum : label, optional
            One of the `levels`. By default the overall effect.
        multiples : number or sequence of them
            How many times as strong as each benchmark the confounder is, such as ``[1, 2, 3]``.

        Returns
        -------
        Sensitivity
        """
        row, column = self._place(outcome, contrast)
        confounding = Confounding(outcome_share, treatment_share, benchmarks, null, multiples)
        title = f"{self._subject} on {self.outcomes[column]}, {self.contrasts[row]}"
        return self._sensitivity(confounding, stratum, row, column, title)

    def _why_no_sensitivity(self) -> str:
        if self._heading or self._comments:
            return "for a summary of the scores, since the bounds are for a difference of two means."
        if self.means is None and self._influences and not self.imputations:
            return "for an average over several comparisons, since each has weights of its own."
        if self.first_stage is None and self._influences and not self.imputations:
            return "for an estimand with more than one response, since the bounds are for the mean of one."
        if self.first_stage is None:
            return super()._why_no_sensitivity()
        return (
            "with an instrument, since the bounds are for a difference in means and a LATE is a ratio of "
            "two. Run the analysis on the intention-to-treat effect, which is zero just when the LATE is: "
            "give the instrument as the treatment."
        )

    def _effects(self) -> tuple[Any, ...]:
        return self.estimate, *(self.interval or ())

    def _for_pooling(self) -> "Effect":
        of_one_table = {
            "subsample_size",
            "path",
            "draws",
            "failed_draws",
            "unconverged_draws",
            "seed",
            "bias",
        }
        of_one_table |= {"means", "mean_intervals", "_mean_errors"}
        return Effect(
            **{
                each.name: getattr(self, each.name)
                for each in fields(Effect)
                if each.name not in of_one_table
            }
        )

    @property
    def _subject(self) -> str:
        return self.estimand + self._measure_title()

    def _title(self) -> str:
        title = self._heading or self._subject + (f" by {self.by}" if self.by else "")
        title += f", augmented by {self.outcome_model}" if self.outcome_model else ""
        if self.inference is None:
            return title
        kind = "subsampling " if self.inference == "paper" else f"{self.inference} "
        form = ", in the paper's form" if self.inference == "paper" else ""
        if self.imputations:
            title = f"{title}, pooled over {self.imputations} imputations"
            kind = ""
            form = ""
        plural = "s" if np.size(self.estimate) > 1 else ""
        return f"{title}, with {100 * self.level:g}% {kind}interval{plural}{form}"

    def _grid(self, ends: str = "") -> Grid:
        """A row's figures have the decimals that its uncertainty calls for."""
        lines = self._lines()
        logged = self.measure != "difference"
        headings = {"level": str(self.by), "lower": f"{ends}lower", "upper": f"{ends}upper"}
        headings |= {"std_error": "std error of log"} if logged else {}
        cells = [[headings.get(name, name.replace("_", " ")) for name in lines[0]]]
        for row in lines:
            error = row.get("std_error", 0) * (row["estimate"] if logged else 1)
            formats = {"first_stage": ".3g", "subsample_size": "d"} | ({"std_error": ".3f"} if logged else {})
            figure = figure_format(error or abs(row["estimate"]) / 10, 0)
            words = "level", "outcome", "contrast"
            cells.append(
                [
                    str(value) if name in words else format(value, formats.get(name, figure))
                    for name, value in row.items()
                ]
            )
        return Grid(cells, left=2 + bool(self.levels))

    def _means_grid(self) -> list[Grid]:
        """A ratio says little without the means behind it."""
        whole = self.overall or self
        if self.measure == "difference" or whole.means is None:
            return []
        rows = [
            [
                "outcome",
                "group" if self.first_stage is None else "compliers",
                "overall mean" if self.levels else "mean",
                *("lower", "upper") * bool(whole.mean_intervals),
            ]
        ]
        for k, name in enumerate(self.outcomes):
            for label, mean in whole.means.items():
                figures = mean, *(whole.mean_intervals[label] if whole.mean_intervals else ())
                rows.append([name, str(label), *(f"{np.ravel(each)[k]:,.4g}" for each in figures)])
        return [Grid(rows, left=2)]

    def _remarks(self) -> list[str]:
        remarks = list(self._comments)
        if self.heterogeneity is not None and self.overall is not None:
            values = ", ".join(f"{each:.2g}" for each in np.ravel(self.heterogeneity.p_value))
            remarks.append(f"Test that the levels of {self.by} have one effect: p = {values}.")
        if self.clusters is not None and self.inference is not None:
            remarks.append(f"The interval allows for {self._cluster_words()}.")
        return remarks + super()._remarks()

    def _notes(self) -> list[str]:
        if not self.draws:
            return []
        path = (self.overall or self).path
        ends = [] if path is None else sorted({path.sizes[0], path.sizes[-1]})
        sizes = f" of {' to '.join(map(str, ends))} {'clusters' if self.clusters else 'rows'}" if ends else ""
        unconverged = f", {self.unconverged_draws:,} did not converge" if self.unconverged_draws else ""
        return [f"{self.draws:,} draws{sizes}, {self.failed_draws:,} failed{unconverged}; seed {self.seed}."]

    def _blocks(self) -> list[str | Grid]:
        doubts = doubt_lines(self.doubts) if self.doubts else []
        return [self._title(), self._grid(), *self._means_grid(), *self._remarks(), *self._notes(), *doubts]
