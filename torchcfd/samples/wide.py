"""Columns that are too many and too empty to hold densely: a large factor's indicators, or sparse codes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.records import storable


@storable("wide columns")
class WideColumns(NamedTuple):
    """L columns in compressed rows. Each large factor is a block, and all the loose columns are the last."""

    entries: np.ndarray
    places: np.ndarray  # the column of each entry
    starts: np.ndarray  # (P + 1,): each row's first entry
    sources: tuple[str, ...]  # the covariate behind each column
    block: np.ndarray  # (L,)
    factors: tuple[str, ...]  # the covariate behind each block that is a factor

    @property
    def is_loose(self) -> np.ndarray:
        return self.block == len(self.factors)

    def matrix(self) -> Any:
        from scipy.sparse import csr_matrix

        return csr_matrix((self.entries, self.places, self.starts), (len(self.starts) - 1, len(self.sources)))

    def holding(self, matrix: Any) -> "WideColumns":
        """The same columns, with the rows of another sparse matrix."""
        matrix = matrix.tocsr()
        return self._replace(entries=matrix.data, places=matrix.indices, starts=matrix.indptr)

    def loose(self) -> "WideColumns | None":
        """Without the factors."""
        places = np.flatnonzero(self.is_loose)
        if not len(places):
            return None
        sources = tuple(self.sources[place] for place in places)
        return self._replace(sources=sources, block=0 * places, factors=()).holding(self.matrix()[:, places])

    def without(self, names: Sequence[str]) -> "WideColumns":
        """With zeros in the columns of these covariates."""
        return self._replace(entries=self.entries * ~np.isin(self.sources, list(names))[self.places])

    def take(self, rows: np.ndarray | slice) -> "WideColumns":
        return self.holding(self.matrix()[rows])
