"""Whether scores that claim to say who benefits can be believed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcfd.benefit.ranking import SHARES, Figures, Ranking
from torchcfd.benefit.terms import Contrast
from torchcfd.reports.plots import COLOURS, GREY
from torchcfd.results.effect import Effect
from torchcfd.results.heterogeneity import compare_levels
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid, Report, new_axes, optional
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import count, figure_format

UNSCORED = -1
_LEAST_IN_GROUP = 10


class Priorities(NamedTuple):
    """Scores are compared only inside a fold, since each fold's come from a fit of their own."""

    scores: np.ndarray  # (P,)
    fold: np.ndarray  # (P,), or UNSCORED
    source: str  # a sentence for the report


@storable("validation")
@dataclass(frozen=True, eq=False, repr=False)
class Validation(Stored, Report):
    """How well some scores say who benefits, from `Estimate.validate`. Print it for a short report.

    If the scores say nothing, the slope, the RATE and the Qini coefficient are zero. Each one's `p_value`
    tests that.

    Attributes
    ----------
    calibration : Effect
        The slope of the effect in the score. It is one if the scores are the effects, and below one if they
        vary too much.
    groups : Effect
        The effect in each quantile group of the scores, the lowest first. Its `heterogeneity` tests that
        those are equal. Rows of one score stay together, so there may be fewer groups than were asked for.
    predicted : ndarray
        The mean score in each of those groups.
    rate : Effect
        The rank-weighted average treatment effect (AUTOC): how far the effect among the top share q exceeds
        the average effect, averaged over q. It suits a benefit that a few rows have.
    qini_curve : Effect
        That excess times q, at each of its `levels` q. It is the gain for each row of the population from
        treating the top share, and not a random one.
    qini : Effect
        The Qini coefficient, which is the area under that curve. It suits a benefit that varies smoothly.
    doubts : tuple of str

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> age, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> data = {"age": age, "t": np.arange(200) % 2, "y": np.arange(200) % 2 * age + noise / 5}
    >>> found = torchcfd.estimate(data, "t", "y", "age").validate("age")
    >>> round(found.calibration.estimate), found.rate.p_value < 0.001
    (1, True)
    """

    calibration: Effect
    groups: Effect
    predicted: np.ndarray
    rate: Effect
    qini: Effect
    qini_curve: Effect
    doubts: tuple[str, ...]
    _source: str
    _scored: int

    def plot(self, axes: Any = None) -> Any:
        """Draw the groups' effects and the Qini curve on a pair of axes, and return the pair."""
        if axes is None:
            axes = optional("matplotlib.pyplot").subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
        if np.shape(axes) != (2,):
            raise TypeError("axes must be a pair of matplotlib Axes, as from subplots(1, 2).")
        left, right = map(new_axes, axes)
        percent = f"{100 * self.rate.level:g}%"
        left.vlines(self.groups.levels, *self.groups.interval, color=COLOURS[0])
        left.plot(
            self.groups.levels, self.groups.estimate, "o", color=COLOURS[0], label=f"estimated, {percent}"
        )
        left.plot(self.groups.levels, self.predicted, "x", color=COLOURS[1], label="mean score")
        left.set_xticks(self.groups.levels)
        left.set_xlabel("Quantile group of the score")
        left.set_ylabel(f"Effect on {self.rate.outcomes[0]}", parse_math=False)

        curve = self.qini_curve
        shares = [0, *curve.levels, 1]
        right.fill_between(
            shares,
            *(np.pad(end, 1) for end in curve.band),
            color=COLOURS[0],
            alpha=0.15,
            linewidth=0,
            label=f"{percent} band",
        )
        right.plot(shares, np.pad(curve.estimate, 1), color=COLOURS[0], label="Qini curve")
        right.axhline(0, color=GREY, linewidth=1)
        right.set_xlabel("Share treated, from the highest score")
        right.set_ylabel("Gain over a random choice")
        for each in left, right:
            each.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
        return left, right

    def _verdict(self) -> str:
        lower, upper = self.calibration.interval
        if lower > 0:
            return "Rows with higher scores do have larger effects, by the calibration slope."
        if upper < 0:
            return "Rows with higher scores have smaller effects, by the calibration slope."
        return (
            "The calibration slope does not show that these scores say who benefits. The effect may be "
            "constant, or the rows too few to tell."
        )

    def _blocks(self) -> list[str | Grid]:
        ends = [f"{100 * self.rate.level:g}% {end}" for end in ("lower", "upper")]
        tests = [["", "estimate", "std error", *ends, "p"]]
        for name, effect in (
            ("calibration slope", self.calibration),
            ("RATE", self.rate),
            ("Qini coefficient", self.qini),
        ):
            figures = effect.estimate, effect.std_error, *effect.interval
            style = figure_format(effect.std_error, 3)
            tests.append([name, *(format(each, style) for each in figures), f"{effect.p_value:.2g}"])
        groups = [["group", "mean score", "effect", *ends]]
        style = figure_format(float(np.median(self.groups.std_error)), 3)
        for level, *of_group in zip(
            self.groups.levels, self.predicted, self.groups.estimate, *self.groups.interval, strict=True
        ):
            groups.append([str(level), *(format(each, style) for each in of_group)])
        title = (
            f"Who benefits: scores for the effect on {self.rate.outcomes[0]}, {self.rate.contrasts[0]}\n"
            f"Judged on {count(self._scored, 'row')}. {self._source}"
        )
        findings = "\n".join([self._verdict(), *self.groups._remarks()])
        return [title, Grid(tests), Grid(groups), findings, "\n".join(doubt_lines(self.doubts))]


