"""The process's parameters, by Adam on the likelihood of mini-batches. A step costs the same at any n."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.process.basis import Inputs
from torchcfd.outcomes.process.covariance import (
    ALL,
    CONSTANT,
    NOT_CONSTANT,
    Covariance,
    Parameters,
    UserKernel,
    at,
    spread,
)
from torchcfd.outcomes.process.layout import DoseLayout, Layout
from torchcfd.outcomes.process.regression import Regression
from torchcfd.support.adam import Adam
from torchcfd.support.backpropagation import gradients
from torchcfd.support.devices import running_sum
from torchcfd.support.progress import progress
from torchcfd.support.records import storable

History = tuple[float, ...]
BATCH = 400
_STEPS = 70
_RATE = 0.25
_MOMENTUM = 0.8
_MEMORY = 0.95


@storable("observed rows")
class ObservedRows(NamedTuple):
    """The covariates and treatments of the rows that have an outcome. All outcomes' processes share them."""

    points: Tensor  # (P, d): the n rows, and then any of a target
    group: Tensor  # (n,)
    groups: int
    sample_weight: Tensor | None  # (n,)
    backend: str
    given: UserKernel | None = None  # becomes one more part of the covariance
    cluster: Tensor | None = None  # (n,)
    loadings: Tensor | None = None  # (n, G): of a dose's spline. The rows are then a single group.
    views: Tensor | None = None  # (G, 5): that spline's `dose_features`
    noise_factors: Tensor | None = None  # (n,): each row's noise variance over that of its group
    most_rank: int | None = None  # of a low-rank approximation, where a rough one will do
    crossed_cluster: Tensor | None = None  # (n,): a second way to cluster the rows

    @property
    def treatment(self) -> Tensor:
        """Each row's group (n,), or its dose's loadings on the B-splines (n, G)."""
        return self.group if self.loadings is None else self.loadings

    @property
    def width(self) -> int:
        return self.groups if self.loadings is None else self.loadings.shape[1]

    def take(self, rows: Tensor | slice) -> "ObservedRows":
        """Keep some rows, and drop any target and any kernel of the user's."""
        names = "points", "group", "sample_weight", "cluster", "crossed_cluster", "loadings", "noise_factors"
        taken = {name: getattr(self, name)[rows] for name in names if getattr(self, name) is not None}
        return self._replace(given=None, **taken)

    def relative_weights(self) -> Tensor | None:
        """The sampling weights, with mean one in each group."""
        if self.sample_weight is None:
            return None
        shares = spread(self.sample_weight[:, None], self.group, self.groups)[..., 0]
        return (self.sample_weight * ((shares > 0).sum(0) / shares.sum(0))[self.group]).clamp(min=1e-9)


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


def _canonical_order(columns: Tensor, y: Tensor) -> Tensor:
    """Sort the rows in a way that does not depend on the order in which the rows or the columns came."""
    order = y.abs().float().argsort(stable=True)
    return order[(columns + 0.37).square().sum(1).float()[order].argsort(stable=True)]


def thinned(relative: Tensor) -> Tensor:
    """Mark the rows to learn from, given sampling weights of mean one. Rows of small weight are subsampled.

    The chance of being kept grows only as the root of the weight. A chance in proportion to it would throw
    away the cases of a case-control sample, which show what predicts the outcome.
    """
    chances = (2 * relative.sqrt()).clamp(max=1)
    return (running_sum(chances) + 0.5).floor().diff(prepend=chances.new_zeros(1)).bool() | (chances == 1)


def learn(
    observed: ObservedRows, inputs: Inputs, y: Tensor, varies: Tensor, seed: int
) -> tuple[Parameters, History, Tensor | None]:
    """Maximise the posterior, for an outcome y (n,) with mean zero and variance one inside the groups.

    Also return each step's loss, per row, and the part of the noise that a cluster's rows share. Without that
    part, the covariates that are constant inside clusters would be made to fit it.
    """
    group = observed.group
    user_kernel = observed.given
    backend = observed.backend
    cluster = observed.cluster
    rows = _canonical_order(inputs.columns, y)
    rows = rows[varies[group[rows]]]
    if (relative := observed.relative_weights()) is not None:
        rows = rows[thinned(relative[rows])]
    # Half of a batch is shared equally among the groups, so that a rare one is learned too.
    counts = torch.bincount(group[rows], minlength=len(varies))
    chances = (1 / len(rows) + 1 / (varies.sum() * counts[group[rows]].double())).cpu()
    generator = torch.Generator().manual_seed(seed)
    steps = round(_STEPS * max(1, len(rows) / 10_000) ** 0.5)

    bar = progress("Learning the outcome", steps, "step")
    with torch.inference_mode(False), torch.enable_grad(), bar:
        has_user_kernel = user_kernel is not None
        if observed.views is None:
            layout = Layout(inputs, varies.clone(), has_user_kernel, cluster is not None)
        else:
            layout = DoseLayout(inputs, observed.views.clone(), has_user_kernel, cluster is not None)
        vector = y.new_zeros(sum(layout.lengths))
        adam = Adam(vector, _MOMENTUM, _MEMORY, 1e-3)
        history = []
        for step in range(1, steps + 1):
            batch = rows
            if len(rows) > BATCH:
                keys = torch.rand(len(rows), generator=generator, dtype=chances.dtype, device="cpu").log()
                batch = rows[(keys / chances).topk(BATCH).indices.to(rows.device)]
            point = layout.split(vector.requires_grad_())
            parameters = layout.parameters(point)
            batch_kernel = None if user_kernel is None else user_kernel.take(batch)
            covariance = Covariance(parameters, inputs.take(batch), batch_kernel, backend)
            ones = torch.ones_like(y[batch, None])
            member = spread(ones, observed.treatment[batch], observed.width)[..., 0]
            shared = None
            if cluster is not None:
                sizes = (member @ layout.cluster_variance(point)).sqrt()
                shared = sizes * sizes[:, None] * (cluster[batch, None] == cluster[batch])
            mixed = observed.loadings is not None
            factors = 1.0 if observed.noise_factors is None else observed.noise_factors[batch]
            loss = negative_log_likelihood(
                covariance, parameters.noise, member, y[batch], shared, mixed, factors
            )
            loss = loss * (len(rows) / len(batch))
            (gradient,) = gradients(loss + layout.penalty(point), [vector])
            vector = vector.detach() - _RATE * min(1, 2 * (1 - (step - 1) / steps)) * adam.direction(gradient)
            history.append(loss.detach() / len(rows))
            bar.update()
        point = layout.split(vector)
        parameters = layout.parameters(point)
        losses = tuple(torch.stack(history).tolist())
        if cluster is None:
            return parameters, losses, None
        common = layout.cluster_variance(point)
        return replace(parameters, noise=parameters.noise + common), losses, common
