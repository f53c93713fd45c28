"""One period's weights: those who still follow the regime stand for those who did a period before."""

from dataclasses import replace

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import find_gaps, warn_of_gaps
from torchcfd.checks.variables import Variable
from torchcfd.checks.weights import FAR_FROM_TARGET
from torchcfd.kernels import Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.regimes.columns import RECENT
from torchcfd.regimes.courses import Courses
from torchcfd.regimes.history import Entry
from torchcfd.regimes.regressions import Regression
from torchcfd.regimes.studies import rows_of, study_of
from torchcfd.reports.balance_table import BalanceTable, balance_table
from torchcfd.study.refining import LINEAR_TIME, is_large
from torchcfd.support.warnings import warn
from torchcfd.tables.covariates import as_variables
from torchcfd.tables.features import DenseFeature, Feature, features_of
from torchcfd.tables.groups import Groups


@torch.no_grad()
def follower_masses(
    regression: Regression, follows: np.ndarray, before: np.ndarray, prescribed: np.ndarray
) -> np.ndarray:
    """Masses (U,) on the units that `follows` marks, toward the masses `before`, in the learned kernel."""
    sample = regression.model.training.sample
    units = regression.units
    refinement = regression.model.refinement()
    points = refinement.beside(sample.points)
    # Under a rule, the regression jumps where the prescribed treatment changes.
    treatments = points.new_tensor(prescribed[units, None] == np.unique(prescribed[follows]))
    distance = (refinement.scales * points.std(0)).norm().clamp(min=1e-9)
    scales = torch.cat([refinement.scales, (distance / 2).expand(treatments.shape[1])])
    points = torch.cat([points, treatments], 1)

    rows, target = (sample.group.new_tensor(np.flatnonzero(each[units])) for each in (follows, before))
    # The refinement's ridge is for groups that are each in several terms of the objective.
    ridge = refinement.ridge / sample.groups
    layer = CFDWeights(Rescaled("energy", scales), ridge=ridge, **LINEAR_TIME if is_large(sample) else {})
    weights = layer(
        points[rows],
        sample_weight=None if sample.sample_weight is None else sample.sample_weight[rows],
        target=points[target],
        target_weight=points.new_tensor(before[before > 0]),
    )
    masses = np.zeros(len(before))
    masses[follows] = on_host(weights / weights.sum())
    return masses


def _features(entries: list[Entry], units: np.ndarray, target: np.ndarray) -> list[Feature]:
    """Over the units and then the target's. Under a fixed regime, all have had the same treatments."""
    features = []
    for entry in entries:
        column = entry.column(np.r_[units, target])
        if entry.series.column.role != "treatment" or len(column.levels) > 1:
            features += features_of(column, len(units))
    return features or [
        DenseFeature("no covariates", None, np.zeros(len(units) + len(target)), constant=True)
    ]


def history_balance(
    courses: Courses,
    entries: list[Entry],
    follows: np.ndarray,
    masses: np.ndarray,
    before: np.ndarray,
    title: str,
) -> BalanceTable:
    """The balance of the whole history. It warns if the followers stay far from their target."""
    units = np.flatnonzero(follows)
    target = np.flatnonzero(before)
    rows = rows_of(units, courses.panel.weights)
    groups = Groups.single(rows)
    study = study_of(rows, groups, _features(entries, units, target), rows_of(target, before))
    table = balance_table(
        study,
        masses[units],
        study.features,
        denominator=None,
        binary="raw",
        pair=None,
        subset=None,
        threshold=None,
    )
    gaps = np.nan_to_num(np.abs(table["difference_after"]))
    if gaps.max() > FAR_FROM_TARGET:
        warn(
            f"After weighting, the followers' mean of {table['covariate'][gaps.argmax()]!r} is still "
            f"{gaps.max():.1f} standard deviations from their target's, so the estimate rests on the "
            "regression. See balance_table()."
        )
    return replace(table, comparison=title)


def warn_of_positivity(
    courses: Courses, entries: list[Entry], follows: np.ndarray, followed: np.ndarray, prescribed: np.ndarray
) -> None:
    """Look for recent histories with which no unit goes on, among those that `followed` a period before."""
    units = np.r_[np.flatnonzero(follows), np.flatnonzero(followed & ~follows)]
    variables = as_variables(entry.column(units) for entry in entries if entry.age < RECENT)
    variables.append(Variable("the prescribed treatment", prescribed[units] * 1.0, courses.groups.names))
    target = courses.sampling_weights[units]
    clusters = [way[follows] for way in courses.clusters]
    gaps = find_gaps(variables, np.zeros(follows.sum(), int), target / target.sum(), None, clusters)
    remedy = "The mean there is an extrapolation. Choose a regime that such units can follow."
    warn_of_gaps(gaps, ["The group that goes on with it"], remedy)
