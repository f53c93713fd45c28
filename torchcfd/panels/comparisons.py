"""One cohort's effect in one period: the ATT on the change in the outcome."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchcfd.panels.adoption import Cell
from torchcfd.study.estimated import Estimate
from torchcfd.study.estimating import estimate
from torchcfd.study.fit import BalanceFit
from torchcfd.support.records import storable
from torchcfd.tables.columns import Column
from torchcfd.tables.panel import Panel


@storable("comparison")
class Comparison(NamedTuple):
    """The arrays run over the units that take part."""

    estimate: float
    units: np.ndarray  # their labels
    treated: np.ndarray
    weights: np.ndarray  # with a mean of one among the treated, and among the controls
    fit: BalanceFit | None  # None if there are no covariates

    def __repr__(self) -> str:
        treated = int(self.treated.sum())
        sizes = f"treated={treated}, controls={len(self.units) - treated}"
        return f"Comparison(estimate={self.estimate:.4g}, {sizes})"


class Compared(NamedTuple):
    comparison: Comparison
    influence: np.ndarray  # (U,)
    allowance: float  # the standard deviation of the bias that may be left
    # (U,): where the cohort is a single cluster, terms of the controls whose spread stands in for its own.
    borrowed: np.ndarray
    doubts: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Comparer:
    panel: Panel
    outcome: np.ndarray  # (U, T)
    outcome_name: str
    covariates: list[Column]  # over the panel's rows
    ways: list[np.ndarray]  # (U,) each: the clusters, or else the units themselves
    is_clustered: bool
    options: dict[str, Any]  # of `estimate`

    def __call__(self, cell: Cell) -> Compared:
        change = self.outcome[:, cell.period] - self.outcome[:, cell.base]
        sampling = np.ones(len(change)) if self.panel.weights is None else self.panel.weights
        lone_way = next((way for way in self.ways if len(np.unique(way[cell.treated])) == 1), None)
        treated, controls = (
            _Mean.of(change, sampling * members, self.ways) for members in (cell.treated, cell.controls)
        )
        borrowed = np.zeros(len(change)) if lone_way is None else controls.of_one_cluster(lone_way)
        weights = treated.masses * cell.treated.sum() + controls.masses * cell.controls.sum()
        members = cell.treated | cell.controls
        units = np.fromiter(self.panel.units, object)[members]
        comparison = Comparison(
            treated.mean - controls.mean, units, cell.treated[members], weights[members], None
        )
        if not self.covariates:
            return Compared(comparison, treated.influence - controls.influence, 0.0, borrowed, ())

        influence = np.zeros(len(change))
        if lone_way is None:
            effect = self._estimate(cell, change, members)
            influence[members] = effect.influence
            weights[members] = effect.fit.weights
            value = effect.estimate
        else:  # the cohort's own noise cannot be measured, so only the controls are modelled
            effect = self._estimate(cell, change, cell.controls)
            influence[cell.controls] = -np.asarray(effect.influence)
            weights[cell.controls] = effect.fit.weights
            value = treated.mean - effect.estimate
        comparison = comparison._replace(estimate=value, weights=weights[members], fit=effect.fit)
        allowance = effect.std_error * effect._allowance.item() ** 0.5
        return Compared(comparison, influence, allowance, borrowed, effect.doubts)

    def _table(self, cell: Cell, members: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The covariates of some units, in the base period."""
        rows = self.panel.rows[members, cell.base]
        return {column.name: column.decoded()[rows] for column in self.covariates}

    def _estimate(self, cell: Cell, change: np.ndarray, members: np.ndarray) -> Estimate:
        """The ATT among the `members`; or if they are only the controls, their mean in the cohort."""
        table = self._table(cell, members)
        covariates = list(table)

        def added(name: str, values: np.ndarray) -> str:
            while name in table:
                name += "_"
            table[name] = values[members]
            return name

        weights = self.panel.weights
        options: dict[str, Any] = self.options | {
            "outcome": added(f"change in {self.outcome_name}", change),
            "covariates": covariates,
            "categorical": [column.name for column in self.covariates if column.has_levels],
            "sample_weight": None if weights is None else weights[members],
            "cluster": [added("cluster", way) for way in self.ways] if self.is_clustered else None,
        }
        if members[cell.treated].any():
            return estimate(table, added("treated", cell.treated), estimand="att", **options)
        target_weight = None if weights is None else weights[cell.treated]
        target = self._table(cell, cell.treated)
        return estimate(table, target=target, target_weight=target_weight, fixed_target=True, **options)


class _Mean(NamedTuple):
    """Of the change among some units. The arrays are (U,), and zero for the others."""

    mean: float
    masses: np.ndarray
    residuals: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(cls, change: np.ndarray, weights: np.ndarray, ways: list[np.ndarray]) -> "_Mean":
        masses = weights / weights.sum()
        mean = float(masses @ np.where(masses > 0, change, 0.0))
        residuals = np.where(masses > 0, change - mean, 0.0)
        # As in `estimate`, a residual is taken from the mean without its own cluster.
        leverage = np.max([np.bincount(way, masses)[way] for way in ways], 0)
        influence = np.divide(masses * residuals, 1 - leverage, out=0 * masses, where=leverage < 1 - 1e-9)
        return cls(mean, masses, residuals, influence)

    def of_one_cluster(self, way: np.ndarray) -> np.ndarray:
        """Terms whose sums by cluster have, as their sum of squares, the variance of one cluster's mean."""
        shares = np.bincount(way, self.masses)
        return (
            self.masses
            * self.residuals
            / shares[way].clip(min=1e-300)
            / (np.count_nonzero(shares) - 1) ** 0.5
        )
