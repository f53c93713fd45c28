"""The backward regressions.

The last period's response is the outcome. Each earlier period's is the next one's regression, taken at the
treatment that the regime prescribes there. Every unit that is still seen takes part, whether it has followed
the regime or not, and its earlier treatments are among the columns.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.choice import choose_corrector, is_default
from torchcfd.outcomes.ensemble.model import Ensemble
from torchcfd.outcomes.learners import boosting, linear, rules
from torchcfd.outcomes.model import FittedCorrector, OutcomeFit
from torchcfd.outcomes.trees import can_find_pattern, missed_pattern
from torchcfd.regimes.columns import history_features
from torchcfd.regimes.courses import NO_TREATMENT, Courses
from torchcfd.regimes.history import Histories
from torchcfd.regimes.studies import rows_of, study_of
from torchcfd.samples.sample import Sample
from torchcfd.study.refining import fit_unweighted, regression_sample
from torchcfd.support.warnings import warn
from torchcfd.tables.groups import Groups

_KEPT_SYSTEMS = 24  # with more periods, keeping each one's factorisation would take too much memory


@dataclass(frozen=True, eq=False)
class Regression:
    """Of one period's response, on the history and that period's treatment. It runs over n of the units."""

    units: np.ndarray  # (n,): those that have a row in the period
    group_of: np.ndarray  # (levels,): each treatment's place among the G that occur, or NO_TREATMENT
    model: FittedCorrector
    fitted: np.ndarray  # (n, G)

    def at(self, prescribed: np.ndarray) -> np.ndarray:
        """From the units' treatments (U,) to their predictions. NaN where no unit had that treatment."""
        group = self.group_of[prescribed[self.units]]
        values = np.full(len(prescribed), np.nan)
        values[self.units] = np.where(
            group == NO_TREATMENT, np.nan, self.fitted[np.arange(len(group)), group]
        )
        return values


@dataclass(frozen=True, eq=False)
class Regressor:
    courses: Courses
    histories: Histories
    outcome_model: Any
    seed: int
    device: torch.device
    _of_outcome: list[Regression] = field(default_factory=list)  # which all regimes share

    def __call__(self, period: int, response: np.ndarray) -> Regression:
        """The `response` (U,) is NaN where it is unknown."""
        if period < self.courses.periods - 1:
            return self._regression(period, response)
        if not self._of_outcome:
            self._of_outcome.append(self._regression(period, response))
        return self._of_outcome[0]

    def _regression(self, period: int, response: np.ndarray) -> Regression:
        units = np.flatnonzero(self.courses.panel.is_present[:, period])
        occurring = np.unique(self.courses.treatments[~np.isnan(response), period])
        group_of = np.full(len(self.courses.groups), NO_TREATMENT)
        group_of[occurring] = np.arange(len(occurring))
        # The treatment of a unit that is not seen again plays no part.
        codes = group_of[self.courses.treatments[units, period]].clip(min=0)
        labels = tuple(self.courses.groups.labels[code] for code in occurring)
        groups = Groups(replace(self.courses.groups.column, values=codes, levels=labels), codes)
        sample = self._sample(period, units, groups, response[units])
        model, fit = self._fitted(sample)
        assert fit.correction is not None
        return Regression(units, group_of, model, on_host(fit.correction.fitted[..., 0]))

    def _sample(self, period: int, units: np.ndarray, groups: Groups, response: np.ndarray) -> Sample:
        clusters = [np.unique(way[units], return_inverse=True)[1] for way in self.courses.clusters]
        together = clusters[0] if clusters else np.arange(len(units))
        features = history_features(self.histories.entries(period), units, response, together)
        study = study_of(rows_of(units, self.courses.panel.weights), groups, features)
        condenses = is_default(self.outcome_model)
        return regression_sample(study, response, self.courses.outcome_name, clusters, self.device, condenses)

    def _fitted(self, sample: Sample) -> tuple[FittedCorrector, OutcomeFit]:
        """There is a fit for each period and regime, so the learners join in only where they are needed."""
        if not is_default(self.outcome_model):
            model, fit = fit_unweighted(choose_corrector(self.outcome_model, exact=False), sample, self.seed)
            if _misses_pattern(model, fit):
                warn(
                    "Boosted trees find a pattern that the outcome model has missed, so the interval may "
                    "be too short. Leave outcome_model out."
                )
            return model, fit
        keeps_systems = self.courses.periods <= _KEPT_SYSTEMS
        process = Ensemble(False, methods=(), learns_propensities=False, keeps_systems=keeps_systems)
        model, fit = fit_unweighted(process, sample, self.seed)
        if _misses_pattern(model, fit):
            return fit_unweighted(replace(process, methods=(linear, boosting, rules)), sample, self.seed)
        return model, fit


def _misses_pattern(model: FittedCorrector, fit: OutcomeFit) -> bool:
    sample = model.training.sample
    if not can_find_pattern(sample):
        return False
    assert fit.correction is not None
    return bool(missed_pattern(sample, fit.predictions.rows.mean(1), fit.correction.residuals).any())
