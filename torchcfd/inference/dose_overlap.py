"""Overlap (positivity) for a dose: whether the covariates determine it, for all rows or for many.

Weights and correlations miss this unless the function is simple. So the dose is predicted out of sample, by
a factor's levels, by ridge regressions, and by nearest neighbours in a few columns. Where those find a strong
pattern that is not linear, a Gaussian process and boosted trees follow it up. The doses are cut to the
range that a curve shows, so that a long tail does not decide.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchcfd.checks.variables import DETERMINED, Variable, hidden_clusters, is_constant_within
from torchcfd.outcomes.learners import boosting
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.task import Task
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.support.warnings import warn
from torchcfd.support.words import listing

# With this share of the variance left, the curve's ends are six residual standard deviations from the dose
# that a typical row would get.
_UNEXPLAINED = 0.1
_TELLING_ROWS = 30  # where fewer carry the variance, a search finds good fits by chance, and must do better
_PROMISING = 0.7  # of the linear model's error. A pattern that leaves less is followed up.
_SET_BY_CLUSTER = 0.25  # of the dose's variance, at most, lies inside clusters that were assigned whole
_FIXED_SHARE = 0.2  # of the rows, in levels that have one dose each, from which that is a doubt
_LEAST_ROWS = 20
_MOST_ROWS = 2000
_NEIGHBOUR_ROWS = 600
_MOST_COLUMNS = 500
_MOST_LEVELS = 60  # of a factor that gets indicators
_BENT_COLUMNS = 10
_BEAM = 3
_PENALTIES = np.array([1e-4, 1e-2, 1.0, 30.0])
_FOLDS = 5
_ADVICE = (
    "Such rows never get other doses, so the curve is an extrapolation, and its intervals do not allow for "
    "that. Keep to rows among which the dose varies for other reasons."
)


class _Prediction(NamedTuple):
    unexplained: float  # the share of the dose's variance
    names: list[str]  # of the covariates that it rests on


def _shares_below(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Mid-ranks among the reference's values, strictly between zero and one."""
    ordered = np.sort(reference)
    ranks = np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")
    return ranks.clip(1, 2 * len(ordered) - 1) / (2 * len(ordered))


def _normal_scores(dose: np.ndarray) -> np.ndarray:
    return _standardised(torch.special.ndtri(torch.from_numpy(_shares_below(dose, dose))).numpy())


def _clipped(dose: np.ndarray) -> np.ndarray:
    low, high = np.quantile(dose, [0.025, 0.975])
    return _standardised(dose.clip(low, high) if low < high else dose)


def _standardised(values: np.ndarray) -> np.ndarray:
    values = values - values.mean(0)
    values = values / np.abs(values).max(0).clip(min=1e-300)
    return values / values.std(0).clip(min=1e-300)


def _as_levels(variable: Variable) -> np.ndarray | None:
    """The codes of a factor, of a number with few values, or of whole numbers that may stand for a factor."""
    distinct, codes = np.unique(variable.values, return_inverse=True)
    is_code = not (distinct % 1).any() and np.ptp(distinct) < 1.25 * len(distinct)
    return codes if variable.levels or len(distinct) <= 10 or is_code else None


def _unexplained_within(clipped: np.ndarray, codes: np.ndarray) -> float:
    sizes = np.bincount(codes)
    freedom = len(codes) - np.count_nonzero(sizes)
    residuals = clipped - (np.bincount(codes, clipped) / sizes.clip(min=1))[codes]
    return (
        float(residuals @ residuals / freedom) if freedom >= max(_LEAST_ROWS / 2, len(codes) * 0.4) else 1.0
    )


def _fixed_levels(variable: Variable, codes: np.ndarray, dose: np.ndarray) -> str | None:
    """Describe the levels whose rows all have one dose, if chance would not have made so many agree."""
    sizes = np.bincount(codes)
    _, of_dose, counts = np.unique(dose, return_inverse=True, return_counts=True)
    first = np.unique(codes, return_index=True)[1]
    evidence = -(sizes - 1) * np.log(counts[of_dose[first]] / len(dose))
    is_fixed = is_constant_within(dose, codes) & (sizes >= 5) & (evidence > 6 + np.log(len(sizes)))
    if (share := sizes[is_fixed].sum() / len(dose)) < _FIXED_SHARE:
        return None
    values = variable.values[first[is_fixed]].tolist()
    names = [(*variable.levels, "missing")[int(v)] if variable.levels else variable.show(v) for v in values]
    return f"where {variable.name} is {listing(names, 4, str)}, which is {share:.0%} of the rows"


