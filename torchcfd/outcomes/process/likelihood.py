"""The process's likelihood on a batch of rows: in C++ on a CPU, and otherwise in tensor operations."""

import functools
import math
from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.operators.backends.choice import choose_backend
from torchcfd.outcomes.process.basis import Inputs
from torchcfd.outcomes.process.covariance import (
    ALL,
    CONSTANT,
    NOT_CONSTANT,
    Covariance,
    Parameters,
    UserKernel,
    at,
    cosines,
)
from torchcfd.outcomes.process.regression import NOT_DEFINITE, Regression
from torchcfd.support.backpropagation import gradients

_LINEAR, _SMOOTH, _ROUGH, _EQUAL = range(4)  # as `PartKind` in csrc/api.h


class Batch(NamedTuple):
    inputs: Inputs
    member: Tensor  # (n, G): marks the rows' groups, or holds their loadings if they are mixed
    is_mixed: bool
    y: Tensor
    noise_factors: Tensor | float
    cluster: Tensor | None
    user_kernel: UserKernel | None


class Slopes(NamedTuple):
    """Minus the log-likelihood, and its gradients."""

    value: Tensor
    parameters: Parameters
    cluster_variance: Tensor | None


def tensors_of(parameters: Parameters) -> list[Tensor]:
    return [getattr(parameters, field.name) for field in fields(parameters)]


def likelihood_of(batch: Batch, backend: str) -> Callable[[Parameters, Tensor | None], Slopes]:
    """Return a function of the parameters and of any clusters' variance (G,)."""
    columns = batch.inputs.columns
    if batch.user_kernel is None and choose_backend(backend, columns.device, 1, False) == "native":
        return _Fused(batch)
    return functools.partial(_by_tensors, batch, backend)


class _Fused:
    """Each part is a kernel on some columns of its own. A cluster's shared noise is one more part."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        columns, ranks = batch.inputs
        parts = [
            (_LINEAR, torch.ones_like(batch.y[:, None])),
            (_LINEAR, columns),
            (_LINEAR, math.sqrt(2) * cosines(ranks).flatten(1)),
            (_SMOOTH, columns),
            (_ROUGH, columns),
        ]
        if batch.cluster is not None:
            parts.append((_EQUAL, batch.cluster[:, None].double()))
        self.kinds = torch.tensor([kind for kind, _ in parts], device="cpu")
        self.widths = torch.tensor([values.shape[1] for _, values in parts], device="cpu")
        self.columns = torch.cat([values for _, values in parts], 1)

    def __call__(self, parameters: Parameters, cluster_variance: Tensor | None) -> Slopes:
        batch = self.batch
        one = batch.y.new_ones(1)
        scales = [one, parameters.slopes, parameters.bends.flatten(), parameters.scales.flatten()]
        mixes = parameters.mixes
        if cluster_variance is not None:
            scales.append(one)
            mixes = torch.cat([mixes, (cluster_variance[:, None] * cluster_variance).sqrt()[None]])
        every_scale = torch.cat(scales)
        noise = batch.member @ parameters.noise * batch.noise_factors

        given = self.kinds, self.widths, self.columns, every_scale, mixes, batch.member, noise, batch.y
        value, in_log_scales, in_mixes, in_noise = (
            one.new_empty(each.shape) for each in (one, every_scale, mixes, noise)
        )
        native.call("likelihood", *given, value, in_log_scales, in_mixes, in_noise)
        if value.isnan():
            raise ValueError(NOT_DEFINITE)
        _, in_slopes, in_bends, in_scales, *_ = (in_log_scales / every_scale).split(list(map(len, scales)))
        in_parameters = Parameters(
            slopes=in_slopes,
            bends=in_bends.view_as(parameters.bends),
            scales=in_scales.view_as(parameters.scales),
            mixes=in_mixes[: len(parameters.mixes)],
            noise=(in_noise * batch.noise_factors) @ batch.member,
        )
        if cluster_variance is None:
            return Slopes(value[0], in_parameters, None)
        return Slopes(value[0], in_parameters, (in_mixes[-1] * mixes[-1]).sum(1) / cluster_variance)


@torch.enable_grad()
def _by_tensors(
    batch: Batch, backend: str, parameters: Parameters, cluster_variance: Tensor | None
) -> Slopes:
    leaves = [each.detach().requires_grad_() for each in tensors_of(parameters)]
    parameters = Parameters(*leaves)
    covariance = Covariance(parameters, batch.inputs, batch.user_kernel, backend)
    shared = None
    if batch.cluster is not None and cluster_variance is not None:
        leaves.append(cluster_variance.detach().requires_grad_())
        sizes = (batch.member @ leaves[-1]).sqrt()
        shared = sizes * sizes[:, None] * (batch.cluster[:, None] == batch.cluster)
    value = negative_log_likelihood(
        covariance, parameters.noise, batch.member, batch.y, shared, batch.is_mixed, batch.noise_factors
    )
    slopes = gradients(value, leaves)
    in_cluster_variance = None if shared is None else slopes.pop()
    return Slopes(value.detach(), Parameters(*slopes), in_cluster_variance)


def negative_log_likelihood(
    covariance: Covariance,
    noise: Tensor,
    member: Tensor,
    y: Tensor,
    shared: Tensor | None = None,
    mixed: bool = False,
    factors: Tensor | float = 1.0,
) -> Tensor:
    """Minus the log-likelihood, up to a constant, for one row at each of the points.

    `member` (n, G) marks the rows' groups, or holds their loadings if they are `mixed`. `shared` (n, n) is
    noise that rows have in common, and the `factors` (n,) multiply each row's own noise. The gradient in the
    covariance matrix A is (A⁻¹ − A⁻¹yyᵀA⁻¹) / 2. Each part continues the chain rule from there, at a fraction
    of the cost of autograd's backward pass.
    """
    parts = covariance.parts[NOT_CONSTANT]  # the constant has no more to learn than its mix
    with torch.no_grad():
        group = member if mixed else member.argmax(1)
        matrices = [part.matrix(ALL, ALL) for part in parts]
        sides = covariance.mixes @ member.T
        total, *mixes = member @ sides if mixed else (side.index_select(0, group) for side in sides)
        for matrix, mix in zip(matrices, mixes, strict=True):
            total.addcmul_(matrix, mix)
        total.diagonal().mul_(1 + 1e-12).add_(at(noise, group) * factors)
        fit = Regression.of(total if shared is None else total.add_(shared), y)
        value = (fit.misfit + fit.log_determinant) / 2
        slope = fit.slope()
        in_mixes = torch.stack([member.T @ torch.mul(slope, each, out=total) @ member for each in matrices])
    surrogate = (in_mixes * covariance.mixes[NOT_CONSTANT]).sum() + (
        slope.diagonal() * factors
    ) @ member @ noise
    if mixed:
        surrogate = surrogate + (member.T @ slope @ member * covariance.mixes[CONSTANT]).sum()
    if shared is not None:
        surrogate = surrogate + (slope * shared).sum()
    for part, matrix, mix in zip(parts, matrices, mixes, strict=True):
        surrogate = surrogate + part.surrogate(mix.mul_(slope), matrix)
    return value + (surrogate - surrogate.detach())
