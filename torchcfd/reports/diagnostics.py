"""Weighted statistics, and the warnings for weights and outcomes that cannot be trusted."""

import numpy as np

from torchcfd.checks.roles import warn_of_second_roles
from torchcfd.checks.weights import warn_of_thin_groups
from torchcfd.reports.overlap import could_take_overlap
from torchcfd.tables.study import Study


def moments(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances of values (n,) under distributions (k, n).

    The variance is the unbiased one for reliability weights, and NaN where all the mass is on one row.
    """
    means = masses @ values
    spare = 1 - np.square(masses).sum(1)
    squares = (masses * np.square(values - means[:, None])).sum(1)
    return means, squares / np.where(spare > 1e-12, spare, np.nan)


def cumulative(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values in order, and each cumulative distribution function at them."""
    points, place = np.unique(values, return_inverse=True)
    return points, np.stack([np.bincount(place, row, len(points)) for row in masses]).cumsum(1)


def inspect_weights(study: Study, weights: np.ndarray) -> None:
    rows = len(study.sample)
    warn_of_thin_groups(
        study.masses(weights),
        study.groups.codes,
        study.sizes.tolist(),
        [study.groups.describe(code) for code in range(len(study.groups))],
        ((repr(feature.name), feature.filled(rows)) for feature in study.features),
        remedy="see balance_table(), and consider a narrower population"
        + ", such as estimand='ato'" * could_take_overlap(study),
    )


def inspect_outcomes(study: Study, names: list[str], outcomes: np.ndarray) -> None:
    """Warn of an outcome with a second role. Only in a survey, with no effect, may it be a covariate."""
    has_effect = len(study.groups) > 1 or study.dose is not None
    warn_of_second_roles(
        dict(zip(names, outcomes.T, strict=True)),
        ((feature.source, feature.values) for feature in study.features if has_effect),
        {} if study.sample.weights is None else {"sample_weight": study.sample.weights},
        named_roles={str(column.name): column.role for column in study.assignments},
        named_covariates=study.covariates if has_effect else (),
    )
