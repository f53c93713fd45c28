"""The process's parameters as a flat vector, and their prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.process.basis import Inputs
from torchcfd.outcomes.process.covariance import WAVES, Parameters

_LEAST_NOISE = 1e-3
_INTERCEPT = 10.0  # the prior variance of each group's own constant
# A column's logarithms have a Cauchy prior of this scale around the level that all columns share. A normal
# prior lets every column of a wide table fit a little noise, and the residuals then come out far too small.
_COLUMN_SCALE = 0.35


class _Moves(NamedTuple):
    """How far each logarithm has moved from its first value."""

    slopes: Tensor  # (d,)
    bends: Tensor  # (c,)
    scales: Tensor  # (d,)
    levels: Tensor  # (4,): shared by all slopes, all bends, all scales and all differences
    rates: Tensor  # (2,): of the smooth and the rough part, on top of the scales
    sizes: Tensor  # (parts,)
    differences: Tensor  # (parts,): how much of a part each group has to itself
    noise: Tensor  # (G,)
    loads: Tensor  # (parts × G,): how strongly each group follows the shared part; not a logarithm
    decay: Tensor  # (1,): of the waves' heights with their frequency
    further: Tensor  # those of a dose, and last those of the clusters' variance


class Layout:
    """Turns a flat vector into `Parameters`. The groups that are not `live` have a constant outcome."""

    def __init__(self, inputs: Inputs, live: Tensor, has_given: bool, clustered: bool = False) -> None:
        self.width = inputs.columns.shape[1]
        self.curved = inputs.ranks.shape[1]
        self.live = live
        d = self.width
        c = self.curved
        parts = 4 + has_given
        groups = len(live)
        self.lengths = [d, c, d, 4, 2, parts, parts, groups, parts * groups, 1, clustered * (1 + groups)]
        like = inputs.columns
        self.first_sizes = like.new_tensor([0.0, 0.0, 0.0, -2.0, -1.0][:parts])
        self.first_rates = like.new_tensor([math.log(5) / 2, 0.0])
        self.frequencies = torch.arange(1, WAVES + 1, dtype=like.dtype, device=like.device)
        identity = torch.eye(groups, dtype=like.dtype, device=like.device)
        self.intercept = _INTERCEPT * identity
        self.centring = identity - 1 / groups

    def _mixes(self, moves: _Moves, sizes: Tensor) -> Tensor:
        loads = 1 + moves.loads.view(-1, len(self.live)) @ self.centring / 2
        own = (moves.differences + moves.levels[3] - 1.5).exp()[:, None, None] * self.centring / 2
        mixes = sizes[:, None, None] * (loads[..., None] * loads[:, None] + own)
        return torch.cat([self.intercept[None], mixes]) * (self.live[:, None] & self.live)

    def _log_noise(self, moves: _Moves) -> Tensor:
        return moves.noise

    def parameters(self, vector: Tensor) -> Parameters:
        moves = _Moves(*vector.split(self.lengths))
        levels = moves.levels
        # Each part starts with about the same variance, however many columns share it.
        slopes = (moves.slopes + levels[0]).exp() / math.sqrt(3 * self.width)
        bends = (moves.bends + levels[1]).exp() / math.sqrt(10 * max(self.curved, 1))
        scales = (moves.scales + levels[2] + (moves.rates + self.first_rates)[:, None]).exp()
        return Parameters(
            slopes=slopes,
            bends=bends[:, None] * self.frequencies ** -(moves.decay + 0.2).exp(),
            scales=scales / math.sqrt(2 * math.e * self.width),
            mixes=self._mixes(moves, (moves.sizes + self.first_sizes).exp()),
            noise=(self._log_noise(moves) - 1.5).exp() + _LEAST_NOISE,
        )

    def cluster_variance(self, vector: Tensor) -> Tensor:
        """In each group, (G,)."""
        return (vector[-1] + vector[-1 - len(self.live) : -1] / 2 - 2.5).exp()

    def penalty(self, vector: Tensor) -> Tensor:
        """Minus the log of the prior."""
        moves = _Moves(*vector.split(self.lengths))
        heavy = (torch.cat(moves[:3]) / _COLUMN_SCALE).square().log1p().sum()
        light = torch.cat([*moves[3:8], math.sqrt(2) * moves.loads, 4 * moves.decay, moves.further])
        return heavy + light.square().sum() / 8


class DoseLayout(Layout):
    """The groups are a spline's coefficients, and `views` are those of `Spline.views`.

    The constant part is the main curve: a cubic plus a Matérn process, on the dose's own scale and on that of
    its ranks. Each other part may grow with the dose, or vary with it as another such process.
    """

    def __init__(self, inputs: Inputs, views: Tensor, has_given: bool, clustered: bool) -> None:
        super().__init__(inputs, torch.ones_like(views[:, 0], dtype=torch.bool), has_given, clustered)
        self.parts = 4 + has_given
        self.views = views
        self.lengths[7:9] = 2, 3 * self.parts
        self.lengths[-1] = 9 + self.parts + clustered
        self.gaps = (views[:, None, :3] - views[:, :3]).square()
        self.outer = views.T[..., None] * views.T[:, None]

    def _smooth(self, rates: Tensor) -> Tensor:
        u = (self.gaps @ (2 * rates).exp() + 1e-12).sqrt()
        return (1 + u + u * u / 3) * (-u).exp()

    def _mixes(self, moves: _Moves, sizes: Tensor) -> Tensor:
        main, others, heights, trends = moves.further[: 9 + self.parts].split([3, 3, 3, self.parts])
        curve = _INTERCEPT * (1 + self.outer[0]) + (heights[0] - 1).exp() * self._smooth(main - 0.5)
        curve = curve + torch.tensordot((heights[1:] - 3).exp(), self.outer[3:], 1)
        loads = 1 + moves.loads.view(-1, 3) @ self.views[:, :3].T / 4
        own, trends = (
            (each + moves.levels[3] - 3).exp()[:, None, None] for each in (moves.differences, trends)
        )
        own = own * self._smooth(others - 0.5) + trends * self.outer[0]
        return torch.cat([curve[None], sizes[:, None, None] * (loads[..., None] * loads[:, None] + own)])

    def _log_noise(self, moves: _Moves) -> Tensor:
        return moves.noise[0] + moves.noise[1] * self.views[:, 1] / 4

    def cluster_variance(self, vector: Tensor) -> Tensor:
        return (vector[-1] - 2.5).exp().expand(len(self.live))
