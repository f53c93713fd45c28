"""Forward selection of rules by least squares. A rule is a box: a few conditions that must all hold.

A rule starts as the pair of coarse conditions that explains most of the residuals. A local search then adds,
replaces or drops one condition at a time. After each round, every rule is searched again against the others.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcfd.outcomes.learners.ridge import with_intercept
from torchcfd.support.records import storable

SEARCHED_ROWS = 20_000  # are enough to find the rules. Their coefficients are fitted to all rows.
_MOST_CONDITIONS = 4
_MOST_COLUMNS = 48
_ROUNDS = 5
_RULES_IN_A_ROUND = 6
_STARTS = 3
_LENIENCE = 0.6  # lowers the price during the search, while the rules yet to be found still pass for noise
_BINS = 32
_LEAST_ROWS = 20  # inside a rule, and outside it


@storable("rule condition")
class Condition(NamedTuple):
    column: int
    cut: float
    is_above: bool


Rule = tuple[Condition, ...]


def holds(rule: Rule, columns: np.ndarray) -> np.ndarray:
    inside = np.ones(len(columns), bool)
    for column, cut, is_above in rule:
        inside &= (columns[:, column] > cut) == is_above
    return inside


class _Search:
    """A rule's worth is the sum of squares that it explains, less a price for each of its conditions."""

    def __init__(self, columns: np.ndarray) -> None:
        self.columns = np.asfortranarray(columns)
        self.rows, self.width = columns.shape
        places = np.arange(1, _BINS) * self.rows // _BINS
        self.cuts = np.sort(self.columns, 0)[places].T  # (d, bins − 1)
        bins = [np.searchsorted(cuts, column) for cuts, column in zip(self.cuts, self.columns.T, strict=True)]
        self.cells = np.stack(bins, 1) + _BINS * np.arange(self.width)
        self.price = 0.0

        # The coarse conditions split each column near its thirds. Their pairs start the rules.
        coarse = {(j, cut) for j, cuts in enumerate(self.cuts) for cut in cuts[[_BINS // 3, -_BINS // 3]]}
        coarse |= {(j, column.min()) for j, column in enumerate(self.columns.T) if _is_binary(column)}
        self.coarse = [(j, float(cut)) for j, cut in sorted(coarse) if cut < self.columns[:, j].max()]
        above = np.array([self.columns[:, j] > cut for j, cut in self.coarse], np.float32)
        self.above = above.reshape(-1, self.rows)
        self.pair_counts = self._in_quadrants(np.ones(self.rows))

    def set_noise(self, variance: float) -> None:
        """A condition must explain more than the best of all the conditions would by chance."""
        self.price = 2 * np.log(2 * self.width * _BINS) * max(variance, 1e-9)

    def _explained(self, sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Of centred residuals."""
        outside = self.rows - counts
        is_large = np.minimum(counts, outside) >= _LEAST_ROWS
        return np.where(is_large, self.rows * sums**2 / np.maximum(counts * outside, 1), 0.0)

    def worth(self, rule: Rule, residuals: np.ndarray) -> float:
        inside = holds(rule, self.columns)
        return float(self._explained(residuals @ inside, inside.sum())) - self.price * len(rule)

    def _in_quadrants(self, values: np.ndarray) -> np.ndarray:
        """The sums (2, 2, C, C) of values on each side of each pair of coarse conditions."""
        both = ((self.above * values.astype(np.float32)) @ self.above.T).astype(float)
        first = both.diagonal()[:, None]
        neither = values.sum() - first - first.T + both
        return np.array([[neither, first.T - both], [first - both, both]])

    def starts(self, residuals: np.ndarray) -> Iterator[Rule]:
        """The best few pairs, each on other columns than those before it, and last a triple."""
        explained = self._explained(self._in_quadrants(residuals), self.pair_counts)
        column = np.array([j for j, _ in self.coarse])
        for _ in range(_STARTS):
            side, other_side, one, other = np.unravel_index(explained.argmax(), explained.shape)
            pair = Condition(*self.coarse[one], bool(side)), Condition(*self.coarse[other], bool(other_side))
            yield pair[:1] if one == other else pair
            is_tried = np.isin(column, column[[one, other]])
            explained[..., is_tried[:, None] & is_tried] = 0
        if self.width >= 3:
            yield self._triple(residuals)

    def _triple(self, residuals: np.ndarray) -> Rule:
        """The strongest interaction of three median splits. Rules may cancel so that no pair shows them."""
        medians = self.cuts[:, _BINS // 2 - 1]
        above = (self.columns > medians).astype(np.float32)
        signs = (above - above.mean(0)) / above.std(0).clip(min=0.2)
        weighted = signs * residuals[:, None].astype(np.float32)
        best = 0.0, (0, 1, 2)
        for first in range(self.width - 2):
            later = slice(first + 1, None)
            sizes = np.triu(np.abs((weighted[:, later] * signs[:, [first]]).T @ signs[:, later]), 1)
            second, third = np.add(np.unravel_index(sizes.argmax(), sizes.shape), first + 1)
            best = max(best, (float(sizes.max()), (first, int(second), int(third))))
        return tuple(Condition(j, float(medians[j]), True) for j in best[1])

    def _extended(self, rule: Rule, residuals: np.ndarray) -> Rule:
        """With the best further condition."""
        inside = np.flatnonzero(holds(rule, self.columns))
        cells = self.cells[inside].ravel()

        def on_both_sides(values: np.ndarray | None) -> np.ndarray:
            below = np.bincount(cells, values, self.width * _BINS).reshape(-1, _BINS).cumsum(1)
            return np.stack([below, below[:, -1:] - below])[..., :-1]

        sums = on_both_sides(residuals[inside].repeat(self.width))
        explained = self._explained(sums, on_both_sides(None))
        side, column, cut = np.unravel_index(explained.argmax(), explained.shape)
        return (*rule, Condition(int(column), float(self.cuts[column, cut]), bool(side)))

    def improved(self, rule: Rule, residuals: np.ndarray) -> tuple[Rule, float]:
        """Search until no single change helps, and return the rule with its worth."""
        worth = self.worth(rule, residuals)
        while True:
            shorter = [rule[:k] + rule[k + 1 :] for k in range(len(rule))]
            stems = shorter + [rule] * (len(rule) < _MOST_CONDITIONS)
            candidates = shorter + [self._extended(stem, residuals) for stem in stems]
            worths = [self.worth(candidate, residuals) for candidate in candidates]
            if max(worths) <= worth + self.price / 100:
                return rule, worth
            worth = max(worths)
            rule = candidates[worths.index(worth)]

    def sharpened(self, rule: Rule, residuals: np.ndarray) -> Rule:
        """With each cut moved to the best place between any two rows."""
        for k, (column, _, is_above) in enumerate(rule):
            inside = holds(rule[:k] + rule[k + 1 :], self.columns)
            values = self.columns[inside, column]
            order = values.argsort()[:: -1 if is_above else 1]
            values = values[order]
            explained = self._explained(residuals[inside][order].cumsum(), np.arange(1, len(order) + 1))
            explained = explained[:-1] * (np.diff(values) != 0)
            if explained.any():
                cut = float(values[explained.argmax() :][:2].mean())
                rule = (*rule[:k], Condition(column, cut, is_above), *rule[k + 1 :])
        return rule


def _is_binary(column: np.ndarray) -> bool:
    return bool(((column == column.min()) | (column == column.max())).all())


class _LeastSquares:
    """Of y on some rules and on fixed linear terms."""

    def __init__(self, columns: np.ndarray, y: np.ndarray) -> None:
        self.columns = columns
        linear = with_intercept(columns)
        values, vectors = np.linalg.eigh(linear.T @ linear)
        is_kept = values > 1e-9 * values[-1]
        self.basis = linear @ (vectors[:, is_kept] / np.sqrt(values[is_kept]))
        self.y = self._beyond_linear(y)
        self.terms: dict[Rule, np.ndarray] = {}

    def _beyond_linear(self, values: np.ndarray) -> np.ndarray:
        return values - self.basis @ (values @ self.basis)

    def fit(self, rules: list[Rule]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the residuals, the rules' coefficients, and the sum of squares that each alone explains."""
        for rule in set(rules) - set(self.terms):
            self.terms[rule] = self._beyond_linear(holds(rule, self.columns).astype(float))
        self.terms = {rule: self.terms[rule] for rule in rules}
        terms = np.array([self.terms[rule] for rule in rules]).reshape(len(rules), len(self.y))
        inverse = np.linalg.inv(terms @ terms.T + 1e-3 * np.eye(len(rules)))
        coefficients = inverse @ (terms @ self.y)
        return self.y - coefficients @ terms, coefficients, coefficients**2 / inverse.diagonal()


def most_relevant(columns: np.ndarray, y: np.ndarray, most: int) -> np.ndarray:
    """The columns that explain most of y on their own, by a step at each quartile."""
    if columns.shape[1] <= most:
        return np.arange(columns.shape[1])
    explained = np.zeros(columns.shape[1])
    for cuts in np.quantile(columns[:2000], [0.25, 0.5, 0.75], axis=0):
        above = columns > cuts
        counts = above.sum(0)
        sums = (y - y.mean()) @ above
        explained = np.maximum(explained, sums**2 / np.maximum(counts * (len(y) - counts), 1))
    return np.sort(np.argsort(-explained)[:most])


def _revised(search: _Search, model: _LeastSquares, rules: list[Rule]) -> list[Rule]:
    """Search each rule again for what the others leave, and drop it if it is no longer worth its price."""
    residuals, coefficients, _ = model.fit(rules)
    search.set_noise(residuals.var() * _LENIENCE)
    revised = []
    for rule, coefficient in zip(rules, coefficients, strict=True):
        inside = holds(rule, search.columns)
        residuals = residuals + coefficient * (inside - inside.mean())
        rule, worth = search.improved(rule, residuals)
        if worth > 0:
            rule = search.sharpened(rule, residuals)
            inside = holds(rule, search.columns)
            centred = inside - inside.mean()
            residuals = residuals - centred * (centred @ residuals / (centred @ centred))
            revised.append(rule)
    return list(dict.fromkeys(revised))


def _pruned(search: _Search, model: _LeastSquares, rules: list[Rule], lenience: float) -> list[Rule]:
    """Drop rules one by one, while the others can explain nearly all that the weakest does."""
    while rules:
        residuals, _, explained = model.fit(rules)
        search.set_noise(residuals.var() * lenience)
        worths = explained - search.price * np.array([len(rule) for rule in rules])
        if worths.min() > 0:
            break
        rules = [rule for k, rule in enumerate(rules) if k != worths.argmin()]
    return rules


def _next_rule(search: _Search, residuals: np.ndarray) -> Rule | None:
    search.set_noise(residuals.var() * _LENIENCE)
    found = (search.improved(start, residuals) for start in search.starts(residuals))
    return next((rule for rule, worth in found if worth > 0), None)


def find_rules(columns: np.ndarray, y: np.ndarray) -> tuple[tuple[Rule, ...], np.ndarray]:
    """Return the rules, and the residuals that they leave."""
    used = most_relevant(columns, y, _MOST_COLUMNS)
    search = _Search(columns[:, used])
    model = _LeastSquares(search.columns, y)
    rules: list[Rule] = []
    for _ in range(_ROUNDS if search.coarse else 0):
        known = len(rules)
        while len(rules) < known + _RULES_IN_A_ROUND and (rule := _next_rule(search, model.fit(rules)[0])):
            rules.append(rule)
        rules = _pruned(search, model, _revised(search, model, rules), _LENIENCE)
        if len(rules) <= known:
            break
    rules = _pruned(search, model, rules, 1.0)
    renumbered = [tuple(each._replace(column=int(used[each.column])) for each in rule) for rule in rules]
    return tuple(renumbered), model.fit(rules)[0]
