"""What ``kernel="auto"`` tries, each part's share of the level, and the kernel that it reports."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcfd.kernels import Gaussian, Kernel
from torchcfd.operators.backends.choice import choose_backend
from torchcfd.two_sample.discrepancy import Discrepancy, rank_for
from torchcfd.two_sample.permutations import Statistics
from torchcfd.two_sample.samples import Pooled
from torchcfd.two_sample.search.axes import MOST_PAIRED, Columns, Components, Pairs, Radii
from torchcfd.two_sample.search.bandwidths import Bandwidths
from torchcfd.two_sample.search.neighbours import Neighbours
from torchcfd.two_sample.search.scores import chunks
from torchcfd.two_sample.search.views import Standardised, View

# A normal test whose level falls from 5% to 2% loses at most 0.16 of its power. So the usual test, with the
# median Gaussian kernel, gets two fifths of the level. The other shares are round guesses at what is common.
_MEDIAN = 0.4
_BANDWIDTHS = 0.13
_NEIGHBOURS = 0.11
_COLUMNS = 0.16
_PAIRS = 0.08
_COMPONENTS = 0.07
_RADII = 0.05

_RANK = 256
_EXACT_RANKS = 8  # up to so many times the rank, all pairs of rows cost no more than the approximation
_PAIRED_COMPONENTS = 32
_LESS_READABLE = 1.5  # how much clearer a kernel on principal components must be than one on columns


class Search:
    """The points must have a column that varies."""

    def __init__(self, samples: Pooled, backend: str) -> None:
        count = len(samples.in_x)
        self.share = samples.sizes[0] / count
        self.standard = Standardised(samples.points)
        values = self.standard.values
        width = values.shape[1]
        self.backend = choose_backend(backend, values.device, width, False)
        views = self.standard.views(samples.units)
        parts = [1.0] if len(views) == 1 else [0.75, 0.25]
        medians = [
            self._median(view, samples, _MEDIAN * part) for view, part in zip(views, parts, strict=True)
        ]
        self.joint = [Bandwidths(view, self.share, self.backend, _BANDWIDTHS / len(views)) for view in views]
        neighbours = [Neighbours(view, self.share, self.backend, _NEIGHBOURS / len(views)) for view in views]
        self.on_columns: list[Columns | Pairs] = [columns := Columns(values, self.share, _COLUMNS)]
        self.on_components: list[Components | Pairs] = []
        radii = [each.isolation for each in neighbours] + [self._radius(view) for view in views]
        if 1 < width <= MOST_PAIRED:
            self.on_columns.append(Pairs(columns.marginals, width, count, self.share, _PAIRS))
        self.rotation = self.standard.principal_components()
        if (rank := self.rotation.shape[1]) > 1:
            axes = View(self.standard, self.rotation).points()
            self.on_components.append(components := Components(axes, self.share, _COMPONENTS))
            radii.append(axes.norm(dim=1))
            if width > MOST_PAIRED:
                paired = min(rank, _PAIRED_COMPONENTS)
                self.on_components.append(Pairs(components.marginals, paired, count, self.share, _PAIRS))
            if rank < width:
                radii.append(self._residual(axes))
        self.families: list[Statistics] = [*medians, *self.joint, *neighbours]
        self.families += [
            *self.on_columns,
            *self.on_components,
            Radii(torch.stack(radii, 1), self.share, _RADII),
        ]

    def _median(self, view: View, samples: Pooled, weight: float) -> Discrepancy:
        gram = replace(samples, points=view.points()).gram(Gaussian(), self.backend)
        sizes = samples.sizes
        rank = rank_for(gram, _RANK)
        return Discrepancy(gram, sizes, rank if sum(sizes) > _EXACT_RANKS * rank else None, weight)

    def _radius(self, view: View) -> Tensor:
        points = view.points()
        return points.sub_(points.mean(0)).norm(dim=1)

    def _residual(self, axes: Tensor) -> Tensor:
        """Each row's distance from the span of the leading components."""
        values = self.standard.values
        back = (self.rotation / self.rotation.square().sum(0)).T.float()
        mean = values.mean(0) - axes.mean(0) @ back
        return torch.cat(
            [(values[rows] - axes[rows] @ back - mean).norm(dim=1) for rows in chunks(len(axes))]
        )

    def clearest_kernel(self, observed: Tensor) -> Kernel:
        """The Gaussian kernel that best shows how the samples differ, for the (N, 1) `observed` labels.

        It acts on all columns, on those that differ singly or in pairs, or on such principal components.
        """
        ladders = [(1.0, each) for each in self.joint]
        columns = torch.stack([family.marked(observed) for family in self.on_columns]).any(0)
        if columns.any():
            ladders.append((1.0, Bandwidths(View(self.standard, columns.double()), self.share, self.backend)))
        if self.on_components:
            components = torch.stack([family.marked(observed) for family in self.on_components]).any(0)
            if components.any():
                view = View(self.standard, self.rotation[:, components])
                ladders.append((_LESS_READABLE, Bandwidths(view, self.share, self.backend)))
        choices = []
        for handicap, ladder in ladders:
            surprise, bandwidth = ladder.clearest(observed)
            choices.append((surprise / handicap, bandwidth, ladder.view))
        _, bandwidth, view = max(choices, key=lambda choice: choice[0])
        return view.kernel(bandwidth)
