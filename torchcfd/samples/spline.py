"""Cubic B-splines of a dose. They are non-negative and add up to one, so a row is a mixture of groups."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

_PIECES = 12
_HEAP = 0.05  # a heap is a dose that at least this share of the rows have exactly, such as zero

# The columns of `Spline.dose_features`. The third marks the heaps.
LINEAR = 0  # the dose itself
RANK = 1  # its place among the knots
POSITION = slice(3)  # those two and the mark of a heap, which together say how far apart two doses are
POWERS = slice(3, 5)  # its square and its cube


class Spline(NamedTuple):
    """A basis of B-splines. Its fields are plain numbers, so that a ``state_dict`` can hold them."""

    knots: tuple[float, ...]  # the two ends included
    heaps: tuple[float, ...]  # ends of the range at which the curve may jump; each gets a separate column

    @classmethod
    def of(cls, dose: np.ndarray) -> "Spline":
        """Space the knots halfway between evenly and by quantiles, so that a long tail gets some."""
        values, counts = np.unique(dose, return_counts=True)
        ends = [(0, counts[1:4]), (-1, counts[-4:-1])] if len(values) > 4 else []
        heaps = [
            float(values[end])
            for end, neighbours in ends
            if counts[end] >= max(_HEAP * len(dose), 3 * neighbours.max())
        ]
        rest = dose[~np.isin(dose, heaps)]
        shares = np.linspace(0, 1, 1001)
        quantiles = np.quantile(rest, shares)
        low, high = np.quantile(rest, [0.01, 0.99])
        if high <= low:
            low = rest.min()
            high = rest.max()
        places = (shares + ((quantiles - low) / (high - low)).clip(0, 1)) / 2
        knots = [float(rest.min())]
        least_gap = 2e-3 * (high - low)
        for knot in np.interp(np.arange(1, _PIECES) / _PIECES, places, quantiles):
            if knots[-1] + least_gap < knot < rest.max() - least_gap:
                knots.append(float(knot))
        return cls((*knots, float(rest.max())), tuple(heaps))

    @property
    def width(self) -> int:
        return len(self.knots) + 2 + len(self.heaps)

    def _padded(self, like: Tensor) -> Tensor:
        return like.new_tensor([self.knots[0]] * 3 + [*self.knots] + [self.knots[-1]] * 3)

    def __call__(self, dose: Tensor) -> Tensor:
        """Return the loadings (n, G), by the recursion of Cox and de Boor."""
        knots = self._padded(dose)
        at = dose.clamp(self.knots[0], self.knots[-1])[:, None]
        piece = (at >= knots[4:-4]).sum(1, keepdim=True) + 3
        values = (piece == torch.arange(len(knots) - 1, device=dose.device)).to(dose.dtype)
        for degree in (1, 2, 3):
            widths = knots[degree:] - knots[:-degree]
            rising = values * (at - knots[:-degree]) / widths.masked_fill(widths == 0, 1)
            values = rising[:, :-1] + (values - rising)[:, 1:]
        heaped = dose[:, None] == dose.new_tensor(self.heaps)
        return torch.cat([values * ~heaped.any(1, keepdim=True), heaped.to(dose.dtype)], 1)

    def probes(self, like: Tensor) -> Tensor:
        """The Greville abscissae and the heaps. A function's values there determine its coefficients."""
        return torch.cat([self._padded(like)[1:-1].unfold(0, 3, 1).mean(1), like.new_tensor(self.heaps)])

    def coefficients(self, values: Tensor) -> Tensor:
        """Return the coefficients of the functions that take the `values` (G, k) at the `probes`."""
        return torch.linalg.solve(self(self.probes(values).cpu()), values.cpu()).to(values.device)

    def interpolation(self, like: Tensor) -> Tensor:
        """The matrix (G, G) that takes a function's values at the `probes` to its coefficients."""
        return self.coefficients(torch.diag(torch.ones_like(self.probes(like))))

    def coarser(self, pieces: int, like: Tensor) -> Tensor:
        """Return the g B-splines of a basis with fewer knots, as coefficients (G, g) in this basis."""
        chosen = np.unique(np.linspace(0, len(self.knots) - 1, pieces + 1).round().astype(int))
        fewer = Spline(tuple(self.knots[each] for each in chosen), self.heaps)
        return self.coefficients(fewer(self.probes(like)))

    def dose_features(self, dose: Tensor) -> Tensor:
        """Coefficients (G, 5) of the dose, its place among the knots, a heap, its square and its cube.

        All but the third have mean zero and variance one over these doses.
        """
        probes = self.probes(dose)
        smooth = len(self.knots) + 2
        standardised = (probes - dose.mean()) / dose.std()
        place = torch.arange(smooth, dtype=dose.dtype, device=dose.device)
        place = torch.cat([place, (smooth - 1.0) * (probes[smooth:] > self.knots[0])])
        powers = self.coefficients(torch.stack([standardised, standardised**2, standardised**3], 1))
        features = torch.cat([powers[:, :1], place[:, None], powers[:, 1:]], 1)
        spread, mean = torch.std_mean(self(dose) @ features, 0)
        features = (features - mean) / spread.clamp(min=1e-6)
        heaped = pad(torch.ones_like(probes[smooth:]), (smooth, 0))
        return torch.cat([features[:, :2], heaped[:, None], features[:, 2:]], 1)
