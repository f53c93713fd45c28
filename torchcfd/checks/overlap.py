"""Violations of overlap (positivity): parts of the target in which a group has no rows for weights to use.

The search looks at each column's levels and ranges, then at boxes in two or three columns, and last along the
linear combination of columns that best separates the group. Rows that one gap holds do not count in the next.
A gap that randomisation could have left, among rows, small sites or whole clusters, is no gap.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks import chance
from torchcfd.checks.variables import Variable, hidden_clusters
from torchcfd.support.records import storable
from torchcfd.support.warnings import warn
from torchcfd.support.words import count

_SHOWN = 0.02  # a smaller share of the target is not reported
# A group lacks a part if it has under 1/40 of the rows that its size would put there, and at most four.
_STRAYS = 40
_MOST_STRAYS = 4
_SEARCHED_ROWS = 20_000
_SEARCHED_COLUMNS = 24
_BEAM = 6  # the pairs of conditions to which a third is added
_EVIDENCE = 5.3  # that levels must give, or a p-value of 0.005
_EVIDENCE_OF_VALUE = 6.5  # that clusters must give for one of a column's few values
_EVIDENCE_OF_RANGE = 9.5  # and for one of the stretches between a group's clusters
_LARGE_LEVEL = 0.2  # of the target. To lack it matters in any sample.
_LARGE_PART = 0.4  # the same, however few the clusters are
_MOST_GAPS = 3  # that are reported for each group


@storable("gap")
@dataclass(frozen=True)
class Gap:
    group: int
    where: str
    share: float  # of the target
    rows: int  # that the group has there
    serious: bool


class _Part(NamedTuple):
    where: str
    inside: np.ndarray
    chance: float  # an absence counts only if at least this many of the group's rows were expected
    serious: float  # the share of the target from which the gap gets a warning
    evidence: float  # that it must give where clusters were assigned, given how many parts were searched


def _lacks(rows: Any, expected: Any) -> Any:
    return (_STRAYS * rows <= expected) & (rows <= _MOST_STRAYS)


def _lacking_levels(
    codes: np.ndarray, member: np.ndarray, target: np.ndarray, unit: np.ndarray
) -> np.ndarray:
    """The levels that a group lacks beyond chance, the largest first. Many small ones count together."""
    shares, rows = (np.bincount(codes, each) for each in (target, member))
    is_lacking = (shares > 0) & _lacks(rows, shares * member.sum())
    if is_lacking.any():
        sizes = shares
        chances = np.exp(-shares * member.sum())
        if len(unit) == len(codes):
            sizes = np.bincount(codes)
            chances = chance.chances_of_absence(codes, len(shares), member, unit)
        chances = np.where(sizes > 0, chances, 0.0)
        # A factor whose levels are the randomised clusters leaves nothing to compare, chance or not.
        is_nested = not (rows.astype(bool) & np.bincount(codes, ~member).astype(bool)).any()
        if chance.evidence_of_all(chances, sizes, is_lacking) < _EVIDENCE and not is_nested:
            is_lacking &= (chance.evidence_of_each(chances) >= _EVIDENCE) | (shares >= _LARGE_LEVEL)
    lacking = np.flatnonzero(is_lacking)
    return lacking[np.argsort(-shares[lacking])]


def _levels(variable: Variable, member: np.ndarray, target: np.ndarray, unit: np.ndarray) -> Iterator[_Part]:
    name = variable.name
    values = variable.values
    absent = np.isnan(values)
    if absent.any():
        yield _Part(f"{name} is missing", absent, 5, _SHOWN, _EVIDENCE_OF_VALUE)
        yield _Part(f"{name} is known", ~absent, 5, _SHOWN, _EVIDENCE_OF_VALUE)
    if variable.levels:
        codes = np.nan_to_num(values, nan=len(variable.levels)).astype(int)
        lacking = _lacking_levels(codes, member, target, unit)
        lacking = lacking[lacking < len(variable.levels)]
        if len(lacking):
            names = [variable.levels[code] for code in lacking]
            listed = " or ".join(names[:4]) + (f" or {len(names) - 4:,} more" if len(names) > 4 else "")
            yield _Part(f"{name} is {listed}", np.isin(codes, lacking), 5, 0.05, 0)  # tested above


def _ranges(variable: Variable, order: np.ndarray, member: np.ndarray, target: np.ndarray) -> Iterator[_Part]:
    """The stretch between two of the group's values, or beyond its ends, that holds most of the target."""
    values = variable.values
    ordered = values[order]
    below = np.r_[0, np.cumsum(target[order])]
    in_group = ordered[member[order]]
    if not len(in_group):
        return
    starts = np.r_[0, np.searchsorted(ordered, in_group, "right")]
    stops = np.r_[np.searchsorted(ordered, in_group, "left"), len(ordered)]
    edges = np.r_[-np.inf, in_group, np.inf]
    few = np.count_nonzero(np.diff(ordered)) < 10
    quantiles = ordered[np.searchsorted(below[1:], below[-1] * np.array([1, 5]) / 6)]
    narrow = 0 if few else np.ptp(quantiles) / 6  # weights bridge a third of a standard deviation
    for strays in (0, 2) if len(in_group) > 2 else (0,):  # the group's rows that the stretch may hold
        shares = below[stops[strays:]] - below[starts[: len(starts) - strays]]
        shares[edges[1 + strays :] < edges[: -1 - strays] + narrow] = 0
        best = shares.argmax()
        if shares[best] < _SHOWN:
            continue
        low = ordered[starts[best]]
        high = ordered[stops[best + strays] - 1]
        where = variable.show(low) if low == high else f"from {variable.show(low)} to {variable.show(high)}"
        limits = 5 + np.log(len(in_group)), 0.12, _EVIDENCE_OF_RANGE
        if few:  # they count as levels
            limits = 5, 0.05, _EVIDENCE_OF_VALUE
        yield _Part(f"{variable.name} is {where}", (values >= low) & (values <= high), *limits)


