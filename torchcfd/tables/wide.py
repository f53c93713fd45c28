"""Which of a study's features are kept out of the dense matrix, for the outcome model to condense."""

from collections import Counter

import numpy as np

from torchcfd.samples.wide import WideColumns
from torchcfd.tables.features import MANY_LEVELS, SPARSE, Feature
from torchcfd.tables.study import Study

_MANY_COLUMNS = 64  # sparse ones. Up to so many cost little, and the process learns each one's scale.
_LARGE_ROWS = 20_000  # from which far fewer are too many
_SMALL_ROWS = 1000  # below which only a large factor is condensed


def wide_places(study: Study) -> tuple[int, ...]:
    """Among the study's varying features. Those of the strata stay dense, and so does one at least."""
    rows = len(study.sample)
    features = study.varying
    strata = () if study.strata is None else study.strata.columns
    counts = [np.searchsorted(feature.nonzeros(rows)[0], rows) for feature in features]
    places = [
        place
        for place, (feature, count) in enumerate(zip(features, counts, strict=True))
        if count <= SPARSE * rows and str(feature.source) not in strata
    ]
    if rows < _SMALL_ROWS:
        levels = _level_counts([features[place] for place in places])
        places = [place for place in places if levels[features[place].source] > _MANY_COLUMNS]
    if len(places) <= (_MANY_COLUMNS if rows < _LARGE_ROWS else MANY_LEVELS):
        return ()
    if len(places) == len(features):
        places.remove(int(np.argmax(counts)))
    return tuple(places)


def _level_counts(features: list[Feature]) -> Counter:
    return Counter(
        feature.source for feature in features if feature.level is not None and not feature.is_flag
    )


def split(features: list[Feature], places: tuple[int, ...]) -> tuple[list[Feature], list[Feature]]:
    """Return the dense features, and the wide ones."""
    chosen = set(places)
    dense = [feature for place, feature in enumerate(features) if place not in chosen]
    return dense, [features[place] for place in places]


def wide_columns(features: list[Feature], rows: int, points: int) -> WideColumns | None:
    """A column's entries are scaled to a typical size of one, by the first `rows` of the `points`."""
    if not features:
        return None
    from scipy.sparse import csc_matrix

    places, entries = zip(*(feature.nonzeros(rows) for feature in features), strict=True)
    scaled = [_scaled(values, where < rows) for where, values in zip(places, entries, strict=True)]
    starts = np.cumsum([0, *map(len, places)])
    matrix = csc_matrix((np.concatenate(scaled), np.concatenate(places), starts), (points, len(features)))
    factors = [source for source, count in _level_counts(features).items() if count > MANY_LEVELS]
    blocks = {source: code for code, source in enumerate(factors)}
    block = np.array([blocks.get(feature.source, len(factors)) for feature in features])
    sources = tuple(str(feature.source) for feature in features)
    empty = np.empty(0)
    return WideColumns(empty, empty, empty, sources, block, tuple(map(str, factors))).holding(matrix)


def _scaled(entries: np.ndarray, in_data: np.ndarray) -> np.ndarray:
    """The inverse hyperbolic sine tames the few huge entries that such a column often has."""
    if not in_data.any():
        return entries
    return np.arcsinh(entries / np.median(np.abs(entries[in_data]))) / np.arcsinh(1)