class _Folds:
    """The scored points, fold by fold. A figure is the mean of the folds', by their masses."""

    def __init__(self, contrast: Contrast, priorities: Priorities) -> None:
        is_scored = priorities.fold != UNSCORED
        total = contrast.masses[is_scored].sum()
        self.masses = contrast.masses * is_scored / total
        self.terms = contrast.differences * is_scored / total
        self.scores = np.where(is_scored, priorities.scores, 0.0)
        self.members = [priorities.fold == fold for fold in np.unique(priorities.fold[self.masses > 0])]
        self.rankings = [
            Ranking(
                self.scores[rows],
                *(each[rows] / self.masses[rows].sum() for each in (self.masses, self.terms)),
            )
            for rows in self.members
        ]
        if all(np.ptp(self.scores[rows & (self.masses > 0)]) == 0 for rows in self.members):
            raise ValueError("The scores are the same for all rows, so they cannot say who benefits.")

    def averaged(self, function: Callable[[Ranking], Figures]) -> Figures:
        by_fold = [function(ranking) for ranking in self.rankings]
        shares = np.array([self.masses[rows].sum() for rows in self.members])
        influence = np.zeros((len(self.masses), len(by_fold[0].estimate)))
        for rows, share, figures in zip(self.members, shares, by_fold, strict=True):
            influence[rows] = share * figures.influence
        return Figures(shares @ [figures.estimate for figures in by_fold], influence)

    def calibration(self) -> Figures:
        centred = np.zeros(len(self.scores))
        terms = np.zeros(len(self.scores))
        for rows, ranking in zip(self.members, self.rankings, strict=True):
            centred[rows] = self.scores[rows] - ranking.masses @ self.scores[rows]
            terms[rows] = ranking.terms * self.masses[rows].sum()
        loadings = centred / (self.masses @ np.square(centred))
        slope = loadings @ terms
        return Figures(np.array([slope]), (loadings * (terms - self.masses * slope * centred))[:, None])

    def groups(self, groups: int) -> tuple[Figures, np.ndarray]:
        """Also return each group's mean score."""
        group = np.full(len(self.scores), UNSCORED)
        for rows, ranking in zip(self.members, self.rankings, strict=True):
            group[rows] = ((1 - ranking.middle) * groups).astype(int).clip(0, groups - 1)
        member = group[:, None] == np.unique(group[self.masses > 0])
        loadings = member / (self.masses @ member)
        effects = self.terms @ loadings
        influence = loadings * (self.terms[:, None] - self.masses[:, None] * effects)
        return Figures(effects, influence), self.masses * self.scores @ loadings


def validation(contrast: Contrast, priorities: Priorities, groups: int) -> Validation:
    folds = _Folds(contrast, priorities)
    if np.count_nonzero(folds.masses) < _LEAST_IN_GROUP * groups:
        raise ValueError(
            f"{count(np.count_nonzero(folds.masses), 'scored row')} are too few for {groups} groups, which "
            f"need {_LEAST_IN_GROUP} each. Lower groups=."
        )

    def effect(figures: Figures, name: str, **further: Any) -> Effect:
        return contrast.effect(contrast.summary(*figures), name, name, **further)

    of_groups, predicted = folds.groups(groups)
    by_group = contrast.summary(*of_groups)
    test = compare_levels(by_group.estimate, by_group.covariance, by_group.degrees_of_freedom.min(), ())
    comments = () if test is None else (f"Test that the groups have one effect: p = {test.p_value:.2g}.",)
    levels = tuple(range(1, len(predicted) + 1))
    return Validation(
        calibration=effect(folds.calibration(), "Calibration slope"),
        groups=effect(
            of_groups,
            "Effect by quantile of the score",
            by="group",
            levels=levels,
            heterogeneity=test,
            _comments=comments,
        ),
        predicted=predicted,
        rate=effect(folds.averaged(lambda ranking: ranking.average(-1)), "RATE"),
        qini=effect(folds.averaged(lambda ranking: ranking.average(0)), "Qini coefficient"),
        qini_curve=effect(
            folds.averaged(Ranking.curve), "Qini curve", by="share", levels=tuple(SHARES.tolist())
        ),
        doubts=contrast.doubts,
        _source=priorities.source,
        _scored=int((priorities.fold != UNSCORED).sum()),
    )
