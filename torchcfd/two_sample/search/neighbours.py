"""How often a row's nearest neighbours are of its own sample: a kernel as narrow as the rows are dense."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcfd.operators.median import distances_between
from torchcfd.two_sample.discrepancy import row_terms
from torchcfd.two_sample.leaves import leaf_order
from torchcfd.two_sample.search.scores import chunks
from torchcfd.two_sample.search.views import View

_COUNTS = (2, 8, 32)
_SCANNED = (16, 32)
_SCAN_SHARE = 0.25  # of this family's weight
_MOST_LOG_RATIO = 60  # so that float32 holds the sum over rows
_LEAF = 4096  # among more rows than this, neighbours are sought in leaves of at most this size
_STRIP = 256


class Neighbours:
    """For each number of neighbours, the edges within the samples. Then a scan for one odd neighbourhood."""

    def __init__(self, view: View, share: float, backend: str, weight: float) -> None:
        rows = len(view.standard.values)
        self.share = share
        self.counts = [count for count in _COUNTS if count <= rows / 2]
        self.weights = [weight * (1 - _SCAN_SHARE) / len(self.counts)] * len(self.counts)
        self.weights.append(weight * _SCAN_SHARE)
        self.places, distances = _nearest(view.points(), self.counts[-1], backend)
        self.isolation = distances[:, : _COUNTS[1]].mean(1)
        degrees = [count + self.places[:, :count].flatten().bincount(minlength=rows) for count in self.counts]
        self.row_terms = torch.stack([row_terms(0.0, each.double() / 2) for each in degrees]).float()
        self.ratios = {count: _likelihood_ratios(count + 1, share).to(distances.device) for count in _SCANNED}

    def __call__(self, labels: Tensor) -> Tensor:
        """The edges count as the U-centred quadratic form of the symmetrised graph, less a constant."""
        members = labels.to(torch.uint8)
        edges = self.row_terms.new_zeros(len(self.counts), labels.shape[1], dtype=torch.float64)
        scan = torch.ones_like(edges[0])
        # Σ c c′ over the edges is the count of those within x, less the share times the degrees in x. In
        # terms of h, a degree is −(N − 2) h / 2 plus a constant.
        slope = self.share * (len(labels) - 2) - (1 - 2 * self.share)
        for rows in chunks(len(labels)):
            own = members[rows].float()
            edges += slope * (self.row_terms[:, rows] @ own).double()
            near = torch.zeros_like(members[rows])
            for count in range(1, self.counts[-1] + 1):
                near += members.index_select(0, self.places[rows, count - 1])
                if count in self.counts:
                    edges[self.counts.index(count)] += (near * own).sum(0)
                if count in self.ratios:
                    in_x = (near + members[rows]).flatten().int()
                    scan += self.ratios[count].index_select(0, in_x).view_as(own).sum(0)
        return torch.cat([edges, scan.log()[None]])


def _likelihood_ratios(size: int, share: float) -> Tensor:
    """For each count of x among `size` rows, its chance under a uniform share, over that under this one."""
    in_x = np.arange(size + 1)
    log_choices = np.log([float(math.comb(size, each)) for each in range(size + 1)])
    log_binomial = log_choices + in_x * math.log(share) + (size - in_x) * math.log1p(-share)
    return torch.from_numpy(np.exp(np.minimum(-math.log(size + 1) - log_binomial, _MOST_LOG_RATIO))).float()


def _nearest(points: Tensor, count: int, backend: str) -> tuple[Tensor, Tensor]:
    """Return the places of each row's neighbours, the nearest first, and their distances."""
    total = len(points)
    size = math.ceil(total / math.ceil(total / _LEAF))
    order = leaf_order(points, size)
    places = order.new_empty(total, count)
    distances = points.new_empty(total, count)
    for start in range(0, total, size):
        leaf = order[min(start, total - size) :][
            :size
        ]  # the last one reaches back, to be as large as the rest
        others = points[leaf]
        for first in range(0, size, _STRIP):
            rows = slice(first, first + _STRIP)
            strip = distances_between(others[None, rows], others[None], 2, backend)[0]
            strip.diagonal(first).fill_(math.inf)
            nearest = strip.topk(count, largest=False)
            distances[leaf[rows]] = nearest.values
            places[leaf[rows]] = leaf[nearest.indices]
    return places, distances