class _Condition(NamedTuple):
    variable: Variable
    relation: str
    value: float

    def holds(self, rows: np.ndarray | slice) -> np.ndarray:
        compare: Any = {"is": np.equal, "is not": np.not_equal, "≤": np.less_equal, ">": np.greater}
        return compare[self.relation](self.variable.values[rows], self.value)

    def __str__(self) -> str:
        name, _, levels, show = self.variable
        return f"{name} {self.relation} {levels[int(self.value)] if levels else show(self.value)}"


def _conditions(variable: Variable, rows: np.ndarray) -> list[_Condition]:
    values = variable.values[rows]
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 3:
        return [_Condition(variable, "is", value) for value in distinct] if len(distinct) == 2 else []
    if variable.levels:
        common = distinct[np.argsort(-counts)[:8]]
        return [_Condition(variable, relation, value) for relation in ("is", "is not") for value in common]
    cuts = np.unique(distinct[np.searchsorted(np.cumsum(counts), np.linspace(0.1, 0.9, 9) * counts.sum())])
    return [_Condition(variable, relation, cut) for relation in "≤>" for cut in cuts[cuts < distinct[-1]]]


def _box(conditions: list[_Condition], holds: np.ndarray, member: np.ndarray, target: np.ndarray) -> _Part:
    """Search all pairs of conditions, and add a third to the best few. `holds` is (rows, conditions)."""
    in_group = holds[member]
    masses = target.astype(np.float32)
    rows = in_group.T @ in_group
    shares = (holds.T * masses) @ holds

    def worth(rows: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.where(_lacks(rows, shares * len(in_group)), shares, 0)

    pair = np.unravel_index(worth(rows, shares).argmax(), rows.shape)
    best = 1.5 * worth(rows, shares)[pair]  # a third condition must do clearly better than the best pair
    chosen = list(pair)
    short = np.triu((shares * len(in_group) - rows) / np.sqrt(shares * len(in_group) + 1), 1)
    for first, second in zip(*np.unravel_index(np.argsort(-short, None)[:_BEAM], rows.shape), strict=True):
        both = holds[:, first] * holds[:, second]
        with_third = worth(both[member] @ in_group, (both * masses) @ holds)
        if with_third.max() > best:
            best = with_third.max()
            chosen = [first, second, with_third.argmax()]
    box = [conditions[each] for each in dict.fromkeys(chosen)]
    inside = np.logical_and.reduce([condition.holds(slice(None)) for condition in box])
    expected = 5 + len(box) * np.log(len(conditions))
    has_strays = in_group[:, chosen].all(1).any()
    return _Part(" and ".join(map(str, box)), inside, expected, 0.4 if has_strays else 0.2, expected)


def _sharpened(slopes: np.ndarray, in_group: np.ndarray, x: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Refine a direction by gradient ascent on the smoothed share of the target beyond the group's rows."""
    for blur in np.geomspace(0.4, 0.05, 12):
        slopes = slopes / (np.linalg.norm(slopes) or 1)
        scores = in_group @ slopes
        last = np.exp((scores - scores.max()) / blur)
        near = masses * np.exp(-np.square((x @ slopes - scores.max()) / (4 * blur)))
        slopes = slopes + blur / 2 * (near @ x / max(near.sum(), 1e-300) - last @ in_group / last.sum())
    return slopes


class _Space:
    """The `variables` on the `rows` that are searched for combinations. Most groups can share one."""

    def __init__(self, variables: list[Variable], rows: np.ndarray) -> None:
        self.variables = variables
        self.rows = rows
        self.conditions = [condition for each in variables for condition in _conditions(each, rows)]
        at = slice(None) if variables and len(rows) == len(variables[0].values) else rows
        self.holds = np.array([each.holds(at) for each in self.conditions], dtype=np.float32).T
        self.numeric = [each for each in variables if not each.levels]
        filled = [np.nan_to_num(each.values - np.nanmedian(each.values[at])) for each in self.numeric]
        self.filled = [column / (np.abs(column[at]).max() or 1) for column in filled]
        x = np.reshape([column[at] for column in self.filled], (-1, len(rows)))
        self.spread = np.where((spread := x.std(1)) > 0, spread, 1)
        self.standardised = (x.T - x.mean(1)) / self.spread

    def is_of(self, variables: list[Variable], rows: np.ndarray) -> bool:
        return list(map(id, variables)) == list(map(id, self.variables)) and np.array_equal(rows, self.rows)


def _direction(space: _Space, member: np.ndarray, target: np.ndarray) -> Iterator[_Part]:
    """The half-space beyond the group's rows, in a direction that starts as Fisher's discriminant."""
    numeric = space.numeric[: member.sum() // 20]
    if len(numeric) < 2:
        return
    rows = space.rows
    x = space.standardised[:, : len(numeric)]
    in_group = x[member[rows]]
    gap = target[rows] @ x / target[rows].sum() - in_group.mean(0)
    slopes = np.linalg.solve(x.T @ x / len(x) + 1e-3 * np.eye(len(gap)), gap)
    slopes = _sharpened(slopes, in_group, x, target[rows])
    score = np.zeros(len(target))
    for slope, spread, column in zip(slopes, space.spread, space.filled, strict=False):
        score += slope / spread * column
    main = np.argsort(-np.abs(slopes))[: np.clip((np.abs(slopes) >= 0.3 * np.abs(slopes).max()).sum(), 2, 4)]
    words = " with ".join(f"{'high' if slopes[j] > 0 else 'low'} {numeric[j].name}" for j in main)
    expected = 10 + 4 * len(numeric)
    yield _Part(f"rows combine {words}", score > score[member].max(), expected, 0.3, expected)


def _imbalance(variable: Variable, member: np.ndarray, target: np.ndarray, rows: np.ndarray) -> float:
    """Kuiper's distance between the group's distribution function and the target's."""
    rows = rows[np.argsort(variable.values[rows])]
    ends = np.diff(variable.values[rows], append=np.inf) != 0
    return float(np.ptp(np.r_[0, np.cumsum(member[rows] / member.sum() - target[rows])[ends]]))


class _Search:
    """It keeps the work that the next group can use too."""

    def __init__(self, variables: list[Variable], unit: np.ndarray) -> None:
        self.variables = variables
        self.unit = unit
        self.orders: dict[int, np.ndarray] = {}
        self.space: _Space | None = None

    def _order(self, variable: Variable) -> np.ndarray:
        """The rows with known values, from the lowest. A large table's orders would take much memory."""
        order = self.orders.get(id(variable))
        if order is None:
            known = ~np.isnan(variable.values)
            order = np.flatnonzero(known)[np.argsort(variable.values[known])]
        if len(order) <= _SEARCHED_ROWS:
            self.orders[id(variable)] = order
        return order

    def parts(self, member: np.ndarray, target: np.ndarray) -> Iterator[list[_Part]]:
        """Yield each search's candidates. The caller may change `target` in between."""
        variables = self.variables
        single = [part for each in variables for part in _levels(each, member, target, self.unit)]
        numeric = [each for each in variables if not each.levels]
        yield single + [part for each in numeric for part in _ranges(each, self._order(each), member, target)]
        rows = np.unique(np.r_[_some(member), _some(target > 0)])
        if len(variables) < 2 or not target[rows].any():
            return
        if len(variables) > _SEARCHED_COLUMNS or len(variables) > member.sum() // 20:
            variables = sorted(variables, key=lambda each: -_imbalance(each, member, target, rows))
        variables = [each for each in variables[:_SEARCHED_COLUMNS] if not np.isnan(each.values[rows]).all()]
        if self.space is None or not self.space.is_of(variables, rows):
            self.space = _Space(variables, rows)
        combined = list(_direction(self.space, member, target))
        if conditions := self.space.conditions:
            masses = np.isin(rows, _some(target > 0)) * target[rows]
            masses = masses * target.sum() / masses.sum()
            combined.insert(0, _box(conditions, self.space.holds, member[rows], masses))
        yield combined


def _some(marked: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(marked)
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _SEARCHED_ROWS)).astype(int)]


def _is_chance_among_clusters(part: _Part, share: float, member: np.ndarray, unit: np.ndarray) -> bool:
    inside = part.inside[: len(unit)]
    lies_beyond_the_rows = len(member) > len(unit) and inside.mean() < share / 2
    if unit.max() + 1 == len(unit) or share >= _LARGE_PART or lies_beyond_the_rows:
        return False
    return chance.evidence_of_absence(inside, member[: len(unit)], unit) < part.evidence


def find_gaps(
    variables: list[Variable],
    group: np.ndarray,
    target: np.ndarray,
    focal: int | None,
    clusters: Sequence[np.ndarray] = (),
) -> list[Gap]:
    """`group` (n,) codes the sample's rows. `target` has masses on them, and then on any target sample.

    Each of the `clusters` (n,) is one way to cluster the rows.
    """
    if not clusters and (hidden := hidden_clusters(variables, group)) is not None:
        clusters = [hidden.codes]
    unit = chance.assignment_units(group, clusters if group.any() else ())
    search = _Search(variables, unit)
    gaps = []
    for code in sorted(set(range(group.max() + 1)) - {focal}):
        member = np.pad(group == code, (0, len(target) - len(group)))
        uncovered = target.copy()
        of_group = []
        size = member.sum()
        # Chance empties a part more easily where the target, too, is a small sample.
        effective_rows = min(size, 2 / np.square(target).sum()) if len(target) > len(group) else size
        for parts in search.parts(member, uncovered):
            for part in sorted(parts, key=lambda part: -uncovered[part.inside].sum()):
                new = uncovered[part.inside].sum()
                share = target[part.inside].sum()
                rows = int(member[part.inside].sum())
                certain = part.chance <= 5 and new >= _LARGE_LEVEL
                is_beyond_chance = certain or new * effective_rows >= part.chance
                is_gap = new >= _SHOWN and _lacks(rows, new * size) and is_beyond_chance
                if is_gap and not _is_chance_among_clusters(part, new, member, unit):
                    of_group.append(Gap(code, part.where, float(share), rows, bool(new >= part.serious)))
                    uncovered[part.inside] = 0
        gaps += sorted(of_group, key=lambda gap: (not gap.serious, -gap.share))[:_MOST_GAPS]
    return gaps


def describe(gap: Gap, group: str) -> str:
    has = f"only {count(gap.rows, 'row')}" if gap.rows else "no rows"
    return f"{group} has {has} where {gap.where}, which is {gap.share:.0%} of the target."


def warn_of_gaps(gaps: list[Gap], names: Sequence[str], remedy: str) -> None:
    if serious := [describe(gap, names[gap.group]) for gap in gaps if gap.serious]:
        warn(f"No weights can reach a part of the target. {' '.join(serious[:4])} {remedy}")
