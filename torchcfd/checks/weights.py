"""Warnings about the weights that need no outcome: a small effective sample size, or a large SMD."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from torchcfd.support.warnings import warn
from torchcfd.support.words import count

LEAST_EFFECTIVE_ROWS = 10
FAR_FROM_TARGET = 1.0  # as a standardised mean difference


def effective_size(masses: np.ndarray) -> np.ndarray:
    """Return (Σw)² / Σw² along the last dimension; zero where all are zero."""
    return masses.sum(-1) ** 2 / np.square(masses).sum(-1).clip(1e-300)


def small_sample_cause(group: int, where: str = "") -> Hashable:
    """The weights and the interval each have a check of the effective sample size. One warning is enough."""
    return "effective sample size", group, where


def warn_of_single_target(target_rows: int) -> None:
    if target_rows == 1:
        warn(
            "The target has one row, so the weights go to the rows that are nearest to that point. If it "
            "holds a population's means, match those with balance(method='entropy'), and pass "
            "fixed_target=True for the effect."
        )


def warn_of_wide_table(columns: int, rows: int) -> None:
    if columns >= rows:
        warn(
            f"The covariates make {columns:,} columns, for only {rows:,} rows, so no weights can balance "
            "them all. The interval holds if a few of them carry the confounding, and may be too short if "
            "many each carry a little. Leave out those that cannot be confounders."
        )


def warn_of_thin_groups(
    masses: np.ndarray,
    group: np.ndarray,
    sizes: Sequence[int],
    names: Sequence[str],
    columns: Iterable[tuple[str, np.ndarray]],
    remedy: str,
) -> None:
    """Warn of each group that rests on a handful of rows, or that its weights leave far from the target.

    `masses` (groups + 1, P) are the weighted groups' and last the target's. `group` (n,) numbers the rows,
    and the named `columns` run over those and then the rows of any target sample.
    """
    gaps, gap_columns = _largest_gaps(masses, group, columns)
    for code, (size, effective, gap) in enumerate(zip(sizes, effective_size(masses[:-1]), gaps, strict=True)):
        if effective < min(LEAST_EFFECTIVE_ROWS, max(size / 2, 4.999)) or gap > FAR_FROM_TARGET:
            distance = f"{gap:.1f} standard deviations" if gap < 1e6 else "far"
            left = ""
            if gap > FAR_FROM_TARGET:
                left = f", and its mean of {gap_columns[code]} is still {distance} from the target's"
            warn(
                f"The weights of {names[code]} have an effective sample size (ESS) of {effective:.1f}, from "
                f"{count(size, 'row')}{left}. The group is too small or overlaps the others too little for a "
                f"reliable estimate: {remedy}.",
                cause=small_sample_cause(code) if effective < LEAST_EFFECTIVE_ROWS else None,
            )


def _largest_gaps(
    masses: np.ndarray, group: np.ndarray, columns: Iterable[tuple[str, np.ndarray]]
) -> tuple[np.ndarray, list[str]]:
    """Return each group's largest standardised mean difference (SMD) from the target, and its column."""
    rows = len(group)
    sizes = np.bincount(group)
    offsets = masses[:-1] - masses[-1]
    largest = np.zeros(len(sizes))
    names = [""] * len(sizes)
    for name, values in columns:
        if not np.ptp(values):
            continue
        values = (values - values.min()) / np.ptp(values)
        within = values[:rows] - (np.bincount(group, values[:rows]) / sizes)[group]
        gaps = np.abs(offsets @ values) / max(np.sqrt(within @ within / rows), 1e-9)
        for code in np.flatnonzero(gaps > largest):
            largest[code] = gaps[code]
            names[code] = name
    return largest, names
