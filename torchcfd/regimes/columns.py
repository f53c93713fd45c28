"""The columns that a period's regression sees. Their number stays bounded as the history grows.

The last two values of every variable are kept as they are. So is the older history while it is short. After
that it enters by each variable's running mean and spread, by the few older values that clearly add to the
prediction, and by one linear index of them all.
"""

from collections import defaultdict

import numpy as np

from torchcfd.outcomes.folds import deal_units
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import regress, with_intercept
from torchcfd.outcomes.learners.task import Task, clipped, is_clearly_positive
from torchcfd.regimes.history import Entry
from torchcfd.tables.features import MANY_LEVELS, DenseFeature, Feature, is_constant

RECENT = 2
_SHORT = 12  # older columns
_MOST_SINGLED_OUT = 6
_CLEAR = 3.0  # in standard errors, for one of many columns
_CLEAR_INDEX = 2.0
_FOLDS = 5


def history_features(
    entries: list[Entry], units: np.ndarray, response: np.ndarray, cluster: np.ndarray
) -> list[Feature]:
    """At n `units`, whose `response` is NaN where it is unknown. A large factor has no older part."""
    recent = [feature for entry in entries if entry.age < RECENT for feature in _varying(entry, units)]
    older = [
        (entry, feature)
        for entry in entries
        if entry.age >= RECENT and len(entry.series.column.levels) <= MANY_LEVELS
        for feature in _varying(entry, units)
    ]
    features = [feature for _, feature in older]
    if len(older) <= _SHORT:
        return recent + features
    kept = recent + _running_means(older, len(units))
    return kept + _what_is_left(kept, features, response, cluster)


def _varying(entry: Entry, units: np.ndarray) -> list[Feature]:
    """Of two levels, the second says all."""
    features = [feature for feature in entry.features(units) if not feature.constant]
    is_binary = len(features) == 2 and features[0].level is not None and not features[1].is_flag
    return features[is_binary:]


def _running_means(older: list[tuple[Entry, Feature]], rows: int) -> list[Feature]:
    """Of each variable, and of a number's distance from its period's mean, in case both extremes matter."""
    by_name = defaultdict(list)
    for entry, feature in older:
        name = str(entry.series.column.name) + ("" if feature.level is None else f"={feature.level}")
        values = feature.filled(rows)
        by_name[f"earlier mean of {name}"].append(values)
        if len(np.unique(values)) > 2:
            by_name[f"earlier spread of {name}"].append(np.abs(values - values.mean()))
    means = {name: np.mean(values, 0) for name, values in by_name.items()}
    return [DenseFeature(name, name, values, constant=is_constant(values)) for name, values in means.items()]


def _standardised(features: list[Feature], rows: int) -> np.ndarray:
    columns = np.column_stack([np.empty((rows, 0)), *(feature.filled(rows) for feature in features)])
    columns = (columns - columns.min(0)) / np.ptp(columns, axis=0).clip(min=1e-300)
    return (columns - columns.mean(0)) / columns.std(0).clip(min=1e-300)


def _what_is_left(
    kept: list[Feature], older: list[Feature], response: np.ndarray, cluster: np.ndarray
) -> list[Feature]:
    """The older columns that predict the response beyond the `kept` ones, and an out-of-fold index."""
    rows = len(response)
    is_known = ~np.isnan(response)
    known = np.flatnonzero(is_known)
    basis = with_intercept(_standardised([each for each in kept if isinstance(each, DenseFeature)], rows))
    y = Likelihood.normal(response[known]).standardised(np.where(is_known, response, response[known[0]]))
    both = np.column_stack([y, _standardised(older, rows)])
    both = both - basis @ np.linalg.lstsq(basis[known], both[known], rcond=1e-8)[0]
    if not both[known, 0].std() > 1e-8:
        return []
    task = Task(both[:, 1:], both[:, 0] / both[known, 0].std(), None, Likelihood("identity", 0.0, 1.0))

    whole = regress(task.take(known))
    significance = np.abs(whole.values / whole.std_errors)[1:]
    clearest = np.argsort(-significance, kind="stable")[:_MOST_SINGLED_OUT]
    features = [older[place] for place in clearest if significance[place] > _CLEAR]

    fold = deal_units(cluster, np.zeros(rows, int), is_known, _FOLDS, np.random.default_rng(0))
    index = np.zeros(rows)
    for part in np.unique(fold):
        if len(training := known[fold[known] != part]):
            slopes = regress(task.take(training), start=whole).values[1:]
            index[fold == part] = clipped(task.columns[fold == part]) @ slopes
    if is_clearly_positive((index * task.y)[known], _CLEAR_INDEX):
        features.append(DenseFeature("an index of the older history", "the older history", index))
    return features
