"""One regime's mean: regress backward in time, and then weight forward.

With a_t the masses of period t, and Q_t its regression at the prescribed treatment, the estimate is

    mean Q_1 + the sum over t of a_t · (Q_{t+1} − Q_t),    where Q_{T+1} is the outcome.

Each Q_t is itself fitted to Q_{t+1}, so the estimate's whole coefficients c_t on Q_{t+1} are more than a_t.
They are those that estimate c_{t−1} · Q_t, and so follow from each other, period by period. A unit's
influence is the sum of c_t times its residuals.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.model import Correction
from torchcfd.outcomes.process.covariance import spread
from torchcfd.regimes.balancing import follower_masses, history_balance, warn_of_positivity
from torchcfd.regimes.regressions import Regression, Regressor
from torchcfd.reports.balance_table import BalanceTable
from torchcfd.support.warnings import noting_doubts, withholding_doubts


class Regime(NamedTuple):
    name: Any
    prescribed: np.ndarray  # (U, T)
    follows: np.ndarray  # (U, T)


class RegimeMean(NamedTuple):
    estimate: float
    influence: np.ndarray  # (U,)
    allowance: float  # the standard deviation of the bias that may be left
    unlearned: float  # the part of it that stands for the learners' want of rows
    masses: np.ndarray  # (U, T)
    tables: list[BalanceTable]
    model_shares: list[dict[str, float]]
    doubts: dict[str, list[str]]  # under the words for each period


class Sequence:
    def __init__(self, regime: Regime, regressor: Regressor, on_step: Callable[[], None]) -> None:
        self.regime = regime
        self.regressor = regressor
        self.courses = regressor.courses
        self.on_step = on_step
        self.places = [f"{regime.name!r} at {self.courses.when(t)}" for t in range(self.courses.periods)]
        self.doubts: dict[str, list[str]] = {place: [] for place in self.places}

    @contextmanager
    def _in_period(self, period: int) -> Iterator[None]:
        """Keep a step's doubts under its period, and name that in any error."""
        with withholding_doubts(), noting_doubts() as doubts:
            try:
                yield
            except ValueError as error:
                raise ValueError(f"For {self.places[period]}: {error}") from None
        self.doubts[self.places[period]] += doubts
        self.on_step()

    def _regressions(self) -> list[Regression]:
        """The last period's comes first."""
        regressions = []
        response = self.courses.outcome
        for period in reversed(range(self.courses.periods)):
            with self._in_period(period):
                regressions.append(self.regressor(period, response))
                response = regressions[-1].at(self.regime.prescribed[:, period])
                self._check_predicted(period, response)
        return regressions

    def _followed(self, period: int) -> np.ndarray:
        """The units that come to this period under the regime."""
        return self.regime.follows[:, period - 1] if period else self.courses.panel.is_present[:, 0]

    def _check_predicted(self, period: int, predictions: np.ndarray) -> None:
        if (is_unknown := self._followed(period) & np.isnan(predictions)).any():
            treatment = self.courses.groups.describe(self.regime.prescribed[is_unknown, period][0])
            raise ValueError(
                f"The regime prescribes {treatment} for {self.courses.panel.name(is_unknown)}, but no unit "
                "has that treatment then and is seen after it. Choose a regime that is nearer to what was "
                "done."
            )

    def mean(self) -> RegimeMean:
        regressions = self._regressions()
        shares = [regression.model.shares() for regression in regressions]
        before = self.courses.sampling_weights / self.courses.sampling_weights.sum()
        first = regressions[-1].at(self.regime.prescribed[:, 0])
        estimate = before @ first
        influence = before * (first - estimate)
        coefficients = before
        masses = []
        tables = []
        allowance = 0.0
        unlearned = 0.0
        for period in range(self.courses.periods):
            regression = regressions.pop()
            prescribed = self.regime.prescribed[:, period]
            with self._in_period(period):
                before, table = self._weigh(period, regression, before)
                correction = _correct(regression, prescribed, before, coefficients)
            estimate += correction.means.item() - coefficients @ np.nan_to_num(regression.at(prescribed))
            coefficients = np.zeros(len(before))
            coefficients[regression.units] = on_host(correction.coefficients).ravel()
            influence[regression.units] += (
                coefficients[regression.units] * on_host(correction.residuals).ravel()
            )
            # The same confounders are shrunk in every period, so the periods' biases are taken to add up.
            allowance += _deviation(correction.whole_bias())
            if correction.unlearned is not None:
                unlearned += _deviation(correction.unlearned.covariance())
            masses.append(before)
            tables.append(table)
        return RegimeMean(
            float(estimate),
            influence,
            allowance,
            unlearned,
            np.column_stack(masses),
            tables,
            shares,
            self.doubts,
        )

    def _weigh(
        self, period: int, regression: Regression, before: np.ndarray
    ) -> tuple[np.ndarray, BalanceTable]:
        follows = self.regime.follows[:, period]
        prescribed = self.regime.prescribed[:, period]
        entries = self.regressor.histories.entries(period)
        masses = follower_masses(regression, follows, before, prescribed)
        warn_of_positivity(self.courses, entries, follows, self._followed(period), prescribed)
        target = f"those who followed it through {self.courses.when(period - 1)}" if period else "all units"
        title = (
            f"the units that follow {self.regime.name!r} through {self.courses.when(period)}, minus {target}"
        )
        return masses, history_balance(self.courses, entries, follows, masses, before, title)


def _deviation(variance: Tensor) -> float:
    return float(variance.clamp(min=0).sqrt())


def _correct(
    regression: Regression, prescribed: np.ndarray, masses: np.ndarray, target: np.ndarray
) -> Correction:
    """Estimate the sum of the regression at the prescribed treatments, under the signed masses `target`."""
    sample = regression.model.training.sample
    units = regression.units
    group = sample.group.new_tensor(regression.group_of[prescribed[units]])
    on_sites = spread(sample.outcomes.new_tensor(target[units, None]), group, sample.groups)
    return regression.model.functionals(sample.outcomes.new_tensor(masses[units, None]), on_sites)
