"""A cross-fitted model of one hazard: of a cause of the event, or of censoring.

It is a pooled logistic regression, with a free baseline for each group and interval. Each term has a prior
variance, which is learned from the evidence (MacKay's rule) and shrunk toward that of its kind.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcfd.lifetimes.features import Columns, Terms

_PERIODS = (-1.0, 0.0, 1.0)
_MOST_ROWS = 20_000  # that the coefficients are learned from
_LEAST_EVENTS = 5  # with fewer, the model is its baseline
_STEPS = 12
_CENTRED_EVERY = 3  # steps, of which the last is one
_BASELINE_STEPS = 4
_FIRST_VARIANCES = (0.1, 0.01, 0.003, 0.003, 0.01, 0.003)  # of each kind of term
_MOST_LOG_ODDS = 12.0
_CHUNK = 2048


class RiskSets(NamedTuple):
    """Of the n rows, in M intervals."""

    last: np.ndarray  # the last interval in which each row is at risk, or −1 for none
    happened: np.ndarray  # whether the row's time at risk ended in what this hazard is of
    group: np.ndarray
    weights: np.ndarray
    shape: tuple[int, int]  # (G, M)

    def take(self, rows: np.ndarray) -> "RiskSets":
        return RiskSets(
            self.last[rows], self.happened[rows], self.group[rows], self.weights[rows], self.shape
        )

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add the rows' values (n,) by their group and last interval: (G, M)."""
        totals = np.zeros((self.shape[0], self.shape[1] + 1))
        np.add.at(totals, (self.group, self.last), values)
        return totals[:, :-1]

    def crude_hazards(self) -> np.ndarray:
        at_risk = self.totals(self.weights)[:, ::-1].cumsum(1)[:, ::-1]
        return self.totals(self.weights * self.happened) / at_risk.clip(min=1e-300)

    def expected(self) -> np.ndarray:
        """Each row's number of events under the crude hazards of its group."""
        return np.pad(self.crude_hazards().cumsum(1), ((0, 0), (0, 1)))[self.group, self.last]


class Hazard(NamedTuple):
    odds: np.ndarray  # (G, M): the baseline. It is infinite where all who are at risk have the event.
    ratios: np.ndarray  # (periods, P, G): each point's factor on the odds, out of fold
    period: np.ndarray  # (M,)

    def at(self, step: int) -> np.ndarray:
        """(P, G)"""
        return 1 - 1 / (1 + self.odds[:, step] * self.ratios[self.period[step]])


def fit_hazard(risk: RiskSets, columns: Columns, fold: np.ndarray, random: np.random.Generator) -> Hazard:
    """The rows are the first of the points of the `columns`, and each is in one `fold`."""
    groups, steps = risk.shape
    points = len(columns.values)
    events = np.bincount(risk.last[risk.happened], minlength=steps)
    middles = (events.cumsum() - events / 2) / max(events.sum(), 1)
    period = np.minimum(middles * len(_PERIODS), len(_PERIODS) - 1).astype(int)
    ratios = np.ones((len(_PERIODS), points, groups))
    if events.sum() >= _LEAST_EVENTS:
        rows = np.sort(random.permutation(len(fold))[:_MOST_ROWS])
        part = risk.take(rows)
        # The weights then add up to the effective sample size, which the evidence goes by.
        part = part._replace(weights=part.weights * part.weights.sum() / np.square(part.weights).sum())
        terms = Terms(columns, groups, rows, part.weights * (part.happened - part.expected()))
        coefficients, centres = _Regression(part, terms, rows, period).by_fold(fold[rows], fold.max() + 1)
        of_points = np.pad(fold, (0, points - len(fold)), constant_values=-1)  # a target takes the whole fit
        for place, group, chunk in _blocks(points, groups):
            values = terms.at(chunk, np.full(len(chunk), group), _PERIODS[place]) - centres[place, group]
            log_odds = np.einsum("pt,pt->p", values, coefficients[of_points[chunk]])
            ratios[place, chunk, group] = np.exp(log_odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))
    baseline = _Baseline(risk, period)
    for _ in range(_BASELINE_STEPS):
        baseline.improve(ratios[:, np.arange(len(fold)), risk.group])
    return Hazard(baseline.odds, ratios, period)


def _blocks(points: int, groups: int) -> Iterator[tuple[int, int, np.ndarray]]:
    for place, group in np.ndindex(len(_PERIODS), groups):
        for first in range(0, points, _CHUNK):
            yield place, group, np.arange(first, min(first + _CHUNK, points))