class _Search:
    """Predicts the dose of some rows, none of which is a copy of another or shares its cluster."""

    def __init__(self, variables: list[Variable], dose: np.ndarray) -> None:
        self.dose = dose
        self.clipped = _clipped(dose)
        telling = np.square(self.clipped).sum() ** 2 / np.power(self.clipped, 4).sum()
        self.enough = _UNEXPLAINED * min(telling / _TELLING_ROWS, 1) ** 2
        self.random = np.random.default_rng(0)
        self.fold = np.arange(len(dose)) % _FOLDS
        strengths = [self._strength(variable) for variable in variables]
        self.variables = [variables[place] for place in np.argsort(strengths)[::-1][:_MOST_COLUMNS]]

    def _strength(self, variable: Variable) -> float:
        """How far the column's levels or fifths shift the dose, or its spread, as an F statistic."""
        values = variable.values if variable.levels else 5 * _shares_below(variable.values, variable.values)
        codes = np.unique(values.astype(int), return_inverse=True)[1]
        responses = self.clipped, _standardised(np.abs(self.clipped))
        return sum((np.bincount(codes, y) ** 2 / np.bincount(codes)).sum() for y in responses) / (
            codes.max() + 1
        )

    def _linear_columns(self, variable: Variable) -> np.ndarray:
        if not variable.levels:
            return _standardised(variable.values)[:, None]
        distinct, counts = np.unique(variable.values, return_counts=True)
        return (variable.values[:, None] == distinct[np.argsort(-counts)[:_MOST_LEVELS]]).astype(float)

    def _terms(self, bent: bool) -> Iterator[tuple[set[str], np.ndarray]]:
        """Yield blocks of regressors, each with the covariates that it is made of."""
        yield from (({variable.name}, self._linear_columns(variable)) for variable in self.variables)
        numbers = [each for each in self.variables if len(each.levels) < 3][: _BENT_COLUMNS * bent]
        for variable in numbers:
            ranks = _shares_below(variable.values, variable.values)[:, None]
            yield {variable.name}, np.cos(np.pi * ranks * np.arange(1, 6))
        for one, other in itertools.combinations_with_replacement(numbers, 2):
            yield {one.name, other.name}, (_standardised(one.values) * _standardised(other.values))[:, None]

    def by_regression(self, bent: bool) -> _Prediction:
        """The dose may be simplest as it is, in its normal scores, or in its logarithm."""
        sources, blocks = zip(*self._terms(bent), strict=True)
        columns = np.column_stack(blocks)[:, : 2 * _MOST_COLUMNS]
        columns = columns - columns.mean(0)
        scales = [self.dose, _normal_scores(self.dose), *([np.log(self.dose)] if self.dose.min() > 0 else [])]
        responses = _standardised(np.column_stack(scales))
        values, vectors = np.linalg.eigh(columns.T @ columns)
        rotated = columns @ vectors
        first = np.unique(self.dose, return_index=True)[1]
        fits = []
        for penalty in _PENALTIES:
            shrunk = rotated / (values.clip(min=0) + penalty)
            spare = (1 - 1 / len(columns) - (shrunk * rotated).sum(1)).clip(min=1e-9)
            for y, slopes in zip(responses.T, responses.T @ shrunk, strict=True):
                left_out = y - (y - rotated @ slopes) / spare
                errors = self.clipped - np.interp(left_out, y[first], self.clipped[first])
                fits.append((float(np.square(errors).mean()), slopes))
        unexplained, slopes = min(fits, key=lambda fit: fit[0])

        parts = np.split(columns * (vectors @ slopes), np.cumsum([block.shape[1] for block in blocks]), 1)
        sizes = dict.fromkeys((variable.name for variable in self.variables), 0.0)
        for names, part in zip(sources, parts, strict=False):
            for name in names:
                sizes[name] += part.sum(1).var()
        ranked = sorted(sizes, key=lambda name: -sizes[name])
        return _Prediction(unexplained, [name for name in ranked if sizes[name] >= sizes[ranked[0]] / 20])

    def by_neighbours(self) -> Iterator[_Prediction]:
        """In one column, two and three. Half the squared gap between neighbours' doses is what is left."""
        from scipy.spatial import KDTree

        clipped = self.clipped[:_NEIGHBOUR_ROWS]
        places = {}
        for variable in self.variables[:_BENT_COLUMNS]:
            values = variable.values if variable.levels else _shares_below(variable.values, variable.values)
            places[variable.name] = values[: len(clipped)] + 1e-6 * self.random.random(
                len(clipped)
            )  # no ties

        def prediction(names: frozenset[str]) -> _Prediction:
            ordered = [name for name in places if name in names]
            points = np.column_stack([places[name] for name in ordered])
            neighbour = KDTree(points).query(points, [2])[1][:, 0]
            return _Prediction(float(np.square(clipped - clipped[neighbour]).mean() / 2), ordered)

        best: list[list[str]] = [[]]
        for size, width in enumerate((_BEAM, 1, 1)[: len(places)], 1):
            sets = {frozenset([*names, name]) for names in best for name in places}
            ranked = sorted(prediction(names) for names in sets if len(names) == size)
            best = [each.names for each in ranked[:width]]
            yield ranked[0]

    def _columns(self) -> np.ndarray:
        return np.column_stack([self._linear_columns(each) for each in self.variables[: 3 * _BENT_COLUMNS]])

    def by_process(self) -> float:
        points = torch.from_numpy(self._columns()[: 2 * _NEIGHBOUR_ROWS])
        y = torch.from_numpy(self.clipped[: len(points)])
        observed = ObservedRows(points, torch.zeros_like(y, dtype=torch.long), 1, None, "auto")
        with torch.no_grad():
            return float(
                Process.learn(observed, Basis.of(points), y, 0).residuals(observed, y).square().mean()
            )

    def by_trees(self) -> float:
        task = Task(self._columns(), self.clipped, None, Likelihood.normal(self.clipped))
        subsets = [np.flatnonzero(self.fold != fold) for fold in range(_FOLDS)]
        errors = self.clipped.copy()
        for fold, fit in enumerate(boosting.fit(task, subsets, 0, torch.device("cpu"))):
            errors[self.fold == fold] -= fit.predict(task.columns[self.fold == fold])
        return float(np.square(errors).mean())

    def determining(self) -> _Prediction | None:
        """The simplest prediction that leaves little enough."""
        linear = self.by_regression(bent=False)
        if linear.unexplained < self.enough:
            return linear
        tried = [*self.by_neighbours(), self.by_regression(bent=True)]
        best = min(tried)
        if self.enough <= best.unexplained < _PROMISING * linear.unexplained and len(self.dose) >= 100:
            tried.append(best._replace(unexplained=min(self.by_process(), self.by_trees())))
        enough = [each for each in tried if each.unexplained < self.enough]
        return min(enough, key=lambda each: len(each.names), default=None)


