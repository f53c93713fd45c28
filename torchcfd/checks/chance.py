"""Whether chance alone would leave a part of the rows without a group, had the treatment been randomised.

Evidence is minus the logarithm of a p-value.
"""

from collections.abc import Sequence

import numpy as np

from torchcfd.checks.variables import is_constant_within

_TILTS = np.geomspace(1e-3, 1e3, 61)  # at which Chernoff's bound is tried, for shares with a norm of one


def assignment_units(group: np.ndarray, clusters: Sequence[np.ndarray]) -> np.ndarray:
    """Number what may have been randomised: each cluster whose rows are all in one group, and each other row.

    Of several ways to cluster the rows, the one that leaves the fewest units counts.
    """
    rows = np.arange(len(group))
    ways = [rows]
    for cluster in clusters:
        labels = np.where(is_constant_within(group, cluster)[cluster], -1 - cluster, rows)
        ways.append(np.unique(labels, return_inverse=True)[1])
    return min(ways, key=np.max)


def evidence_of_absence(inside: np.ndarray, member: np.ndarray, unit: np.ndarray) -> float:
    """That so few of a group's units lie `inside` a part, by the hypergeometric distribution."""
    from scipy.stats import hypergeom

    both, of_group, of_part = (len(np.unique(unit[rows])) for rows in (inside & member, member, inside))
    return float(-hypergeom.logcdf(both, unit.max() + 1, of_group, of_part))


def chances_of_absence(codes: np.ndarray, levels: int, member: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """For each level of a factor, the chance that none of its units falls in the group."""
    units = np.bincount(np.unique(unit * levels + codes) % levels, minlength=levels)
    return (1 - len(np.unique(unit[member])) / (unit.max() + 1)) ** units


def evidence_of_each(chances: np.ndarray) -> np.ndarray:
    """That some level as unlikely as this one lacks the group (Tarone's form of Bonferroni's bound)."""
    ordered = np.sort(chances)
    return -np.log(ordered.cumsum()[np.searchsorted(ordered, chances, "right") - 1].clip(min=1e-300))


def evidence_of_all(chances: np.ndarray, sizes: np.ndarray, is_lacking: np.ndarray) -> float:
    """That the levels which lack the group are together so large, by Chernoff's bound."""
    tilted = _TILTS[:, None] * sizes / np.linalg.norm(sizes)
    chances = chances.clip(1e-300, 1 - 1e-12)
    cumulants = np.logaddexp(np.log1p(-chances), np.log(chances) + tilted).sum(1)
    return float((tilted[:, is_lacking].sum(1) - cumulants).max())