class _Baseline:
    """Odds under which each group has as many events in each interval as it was expected to have."""

    def __init__(self, risk: RiskSets, period: np.ndarray) -> None:
        self.risk = risk
        self.in_period = (period == np.arange(len(_PERIODS))[:, None]).astype(np.float32)
        crude = risk.crude_hazards()
        is_certain = crude > 1 - 1e-12
        self.odds = np.where(is_certain, np.inf, crude / np.where(is_certain, 1.0, 1 - crude))
        self.events = risk.totals(risk.weights * risk.happened)
        self.is_free = (crude > 0) & ~is_certain

    def chances(self, ratios: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield a group, some of its rows, its free intervals, and the rows' hazards there while at risk."""
        risk = self.risk
        for group, is_free in enumerate(self.is_free):
            steps = np.flatnonzero(is_free)
            by_period = self.in_period[:, steps] * self.odds[group, steps].clip(max=1e12).astype(np.float32)
            members = np.flatnonzero(risk.group == group)
            for rows in np.array_split(members, len(members) // _CHUNK + 1):
                odds = ratios[:, rows].T.astype(np.float32) @ by_period
                odds *= steps <= risk.last[rows, None]
                odds /= 1 + odds
                yield group, rows, steps, odds

    def improve(self, ratios: np.ndarray) -> None:
        """One Newton step on the logarithm of the expected events, given the (periods, n) ratios."""
        expected = np.zeros_like(self.odds)
        variance = np.zeros_like(self.odds)
        for group, rows, steps, chances in self.chances(ratios):
            weights = self.risk.weights[rows].astype(np.float32)
            events = weights @ chances
            expected[group, steps] += events
            variance[group, steps] += events - weights @ np.square(chances, out=chances)
        expected = expected[self.is_free].clip(min=1e-300)
        slope = (variance[self.is_free] / expected).clip(min=0.25)
        self.odds[self.is_free] *= np.exp(np.log(self.events[self.is_free] / expected) / slope)


class _Regression:
    def __init__(self, risk: RiskSets, terms: Terms, rows: np.ndarray, period: np.ndarray) -> None:
        self.risk = risk
        self.kind = terms.kind
        self.baseline = _Baseline(risk, period)
        self.values = np.stack([terms.at(rows, risk.group, each) for each in _PERIODS])  # (periods, n, terms)
        counts = risk.happened & self.baseline.is_free[risk.group, risk.last]
        self.events = counts * (period[risk.last] == np.arange(len(_PERIODS))[:, None])
        self.centres = np.zeros((len(_PERIODS), risk.shape[0], len(self.kind)))

    def _moments(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refit the baseline, and return each row's residual and information in each period."""
        ratios = np.exp((self.values @ coefficients).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        for _ in range(2):
            self.baseline.improve(ratios)
        expected = np.zeros_like(ratios)
        information = np.zeros_like(ratios)
        for _, rows, steps, chances in self.baseline.chances(ratios):
            in_period = self.baseline.in_period[:, steps]
            expected[:, rows] = in_period @ chances.T
            information[:, rows] = in_period @ (chances * (1 - chances)).T
        return self.risk.weights * (self.events - expected), self.risk.weights * information

    def _centre(self, information: np.ndarray) -> None:
        """Take out of the terms what the baseline absorbs, so that a Newton step need not move it."""
        member = self.risk.group == np.arange(self.risk.shape[0])[:, None]
        weights = information[:, None] * member  # (periods, G, n)
        shifts = weights @ self.values / weights.sum(2, keepdims=True).clip(min=1e-300)
        self.centres += shifts
        for values, shift in zip(self.values, shifts, strict=True):
            values -= shift[self.risk.group]

    def _derivatives(
        self, residuals: np.ndarray, information: np.ndarray, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of some rows' log-likelihood, and minus its Hessian."""
        counts = rows & (information > 0)
        values = self.values[counts]
        scaled = values * np.sqrt(information[counts])[:, None]
        return residuals[counts] @ values, scaled.T @ scaled

    def by_fold(self, fold: np.ndarray, folds: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients without each fold and last with all rows, and the centres of the terms.

        A fold is left out by one step of Newton's method from the whole fit.
        """
        coefficients = np.zeros(len(self.kind))
        first = np.array(_FIRST_VARIANCES)
        variances = first[self.kind]
        for step in range(_STEPS + 1):
            residuals, information = self._moments(coefficients)
            if step % _CENTRED_EVERY == 0:
                self._centre(information)
            gradient, hessian = self._derivatives(residuals, information, fold >= 0)
            gradient -= coefficients / variances
            hessian += np.diag(1 / variances)
            if step == _STEPS:
                break
            covariance = np.linalg.inv(hessian)
            move = covariance @ gradient
            # A step that moves a typical row's log odds by more than one may overshoot.
            size = np.sqrt(
                np.sum(information * np.square(self.values @ move)) / max(information.sum(), 1e-300)
            )
            coefficients += move / max(size, 1.0)
            if step < _STEPS - 2:
                determined = (1 - covariance.diagonal() / variances).clip(min=0)
                squares, counts = (
                    np.bincount(self.kind, each, len(first)) for each in (coefficients**2, determined)
                )
                of_kinds = (squares + first) / (counts + 1)
                variances = (np.square(coefficients) + of_kinds[self.kind]) / (determined + 1)
        without = []
        for left_out in range(folds):
            of_fold, curvature = self._derivatives(residuals, information, fold == left_out)
            without.append(coefficients + np.linalg.solve(hessian - curvature, gradient - of_fold))
        return np.stack([*without, coefficients]), self.centres