def _filled(variable: Variable, rows: int) -> Variable:
    """A missing level becomes a further one, and a missing number the median."""
    values = variable.values[:rows]
    known = values[~np.isnan(values)]
    filler = len(variable.levels) if variable.levels or not len(known) else np.median(known)
    return variable._replace(values=np.where(np.isnan(values), filler, values))


def _independent_rows(
    variables: list[Variable], dose: np.ndarray, clusters: Sequence[np.ndarray]
) -> np.ndarray:
    """Some rows in random order: one of each cluster that got its dose as a whole, and one of any copies."""
    if not clusters and (hidden := hidden_clusters(variables, dose)) is not None:
        clusters = [hidden.codes]
    clipped = _clipped(dose)
    whole = [cluster for cluster in clusters if _unexplained_within(clipped, cluster) < _SET_BY_CLUSTER]
    order = np.random.default_rng(0).permutation(len(dose))
    if whole:
        return order[np.sort(np.unique(min(whole, key=np.max)[order], return_index=True)[1])][:_MOST_ROWS]
    order = order[:_MOST_ROWS]
    table = np.column_stack(
        [dose[order], *(variable.values[order] for variable in variables[:_BENT_COLUMNS])]
    )
    first = np.sort(np.unique(table, axis=0, return_index=True)[1])
    # Where nearly all rows are copies, the covariates are discrete, and the copies are the evidence.
    return order[first] if len(first) > 0.4 * len(order) else order


def warn_of_determined_dose(
    variables: Sequence[Variable], dose: np.ndarray, clusters: Sequence[np.ndarray] = ()
) -> None:
    filled = [_filled(variable, len(dose)) for variable in variables]
    filled = [variable for variable in filled if np.ptp(variable.values)]
    if not filled or len(dose) < _LEAST_ROWS:
        return
    factors = [(variable, codes) for variable in filled if (codes := _as_levels(variable)) is not None]
    clipped = _clipped(dose)
    found = [_Prediction(_unexplained_within(clipped, codes), [variable.name]) for variable, codes in factors]
    best = min((each for each in found if each.unexplained < _UNEXPLAINED), default=None)
    rows = _independent_rows(filled, dose, clusters)
    if best is None and len(rows) >= _LEAST_ROWS / 2 and np.ptp(dose[rows]):
        best = _Search([each._replace(values=each.values[rows]) for each in filled], dose[rows]).determining()
    if best is not None:
        warn(
            f"The covariates {'nearly ' * (best.unexplained > 0.005)}determine the dose: "
            f"{1 - best.unexplained:.0%} of its variance follows from {listing(best.names, 5)}. {_ADVICE}",
            cause=DETERMINED,
        )
        return
    for variable, codes in factors:
        if where := _fixed_levels(variable, codes, dose):
            warn(f"The dose never varies {where}. {_ADVICE}", cause=DETERMINED)
            return
