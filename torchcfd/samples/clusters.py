"""Clusters of rows in one way, or in two that cross, such as firms and years."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchcfd.checks.variables import is_constant_within


class Clusters(NamedTuple):
    """Codes (n,), counted from zero. Folds and draws keep the `main` clusters whole."""

    main: np.ndarray | None
    crossed: np.ndarray | None


def _share_between(treatment: np.ndarray, codes: np.ndarray) -> float:
    """The intraclass correlation, or zero if it is negative."""
    sizes = np.bincount(codes)
    residuals = treatment - (np.bincount(codes, treatment) / sizes)[codes]
    within = residuals @ residuals / max(len(codes) - len(sizes), 1)
    return max(1 - within / max(treatment.var(), 1e-300), 0.0)


def arrange(ways: Sequence[np.ndarray], treatment: np.ndarray) -> Clusters:
    """Leave out any way that is nested in another, since the coarser clusters allow for it.

    The main way is the one in which a row shares its treatment with the most others.
    """
    kept: list[np.ndarray] = []
    for codes in sorted(ways, key=np.max):
        if not any(is_constant_within(coarser, codes).all() for coarser in kept):
            kept.append(codes)
    if len(kept) > 2:
        raise ValueError(
            f"cluster gives {len(kept)} ways to cluster the rows, none of them nested in another, and at "
            "most two can be allowed for. Name the two in which the treatment and the outcome are most alike."
        )
    kept.sort(key=lambda codes: -_share_between(treatment, codes) * (len(codes) / (codes.max() + 1) - 1))
    return Clusters(*kept, *[None] * (2 - len(kept)))  # type: ignore[arg-type]
