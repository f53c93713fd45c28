"""Balance covariate by covariate, by the conventions of the R package cobalt."""

import itertools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks.weights import effective_size
from torchcfd.reports.diagnostics import cumulative, moments
from torchcfd.support.display import Grid, Report, data_frame
from torchcfd.support.progress import progress
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import choose, count, listing, nearest
from torchcfd.tables.features import Feature, SparseFeature
from torchcfd.tables.study import Study
from torchcfd.tables.table import is_name

_HEADINGS = {
    "correlation": "correlation",
    "difference": "mean diff.",
    "variance_ratio": "var. ratio",
    "ks": "KS",
}
STAGES = ("before", "after")


@storable("balance table")
@dataclass(frozen=True, eq=False, repr=False)
class BalanceTable(Stored, Report):
    """Standardised mean differences (SMD), variance ratios and Kolmogorov–Smirnov distances.

    Each is given before and after weighting.

    ``table["ks_after"]`` is a column, as an array with one entry for each covariate or level. The columns are
    ``covariate``, ``type``, and ``difference``, ``variance_ratio`` and ``ks``, each with ``_before`` and
    ``_after``. A table of one comparison also has the two sides' means, ``first_mean`` and ``second_mean``,
    with the same endings. Binary covariates have no variance ratio.

    For a dose the figures are each covariate's ``correlation`` with it, and the ``difference`` of its
    weighted mean from the sample's.

    Attributes
    ----------
    comparison : str
        Which groups are compared, and in which order.
    denominator : str
        Which standard deviation the mean differences are divided by.
    distance_covariance : tuple or None
        For a dose, its squared distance covariance with the covariates before and after weighting. With a
        kernel other than the energy kernel, this is the HSIC.

    Examples
    --------
    >>> from torchcfd.study import balance
    >>> data = {"group": [0, 1] * 20, "age": range(40)}
    >>> table = balance(data, "group", "age").balance_table()
    >>> table["difference_before"].round(4)
    array([0.0845])
    """

    comparison: str
    denominator: str
    _columns: dict[str, np.ndarray]
    _sizes: Grid
    _raw_binary: bool
    _threshold: float | None
    distance_covariance: tuple[float, float] | None = None

    @property
    def _statistics(self) -> list[str]:
        return [name for name in _HEADINGS if f"{name}_after" in self._columns]

    def __getitem__(self, column: str) -> np.ndarray:
        if column not in self._columns:
            names = list(self._columns)
            raise KeyError(f"No column {column!r}. {nearest(column, names)}The columns are {listing(names)}.")
        return self._columns[column].copy()

    def __len__(self) -> int:
        return len(self._columns["covariate"])

    def __iter__(self) -> Any:
        return iter(self._columns)

    def to_dict(self) -> dict[str, list]:
        """Return the table as a dict of columns."""
        return {name: column.tolist() for name, column in self._columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def _blocks(self) -> list[str | Grid]:
        keys = [f"{statistic}_{stage}" for statistic in self._statistics for stage in STAGES]
        rows = [["", "", *(_HEADINGS[name] for name in self._statistics for _ in STAGES)]]
        rows.append(["covariate", "type", *STAGES * len(self._statistics)])
        for i in range(len(self)):
            figures = [self._columns[key][i] for key in keys]
            cells = ["" if np.isnan(v) else f"{round(v, 4) + 0.0:.4f}" for v in figures]
            rows.append([self._columns["covariate"][i], self._columns["type"][i], *cells])
        notes = self.denominator
        if self._threshold is not None:
            first = self._statistics[0]
            before, after = (np.abs(self._columns[f"{first}_{s}"]) > self._threshold for s in STAGES)
            for row, marked in zip(rows, [False, False, *after], strict=True):
                row.append("!" if marked else "")
            notes += f"\n{after.sum()} of {len(self)} {first}s exceed {self._threshold:g} after weighting "
            notes += f"(marked !), and {before.sum()} did before."
        return [f"Balance: {self.comparison}", Grid(rows, header=2, left=2), notes, self._sizes]


def balance_table(
    study: Study,
    weights: np.ndarray,
    features: Iterable[Feature],
    *,
    denominator: Any,
    binary: str,
    pair: Any,
    subset: Any,
    threshold: Any,
) -> BalanceTable:
    choose("binary", binary, ("raw", "standardize"))
    check_threshold(threshold)
    pairs, comparison = _pairs(study, pair)
    masses = np.stack([study.masses(), study.masses(weights)])  # (stages, groups + 1, rows)
    spread_of, wording = _denominator(study, denominator, masses[0])
    if subset is not None:
        inside = inside_rows(study, subset)
        masses = masses * inside
        comparison += f", within {count(int(inside[: len(study.sample)].sum()), 'row')}"
    distributions = np.concatenate([masses.reshape(-1, masses.shape[2]), spread_of])
    totals = distributions.sum(1)
    rows = []
    with progress("Balance table", unit=" covariates") as bar:
        for feature in features:
            values = _Values.of(feature, distributions, totals)
            rows.append(_row(feature, values, masses.shape[1], pairs, binary == "standardize"))
            bar.update()
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    columns["covariate"] = columns["covariate"].astype(object)

    note = f"Differences are divided by {wording}, "
    note += "unweighted." if study.sample.weights is None else "under the sampling weights alone."
    if binary == "raw":
        note += " Those of binary covariates are plain differences in proportion."
    if study.observed is not None:
        note += " The groups are their rows that have an outcome."
    if columns.pop("incomplete").any():
        note += " Missing values are left out of their covariate's figures."
    sizes = [["effective sample size", *STAGES]]
    for code, both in enumerate(effective_size(masses[:, :-1]).T):
        sizes.append([study.groups.describe(code), *(f"{size:,.2f}" for size in both)])
    return BalanceTable(comparison, note, columns, Grid(sizes), binary == "raw", threshold)


def check_threshold(threshold: Any) -> None:
    if threshold is not None and not (isinstance(threshold, numbers.Real) and float(threshold) > 0):
        raise ValueError(f"threshold must be a positive number or None, got {threshold!r}.")


def inside_rows(study: Study, subset: Any) -> np.ndarray:
    """Mark the rows that are in the `subset`: those of the data, and then those of any target."""
    if study.target is not None and not is_name(subset):
        raise ValueError("With target=, subset must name a boolean column that both tables have.")
    parts = []
    for sample in (study.sample,) if study.target is None else (study.sample, study.target):
        column = sample.table.named_or_given(subset, "subset").take(sample.kept).as_boolean()
        if column.has_levels or not np.isin(column.values, (0, 1)).all():
            raise ValueError(f"{column} must be True or False in every row, such as data['age'] > 40.")
        parts.append(column.values == 1)
    absent = np.bincount(study.groups.codes[parts[0]], minlength=len(study.groups)) == 0
    if absent.any():
        raise ValueError(f"subset holds no row of {study.groups.describe(int(absent.argmax()))}. Widen it.")
    return np.concatenate(parts)


def _pairs(study: Study, pair: Any) -> tuple[list[tuple[int, int]], str]:
    """Return the distributions to compare, as rows of the masses, and the words for it."""
    groups = study.groups
    target = len(groups)
    if pair is not None:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(f"pair must be two labels, or a label and 'target'; got {pair!r}.")
        first, second = (
            target if label == "target" and groups.find(label) is None else groups.code(label, "pair")
            for label in pair
        )
    elif len(groups) == 1:
        first = 0
        second = target
    elif len(groups) == 2 and study.target is None:
        first = 0 if study.roles.treated == 0 else 1
        second = 1 - first
    else:
        among = f"the groups of {groups.column.name}" + ("" if study.target is None else " and the target")
        pairs = list(itertools.combinations(range(target + (study.target is not None)), 2))
        return pairs, f"the worst pair among {among}"
    names = ["the target" if code == target else groups.describe(code) for code in (first, second)]
    return [(first, second)], " minus ".join(names)


def _denominator(study: Study, choice: Any, before: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the distributions whose variances are averaged, and the words for it."""
    groups = study.groups
    treated = study.roles.treated
    if choice is None:
        choice = "pooled" if study.estimand == "ate" and study.target is None else "target"
    choose("denominator", choice, ("pooled", "treated", "control", "target", "all"))
    if choice == "pooled":
        return before[:-1], "the pooled standard deviation (the root of the groups' mean variance)"
    if choice == "all":
        everyone = np.zeros_like(before[:1])
        everyone[0, : len(study.sample)] = 1.0 if study.sample.weights is None else study.sample.weights
        return everyone / everyone.sum(), "the standard deviation of the whole sample"
    if choice == "target":
        code = study.target_group
        if code is None:
            return before[-1:], "the standard deviation of the target"
    elif choice == "control" and len(groups) != 2:
        raise ValueError(
            f"denominator='control' needs two groups, and there are {len(groups)}. Use 'pooled'."
        )
    elif treated is None:
        raise groups.needs_focal(f"denominator={choice!r}", "the treated group")
    else:
        code = treated if choice == "treated" else 1 - treated
    return before[code : code + 1], f"the standard deviation in {groups.describe(code)}"


class _Values(NamedTuple):
    """A feature's m values that are not missing."""

    values: np.ndarray  # (m,)
    masses: np.ndarray  # (distributions, m)
    counts: np.ndarray | None  # (m,): how many rows each stands for, if not one
    is_complete: bool

    @classmethod
    def of(cls, feature: Feature, distributions: np.ndarray, totals: np.ndarray) -> "_Values":
        """A level of a large factor is summed into two values, so that its cost is that of its own rows."""
        if isinstance(feature, SparseFeature) and feature.level is not None:
            ones = distributions[:, feature.places].sum(1)
            zeros = (totals - ones - distributions[:, feature.absent].sum(1)).clip(min=0)
            counts = np.array(
                [feature.length - len(feature.places) - len(feature.absent), len(feature.places)]
            )
            occurs = counts > 0
            masses = np.stack([zeros, ones], 1)[:, occurs]
            return cls(np.array([0.0, 1.0])[occurs], masses, counts[occurs], not len(feature.absent))
        values = feature.values
        present = ~np.isnan(values)
        return cls(values[present], distributions[:, present], None, bool(present.all()))


@np.errstate(divide="ignore", invalid="ignore")  # a group may have no spread, or no observed value
def _row(
    feature: Feature, known: _Values, per_stage: int, pairs: list[tuple[int, int]], standardize: bool
) -> dict[str, Any]:
    """The distributions are `per_stage` before weighting, as many after it, and then the denominator's."""
    values = known.values
    flat = known.masses / known.masses.sum(1, keepdims=True)
    if not len(values):
        values = np.zeros(1)
        flat = np.full((len(flat), 1), np.nan)
    low = values.min()
    width = np.ptp(values)
    only_rounding = feature.constant and width < 1e-14 * abs(low)
    values = (values - low) / width if width and not only_rounding else 0 * values
    points, functions = cumulative(values, flat)
    is_binary = len(points) <= 2
    means, variances = moments(values, flat)
    if is_binary:
        variances = means * (1 - means)
    spread = np.sqrt(np.mean(variances[2 * per_stage :]))
    if not spread > 1e-12:  # no spread in that group, so take that of all rows, as cobalt does
        every_value = values if known.counts is None else values.repeat(known.counts)
        spread = every_value.std(ddof=0 if is_binary else 1) or 1.0
    divisor = spread if standardize or not is_binary else 1.0

    kind = "constant" if len(points) == 1 else "binary" if is_binary else "continuous"
    row: dict[str, Any] = {"covariate": feature.name, "type": kind, "incomplete": not known.is_complete}
    # (stages, pairs): rows of `flat`
    stages = per_stage * np.arange(2)[:, None]
    first, second = (np.array(side) + stages for side in zip(*pairs, strict=True))
    difference = (means[first] - means[second]) / divisor
    ratio = variances[first] / variances[second] * (np.nan if is_binary else 1.0)
    if len(pairs) > 1:
        difference = np.abs(difference)
        ratio = np.maximum(ratio, 1 / ratio)
    distance = np.abs(functions[first] - functions[second]).max(-1)
    figures = {"difference": difference, "variance_ratio": ratio, "ks": distance}
    if len(pairs) == 1:
        figures |= {"first_mean": low + width * means[first], "second_mean": low + width * means[second]}
    for name, values in figures.items():
        row |= {f"{name}_{stage}": np.fmax.reduce(v) for stage, v in zip(STAGES, values, strict=True)}
    return row
