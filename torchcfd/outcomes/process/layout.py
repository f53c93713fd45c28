"""The process's parameters as the flat vector that Adam moves, and their prior."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.outcomes.process.basis import Inputs
from torchcfd.outcomes.process.covariance import NOT_CONSTANT, WAVES, Parameters
from torchcfd.outcomes.process.likelihood import Slopes, tensors_of
from torchcfd.samples.spline import LINEAR, POSITION, POWERS, RANK
from torchcfd.support.backpropagation import gradients

_LEAST_NOISE = 1e-3
_INTERCEPT = 10.0  # the prior variance of each group's intercept
# A column's logarithms have a Cauchy prior of this scale around the level that all columns share. A normal
# prior lets every column of a wide table fit a little noise, and the residuals then come out far too small.
_COLUMN_SCALE = 0.35
_PRECISION = 0.25  # of the other entries' normal prior, unless they are listed below
_PRECISIONS = {"loads": 0.5, "decay": 4.0, "slopes": 0.0, "bends": 0.0, "scales": 0.0}
# The logarithm of the variance with which each part of the covariance starts, in the order of `Parts`.
_FIRST_SIZES = {"linear": 0.0, "additive": 0.0, "smooth": 0.0, "rough": -2.0}
_FIRST_SIZE_OF_USER_KERNEL = -1.0


class Coordinates(NamedTuple):
    """The segments of the vector, in order. A segment that a layout has no use for is empty.

    Each entry is the change in a parameter's logarithm since the start, unless its comment says otherwise.
    T counts the parts of the covariance other than the constant.
    """

    slopes: Tensor  # (d,)
    bends: Tensor  # (c,)
    scales: Tensor  # (d,)
    slope_level: Tensor  # (1,): added to all slopes
    bend_level: Tensor  # (1,): added to all bends
    scale_level: Tensor  # (1,): added to all scales
    difference_level: Tensor  # (1,): added to all differences and trends
    rates: Tensor  # (2,): added to the scales of the smooth part, and to those of the rough part
    sizes: Tensor  # (T,): each part's variance
    differences: Tensor  # (T,): how much of each part differs between the groups
    noise: Tensor  # (G,), or (1,) for a dose
    noise_trend: Tensor  # (1,) for a dose: the slope of the noise's logarithm in the dose's rank
    loads: Tensor  # (T × G,), or (T × 3,) for a dose: factor loadings on each part; not logarithms
    decay: Tensor  # (1,): how fast the waves' heights fall with their frequency
    curve_rates: Tensor  # (3,) for a dose: the inverse length scales of the main curve's Matérn process
    difference_rates: Tensor  # (3,) for a dose: the same for the process along which the other parts vary
    curve_size: Tensor  # (1,) for a dose: the variance of the main curve's Matérn process
    power_sizes: Tensor  # (2,) for a dose: the variances of the main curve's square and cube
    trends: Tensor  # (T,) for a dose: the variance of each part's slope in the dose
    cluster_differences: Tensor  # (G,) with clusters and no dose: each group's departure from the level
    cluster_level: Tensor  # (1,) with clusters: the variance of the noise that a cluster's rows share


class Layout:
    """Turns a flat vector into `Parameters`. `varies` (G,) marks the groups whose outcome is not constant."""

    def __init__(
        self, inputs: Inputs, varies: Tensor, has_user_kernel: bool, clustered: bool = False
    ) -> None:
        self.width = inputs.columns.shape[1]
        self.curved = inputs.ranks.shape[1]
        self.both_vary = varies[:, None] & varies
        self.groups = len(varies)
        self.clustered = clustered
        like = inputs.columns
        first_sizes = list(_FIRST_SIZES.values())
        if has_user_kernel:
            first_sizes.append(_FIRST_SIZE_OF_USER_KERNEL)
        self.parts = len(first_sizes)
        self.first_sizes = like.new_tensor(first_sizes)
        self.first_rates = like.new_tensor([math.log(5) / 2, 0.0])
        self.frequencies = torch.arange(1, WAVES + 1, dtype=like.dtype, device=like.device)
        identity = torch.eye(self.groups, dtype=like.dtype, device=like.device)
        self.intercept = _INTERCEPT * identity
        self.centring = identity - 1 / self.groups
        lengths = self._common_lengths() | self._treatment_lengths()
        self.lengths = [lengths.get(name, 0) for name in Coordinates._fields]
        precisions = [_PRECISIONS.get(name, _PRECISION) for name in Coordinates._fields]
        self.precisions = like.new_tensor(np.repeat(precisions, self.lengths))

    def _common_lengths(self) -> dict[str, int]:
        return {
            "slopes": self.width,
            "bends": self.curved,
            "scales": self.width,
            "slope_level": 1,
            "bend_level": 1,
            "scale_level": 1,
            "difference_level": 1,
            "rates": 2,
            "sizes": self.parts,
            "differences": self.parts,
            "decay": 1,
            "cluster_level": int(self.clustered),
        }

    def _treatment_lengths(self) -> dict[str, int]:
        return {
            "noise": self.groups,
            "loads": self.parts * self.groups,
            "cluster_differences": self.groups if self.clustered else 0,
        }

    def split(self, vector: Tensor) -> Coordinates:
        return Coordinates(*vector.split(self.lengths))

    def _loads(self, point: Coordinates) -> Tensor:
        return 1 + point.loads.view(self.parts, -1) @ self.centring / 2

    def _separate(self, point: Coordinates) -> Tensor:
        """The share of each part's covariance that the groups do not have in common, (T, G, G)."""
        differences = (point.differences + point.difference_level - 1.5).exp()
        return differences[:, None, None] * self.centring / 2

    def _mixes(self, point: Coordinates, sizes: Tensor) -> Tensor:
        loads = self._loads(point)
        mixes = sizes[:, None, None] * (loads[..., None] * loads[:, None] + self._separate(point))
        return torch.cat([self.intercept[None], mixes]) * self.both_vary

    def _log_noise(self, point: Coordinates) -> Tensor:
        return point.noise

    def parameters(self, point: Coordinates) -> Parameters:
        # Each part starts with about the same variance, however many columns share it.
        slopes = (point.slopes + point.slope_level).exp() / math.sqrt(3 * self.width)
        bends = (point.bends + point.bend_level).exp() / math.sqrt(10 * max(self.curved, 1))
        scales = (point.scales + point.scale_level + (point.rates + self.first_rates)[:, None]).exp()
        return Parameters(
            slopes=slopes,
            bends=bends[:, None] * self.frequencies ** -(point.decay + 0.2).exp(),
            scales=scales / math.sqrt(2 * math.e * self.width),
            mixes=self._mixes(point, (point.sizes + self.first_sizes).exp()),
            noise=(self._log_noise(point) - 1.5).exp() + _LEAST_NOISE,
        )

    def cluster_variance(self, point: Coordinates) -> Tensor:
        """The variance of the noise that a cluster's rows share, in each group: (G,)."""
        return (point.cluster_level + point.cluster_differences / 2 - 2.5).exp()

    def pull_of_prior(self, vector: Tensor) -> Tensor:
        """The gradient of minus its log. It is Cauchy for the columns' entries, and normal for the rest."""
        of_columns = 2 * vector / (_COLUMN_SCALE**2 + vector.square())
        return torch.where(self.precisions > 0, self.precisions * vector, of_columns)

    def pull_back(self, vector: Tensor, parameters: Parameters, slopes: Slopes) -> Tensor:
        """Return the gradient in the `vector`, which gives these `parameters`.

        It equals `by_autograd`, which would take longer than the likelihood of a few hundred rows.
        """
        point = self.split(vector)
        given = slopes.parameters
        in_slopes = given.slopes * parameters.slopes
        in_bends = given.bends * parameters.bends
        in_scales = given.scales * parameters.scales
        in_mixes = (given.mixes * self.both_vary)[NOT_CONSTANT]
        in_common = in_mixes * (point.sizes + self.first_sizes).exp()[:, None, None]
        in_differences = (in_common * self._separate(point)).sum((1, 2))
        in_loads = ((in_common + in_common.mT) * self._loads(point)[:, None]).sum(2) @ self.centring / 2
        segments = {
            "slopes": in_slopes,
            "bends": in_bends.sum(1),
            "scales": in_scales.sum(0),
            "slope_level": in_slopes.sum(0, keepdim=True),
            "bend_level": in_bends.sum()[None],
            "scale_level": in_scales.sum()[None],
            "difference_level": in_differences.sum(0, keepdim=True),
            "rates": in_scales.sum(1),
            "sizes": (in_mixes * parameters.mixes[NOT_CONSTANT]).sum((1, 2)),
            "differences": in_differences,
            "noise": given.noise * (parameters.noise - _LEAST_NOISE),
            "loads": in_loads.flatten(),
            "decay": -(in_bends * self.frequencies.log()).sum() * (point.decay + 0.2).exp(),
        }
        if slopes.cluster_variance is not None:
            in_clusters = slopes.cluster_variance * self.cluster_variance(point)
            segments["cluster_differences"] = in_clusters / 2
            segments["cluster_level"] = in_clusters.sum(0, keepdim=True)
        return torch.cat([segments[name] for name in Coordinates._fields if name in segments])

    @torch.enable_grad()
    def by_autograd(self, vector: Tensor, slopes: Slopes) -> Tensor:
        leaf = vector.detach().requires_grad_()
        point = self.split(leaf)
        pairs = list(zip(tensors_of(self.parameters(point)), tensors_of(slopes.parameters), strict=True))
        if slopes.cluster_variance is not None:
            pairs.append((self.cluster_variance(point), slopes.cluster_variance))
        return gradients(torch.cat([(value * slope).flatten() for value, slope in pairs]).sum(), [leaf])[0]


