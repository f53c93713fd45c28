"""The statistics on axes: single ones, a few, all together, and pairs."""

import math

import torch
from torch import Tensor

from torchcfd.two_sample.search.marginals import Marginals
from torchcfd.two_sample.search.scores import SquaredScores, best_of, surprise

_PAIR_FEATURES = 5000
MOST_PAIRED = 100  # axes, whose pairs then have about so many features
_RAISED = 1.5  # a surprise from which an axis counts toward "a few"
_MARKED = 2.0  # an axis is marked if its surprise is above the logarithm of the number of tests by this much


class Columns:
    """A shift in one column, another change in one, changes in a few, and shifts or spreads in all."""

    def __init__(self, axes: Tensor, share: float, weight: float) -> None:
        self.marginals = Marginals(axes, share)
        self.weights = [weight * part for part in (0.25, 0.4, 0.15, 0.1, 0.1)]

    def __call__(self, labels: Tensor) -> Tensor:
        squares = self.marginals.squares(labels)
        surprises = self.marginals.surprises(squares)
        few = torch.nn.functional.softplus(surprises.amax(1) - _RAISED).sum(0)
        in_all = squares[:, :2].sum(0)
        return torch.stack([best_of(surprises[:, 0]), best_of(surprises[:, 1:]), few, *in_all])

    def marked(self, observed: Tensor) -> Tensor:
        return _marked(self.marginals.surprises(self.marginals.squares(observed)))


class Components:
    """A shift in the first 1, 2, 4, … principal components (Hotelling's test), and any change in one."""

    def __init__(self, axes: Tensor, share: float, weight: float) -> None:
        self.marginals = Marginals(axes, share, 4)
        self.weights = [weight * part for part in (0.5, 0.3, 0.2)]
        width = axes.shape[1]
        self.leading = [*(2**power for power in range(math.ceil(math.log2(width)))), width]

    def __call__(self, labels: Tensor) -> Tensor:
        squares = self.marginals.squares(labels)
        totals = torch.stack([squares[:count, :2].sum(0) for count in self.leading])
        nested = surprise(
            totals, torch.stack([self.marginals.varies[:count, :2].sum(0) for count in self.leading])
        )
        return torch.stack(
            [best_of(nested[:, 0]), best_of(self.marginals.surprises(squares)), best_of(nested[:, 1])]
        )

    def marked(self, observed: Tensor) -> Tensor:
        return _marked(self.marginals.surprises(self.marginals.squares(observed)))


class Radii:
    """Any change in how far the rows lie from the centre, or from their neighbours."""

    def __init__(self, axes: Tensor, share: float, weight: float) -> None:
        self.marginals = Marginals(axes, share, 4)
        self.weights = [weight]

    def __call__(self, labels: Tensor) -> Tensor:
        return best_of(self.marginals.surprises(self.marginals.squares(labels)))[None]


class Pairs:
    """A change in one correlation, in all correlations, or in another dependence of one pair of axes."""

    def __init__(self, marginals: Marginals, width: int, count: int, share: float, weight: float) -> None:
        self.marginals = marginals
        self.width = width
        self.first, self.second = torch.triu_indices(width, width, 1, device=marginals.ranks.device)
        self.order = 2 if 4 * len(self.first) <= _PAIR_FEATURES else 1
        self.scores = SquaredScores(self._products, count, share)
        self.df = self.scores.varies.reshape(len(self.first), -1, 1).float()
        self.weights = [weight * part for part in (0.35, 0.25, 0.4)]

    def _products(self, rows: slice) -> Tensor:
        functions = self.marginals.functions(rows, self.order)
        return (functions[self.first][:, :, None] * functions[self.second][:, None]).flatten(0, 2)

    def _surprises(self, squares: Tensor) -> Tensor:
        """(pairs, 2, B): of the correlation, and of all the products together."""
        totals = torch.stack([squares[:, 0], squares.sum(1)], 1)
        return surprise(totals, torch.stack([self.df[:, 0], self.df.sum(1)], 1))

    def _squares(self, labels: Tensor) -> Tensor:
        return self.scores(labels).unflatten(0, (len(self.first), -1))

    def __call__(self, labels: Tensor) -> Tensor:
        squares = self._squares(labels)
        surprises = self._surprises(squares)
        return torch.stack([best_of(surprises[:, 0]), squares[:, 0].sum(0), best_of(surprises[:, 1])])

    def marked(self, observed: Tensor) -> Tensor:
        pairs = _marked(self._surprises(self._squares(observed)))
        axes = torch.arange(self.marginals.width, device=pairs.device)[:, None]
        return ((axes == self.first[pairs]) | (axes == self.second[pairs])).any(1)


def _marked(surprises: Tensor) -> Tensor:
    """From (k, tests, 1) surprises, which of the k stand out after a Bonferroni correction."""
    return surprises.amax((1, 2)) > math.log(surprises.numel()) + _MARKED
