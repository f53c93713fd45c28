"""The coordinates of the search: standardised columns, the user's units, and principal components."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcfd.kernels import Encoded, Gaussian, Kernel, Rescaled
from torchcfd.two_sample.outliers import SAMPLE, centre_and_spread
from torchcfd.two_sample.search.scores import chunks

_UNEQUAL = 2  # a ratio of spreads from which the user's units are a view of their own
_COMPONENTS = 256


class Standardised:
    """The columns that vary, robustly scaled, in float32. Far values must be `brought_in` first."""

    def __init__(self, points: Tensor) -> None:
        self.width = points.shape[1]
        centre, spread = centre_and_spread(points)
        self.columns = spread.nonzero()[:, 0]
        self.centre = centre[self.columns]
        self.spread = spread[self.columns]
        self.values = points.new_empty((len(points), len(self.columns)), dtype=torch.float32)
        for rows in chunks(len(points)):
            scaled = (points[rows][:, self.columns].double() - self.centre) / self.spread
            self.values[rows] = scaled.float()

    def views(self, units: np.ndarray | None) -> list["View"]:
        """The views of all columns: in the user's units, and standardised if that is much different."""
        standard = View(self, torch.ones_like(self.spread))
        if units is None:
            return [standard]
        spread = self.spread * torch.from_numpy(units).to(self.spread.device)[self.columns]
        given = View(self, spread / spread.max())
        return [given, standard] if spread.max() > _UNEQUAL * spread.min() else [given]

    def principal_components(self) -> Tensor:
        """Return the (d, k) map to the leading components, each of variance about one."""
        sample = self.values[: SAMPLE // 2].double()
        lengths = sample.norm(dim=1, keepdim=True)
        usual = lengths.sort(0).values[len(sample) * 9 // 10]
        # Shortening a whole row tames an outlier, and keeps any linear relation between the columns.
        sample = sample * torch.where(lengths > 2 * usual, 2 * usual / lengths, 1.0).where(usual > 0, 1.0)
        sample = (sample - sample.mean(0)) / len(sample) ** 0.5
        is_wide = sample.shape[1] > len(sample)
        variances, vectors = torch.linalg.eigh(sample @ sample.T if is_wide else sample.T @ sample)
        count = min(int((variances > 1e-9 * variances[-1]).sum()), _COMPONENTS, len(sample) // 2)
        variances = variances.flip(0)[:count]
        vectors = vectors.flip(1)[:, :count]
        return sample.T @ vectors / variances if is_wide else vectors / variances.sqrt()


class View(NamedTuple):
    """A linear map of the standardised columns: a scale for each, (d,), or a matrix, (d, k)."""

    standard: Standardised
    map: Tensor

    def points(self, rows: slice | Tensor = slice(None)) -> Tensor:
        values = self.standard.values[rows]
        if self.map.ndim == 2:
            return values @ self.map.float()
        return values * self.map.float()

    def kernel(self, bandwidth: float) -> Kernel:
        """The Gaussian kernel in this view, as one that acts on the points before they were standardised."""
        standard = self.standard
        weights = self.map.new_zeros(standard.width, *self.map.shape[1:])
        if self.map.ndim == 1:
            weights[standard.columns] = self.map / standard.spread
            return Rescaled(Gaussian(bandwidth), weights).to(weights.device)
        weights[standard.columns] = self.map / standard.spread[:, None]
        # On the meta device it draws no random numbers.
        projection = nn.Linear(standard.width, weights.shape[1], bias=False, device="meta")
        projection.weight = nn.Parameter(weights.T.contiguous(), requires_grad=False)
        return Encoded(Gaussian(bandwidth), projection).to(weights.device)