class DoseLayout(Layout):
    """The groups are a spline's coefficients, and `features` (G, 5) come from `Spline.dose_features`.

    The part that is constant in the covariates is the main curve: a cubic plus a Matérn process in the dose
    and its rank. Each other part may grow with the dose, or vary with it as another such process.
    """

    def __init__(self, inputs: Inputs, features: Tensor, has_user_kernel: bool, clustered: bool) -> None:
        self.rank = features[:, RANK]
        super().__init__(inputs, torch.ones_like(self.rank, dtype=torch.bool), has_user_kernel, clustered)
        self.position = features[:, POSITION]
        self.squared_gaps = (self.position[:, None] - self.position).square()
        products = features.T[..., None] * features.T[:, None]
        self.linear_kernel = products[LINEAR]
        self.power_kernels = products[POWERS]

    def _treatment_lengths(self) -> dict[str, int]:
        return {
            "noise": 1,
            "noise_trend": 1,
            "loads": self.parts * 3,
            "curve_rates": 3,
            "difference_rates": 3,
            "curve_size": 1,
            "power_sizes": 2,
            "trends": self.parts,
        }

    def _matern(self, rates: Tensor) -> Tensor:
        distance = (self.squared_gaps @ (2 * rates).exp() + 1e-12).sqrt()
        return (1 + distance + distance * distance / 3) * (-distance).exp()

    def _mixes(self, point: Coordinates, sizes: Tensor) -> Tensor:
        curve = _INTERCEPT * (1 + self.linear_kernel)
        curve = curve + (point.curve_size - 1).exp() * self._matern(point.curve_rates - 0.5)
        curve = curve + torch.tensordot((point.power_sizes - 3).exp(), self.power_kernels, 1)

        loads = 1 + point.loads.view(self.parts, -1) @ self.position.T / 4
        common = loads[..., None] * loads[:, None]
        differences = (point.differences + point.difference_level - 3).exp()[:, None, None]
        trends = (point.trends + point.difference_level - 3).exp()[:, None, None]
        separate = differences * self._matern(point.difference_rates - 0.5) + trends * self.linear_kernel
        return torch.cat([curve[None], sizes[:, None, None] * (common + separate)])

    def _log_noise(self, point: Coordinates) -> Tensor:
        return point.noise + point.noise_trend * self.rank / 4

    def cluster_variance(self, point: Coordinates) -> Tensor:
        return (point.cluster_level - 2.5).exp().expand(self.groups)

    def pull_back(self, vector: Tensor, parameters: Parameters, slopes: Slopes) -> Tensor:
        return self.by_autograd(vector, slopes)
