"""Which rows are left out together in cross-fitting."""

import numpy as np

from torchcfd.checks.arrays import on_host
from torchcfd.samples.sample import Sample


def deal_folds(sample: Sample, folds: int, random: np.random.Generator) -> np.ndarray:
    """Give each row a fold, and keep clusters whole."""
    has_outcome = on_host(sample.cells >= 0)
    unit = np.arange(len(has_outcome)) if sample.cluster is None else on_host(sample.cluster)
    return deal_units(unit, on_host(sample.group), has_outcome, folds, random)


def deal_units(
    unit: np.ndarray, group: np.ndarray, has_outcome: np.ndarray, folds: int, random: np.random.Generator
) -> np.ndarray:
    """Dealing the rows' units out group by group leaves some of each group outside every fold."""
    counts = np.zeros((unit.max() + 1, group.max() + 2))
    np.add.at(counts, (unit[has_outcome], group[has_outcome]), 1)
    counts[:, -1] = 0.5  # a unit with no outcome is dealt last
    fold = np.empty(len(counts), int)
    fold[np.lexsort((random.random(len(counts)), counts.argmax(1)))] = np.arange(len(counts)) % folds
    return fold[unit]
