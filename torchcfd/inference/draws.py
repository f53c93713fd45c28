"""Which rows each draw takes: the grid of subsample sizes, and the random row indices."""

import math
from collections.abc import Iterable

import numpy as np

from torchcfd.checks.arguments import as_count
from torchcfd.samples.sample import Sample

LEAST_DRAWS = 20
_GRID_POINTS = 20
_MISSING_CHANCE = 0.01  # of a draw of the smallest size lacking a given group
_LEAST_TARGET_ROWS = 4
_LARGEST_RAISED_SIZE = 2000  # beyond it, thousands of solves take hours
_CLUSTER_WORK = 1e6  # the squares of the draws' rows, over all sizes: a few clusters can be many rows
_BLOCK_ROWS = 2**15


def block_length(size: int) -> int:
    """The number of draws that share a random stream. It depends on nothing but their size."""
    return max(1, min(500, _BLOCK_ROWS // size))


def draw_block(
    n: int, size: int, block: int, seed: int, *, replace: bool, stream: int = 0, length: int | None = None
) -> np.ndarray:
    """Return one block of draws, (length, size). Any block can be made without the others."""
    random = np.random.default_rng([seed, size, block, stream])
    rows = random.integers(n, size=(length or block_length(size), size))
    # Redrawing the repeats treats all rows alike, so every subset is equally likely, at no O(n) cost.
    pending = np.arange(0 if replace else len(rows))
    while len(pending):
        ordered = np.sort(rows[pending], axis=1)
        repeated = ordered[:, 1:] == ordered[:, :-1]
        ordered[:, 1:][repeated] = random.integers(n, size=int(repeated.sum()))
        rows[pending] = ordered
        pending = pending[repeated.any(1)]
    return rows


def draw_rows(n: int, size: int, draws: int, seed: int, *, replace: bool = False) -> np.ndarray:
    """Return the row indices, (draws, size), that an interval with this seed uses at this size."""
    blocks = range(math.ceil(draws / block_length(size)))
    return np.concatenate([draw_block(n, size, block, seed, replace=replace) for block in blocks])[:draws]


def size_grid(smallest: float, largest: float) -> list[int]:
    return np.unique(np.linspace(smallest, largest, _GRID_POINTS).round().astype(int)).tolist()


def paper_sizes(n: int) -> list[int]:
    return size_grid(math.sqrt(n), 3 * math.sqrt(n))


def _size_that_holds(count: int, n: int, chance: float) -> int:
    """The least size at which a draw from n rows rarely misses all of `count` given ones."""
    taken = np.arange(n - count + 1)
    missing = np.cumprod((n - count - taken) / (n - taken))
    return int(np.argmax(missing <= chance)) + 1


def units(sample: Sample) -> tuple[int, str]:
    """How many things there are to draw, and what they are."""
    return (len(sample.x), "rows") if sample.clusters is None else (sample.clusters, "clusters")


def clusters_in_cells(sample: Sample) -> list[int]:
    assert sample.cluster is not None
    cells = len(sample.cell_names)
    pairs = (sample.cluster * cells + sample.cells)[sample.with_outcome].unique()
    return (pairs % cells).bincount(minlength=cells).tolist()


def subsample_sizes(sample: Sample) -> list[int]:
    """The paper's grid, raised until a draw nearly always holds every group, and kept to half the rows."""
    n, noun = units(sample)
    counts = sample.cell_sizes if sample.cluster is None else clusters_in_cells(sample)
    chance = _MISSING_CHANCE if sample.cluster is None else 2 * _MISSING_CHANCE
    least_width = 2 if sample.cluster is None else 0
    needs = {
        f"group {name} has only {count} of the {n} {noun}": _size_that_holds(count, n, chance)
        for name, count in zip(sample.cell_names, counts, strict=True)
    }
    if sample.uptake is not None:
        values, tally = sample.uptake.values.unique(return_counts=True)
        differs = sample.uptake.values != values[tally.argmax()]
        unusual = int(differs.sum()) if sample.cluster is None else len(sample.cluster[differs].unique())
        needs[f"only {unusual} of the {n} {noun} differ from the rest in treatment"] = _size_that_holds(
            unusual, n, chance
        )
    if sample.target_is_sampled:
        rows = len(sample.target_weight)
        cause = f"the target has only {rows} rows (fixed_target=True takes them as given)"
        needs[cause] = math.ceil(_LEAST_TARGET_ROWS * n / rows)
    cause, needed = max(needs.items(), key=lambda item: item[1])

    strata = len(counts) // sample.groups if sample.cluster is None else 1
    root = math.sqrt(n) if strata == 1 else min(math.sqrt(n * strata), n / 4)  # each has a problem of its own
    smallest = needed if needed > round(root) else root
    largest = min(max(3 * root, 2 * smallest), n // 2)
    if largest < smallest + least_width:
        raise ValueError(
            f"Too few {noun} for subsampling: {cause}, so a draw would need about half the sample or more. "
            "Use inference=None for the estimate alone, or 'influence' for a rough interval."
        )
    if smallest > max(3 * root, _LARGEST_RAISED_SIZE):
        raise ValueError(
            f"Subsampling would be very slow: {cause}, so each draw would need {needed} {noun} or more. "
            f"Use inference='influence', or insist with sizes=[{needed}, ...]."
        )
    grid = size_grid(smallest, largest)
    if sample.cluster is None:
        return grid
    work = np.cumsum(np.square(np.array(grid) * len(sample.x) / n))
    return grid[: max(1, int((work <= _CLUSTER_WORK).sum()))]


def check_sizes(sizes: int | Iterable[int], n: int, noun: str) -> list[int]:
    given = sizes if isinstance(sizes, Iterable) else [sizes]
    grid = sorted({as_count("each of sizes", size, 2) for size in given})
    if not grid or grid[-1] > n // 2:
        raise ValueError(
            f"sizes must be one or more numbers from 2 to half the {noun}, {n // 2}; got {grid}."
        )
    return grid
