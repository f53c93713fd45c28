"""Weighted statistics, and the warnings for weights and outcomes that cannot be trusted."""

import numpy as np

from torchcfd.support.warnings import warn
from torchcfd.support.words import count
from torchcfd.tables.study import Study


def effective_size(masses: np.ndarray) -> np.ndarray:
    """Return (Σw)² / Σw² along the last dimension; zero where all are zero."""
    return masses.sum(-1) ** 2 / np.square(masses).sum(-1).clip(1e-300)


def moments(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and variances of values (n,) under distributions (k, n).

    The variance is the unbiased one for reliability weights, and NaN where all the mass is on one row.
    """
    means = masses @ values
    spare = 1 - np.square(masses).sum(1)
    squares = (masses * np.square(values - means[:, None])).sum(1)
    return means, squares / np.where(spare > 1e-12, spare, np.nan)


def cumulative(values: np.ndarray, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct values in order, and each distribution's function at them."""
    points, place = np.unique(values, return_inverse=True)
    return points, np.stack([np.bincount(place, row, len(points)) for row in masses]).cumsum(1)


def warn_of_thin_groups(study: Study, weights: np.ndarray) -> None:
    """Warn of each group that rests on a handful of rows, or that its weights leave far from the target."""
    masses = study.masses(weights)
    sizes = study.sizes
    effective = effective_size(masses[:-1])
    gaps, names = _largest_gaps(study, masses)
    for code, (size, ess, gap) in enumerate(zip(sizes, effective, gaps, strict=True)):
        if ess < min(10, max(size / 2, 4.999)) or gap > 1:
            distance = f"{gap:.1f} standard deviations" if gap < 1e6 else "far"
            left = f", and its mean of {names[code]!r} is still {distance} from the target's" * bool(gap > 1)
            warn(
                f"The weights of {study.groups.describe(code)} have an effective sample size (ESS) of "
                f"{ess:.1f}, from {count(size, 'row')}{left}. The group is too small or overlaps the "
                "others too little for a reliable estimate: see balance_table(), and consider a narrower "
                "population."
            )


def _largest_gaps(study: Study, masses: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return how far each group's means are from the target's, at most, in within-group deviations."""
    codes = study.groups.codes
    rows = len(study.sample)
    sizes = np.bincount(codes)
    offsets = masses[:-1] - masses[-1]
    largest = np.zeros(len(sizes))
    names = [""] * len(sizes)
    for feature in study.features:
        if feature.constant:
            continue
        values = feature.filled(rows)
        values = (values - values.min()) / np.ptp(values)
        within = values[:rows] - (np.bincount(codes, values[:rows]) / sizes)[codes]
        gaps = np.abs(offsets @ values) / max(np.sqrt(within @ within / rows), 1e-9)
        for code in np.flatnonzero(gaps > largest):
            largest[code] = gaps[code]
            names[code] = feature.name
    return largest, names


def warn_of_second_roles(study: Study, names: list[str], outcomes: np.ndarray) -> None:
    """By name, or as a copy of the values."""
    columns = study.assignments
    weights = study.sample.weights
    for name, values in zip(names, outcomes.T, strict=True):
        varies = np.ptp(values) > 0
        features = study.features if varies else []
        copies = [each.source for each in features if np.array_equal(each.values[: len(values)], values)]
        if (len(study.groups) > 1 or study.dose) and (
            copies := [c for c in study.covariates if str(c) == name] or copies
        ):
            also = "" if str(copies[0]) == name else f", as {copies[0]!r}"
            warn(
                f"The outcome {name!r} is among the covariates{also}, so the weights balance its effect "
                "away. Remove it from covariates, unless this is a check of balance."
            )
        roles = [column.role for column in columns if str(column.name) == name]
        if (
            weights is not None
            and varies
            and values.min() > 0
            and np.array_equal(values / values.max(), weights)
        ):
            roles.append("sample_weight")
        if roles:
            warn(f"The outcome {name!r} is also the {roles[0]}. Check that the right column is named.")
