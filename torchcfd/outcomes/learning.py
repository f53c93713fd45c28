"""The process's parameters, by Adam on the likelihood of mini-batches. A step costs the same at any n."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.basis import Inputs
from torchcfd.outcomes.covariance import ALL, WAVES, Covariance, Given, Parameters, spread
from torchcfd.outcomes.regression import Regression
from torchcfd.support.devices import running_sum
from torchcfd.support.progress import progress

History = tuple[float, ...]
BATCH = 400
_STEPS = 70
_RATE = 0.25
_MOMENTUM, _MEMORY = 0.8, 0.95
_LEAST_NOISE = 1e-3
_INTERCEPT = 10.0  # the prior variance of each group's own constant
# A column's logarithms have a Cauchy prior of this scale around the level that all columns share. A normal
# prior lets every column of a wide table fit a little noise, and the residuals then come out far too small.
_COLUMN_SCALE = 0.35


class Observed(NamedTuple):
    """What the processes of a sample's outcomes share."""

    points: Tensor  # (P, d): the n rows, and then any of a target
    group: Tensor  # (n,)
    groups: int
    sample_weight: Tensor | None  # (n,)
    backend: str
    given: Given | None = None

    def relative_weights(self) -> Tensor | None:
        """The sampling weights, with mean one in each group."""
        if self.sample_weight is None:
            return None
        shares = spread(self.sample_weight[:, None], self.group, self.groups)[..., 0]
        return (self.sample_weight * ((shares > 0).sum(0) / shares.sum(0))[self.group]).clamp(min=1e-9)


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


class Layout:
    """Turns a flat vector into `Parameters`. The groups that are not `live` have a constant outcome."""

    def __init__(self, inputs: Inputs, live: Tensor, has_given: bool) -> None:
        self.width, self.curved, self.live = inputs.columns.shape[1], inputs.ranks.shape[1], live
        d, c, parts, groups = self.width, self.curved, 4 + has_given, len(live)
        self.lengths = [d, c, d, 4, 2, parts, parts, groups, parts * groups, 1]
        like = inputs.columns
        self.first_sizes = like.new_tensor([0.0, 0.0, 0.0, -2.0, -1.0][:parts])
        self.first_rates = like.new_tensor([math.log(5) / 2, 0.0])
        self.frequencies = torch.arange(1, WAVES + 1, dtype=like.dtype, device=like.device)
        identity = torch.eye(groups, dtype=like.dtype, device=like.device)
        self.intercept, self.centring = _INTERCEPT * identity, identity - 1 / groups

    def parameters(self, vector: Tensor) -> Parameters:
        moves = _Moves(*vector.split(self.lengths))
        levels = moves.levels
        # Each part starts with about the same variance, however many columns share it.
        slopes = (moves.slopes + levels[0]).exp() / math.sqrt(3 * self.width)
        bends = (moves.bends + levels[1]).exp() / math.sqrt(10 * max(self.curved, 1))
        scales = (moves.scales + levels[2] + (moves.rates + self.first_rates)[:, None]).exp()
        loads = 1 + moves.loads.view(-1, len(self.live)) @ self.centring / 2
        own = (moves.differences + levels[3] - 1.5).exp()[:, None, None] * self.centring / 2
        sizes = (moves.sizes + self.first_sizes).exp()
        mixes = sizes[:, None, None] * (loads[..., None] * loads[:, None] + own)
        return Parameters(
            slopes=slopes,
            bends=bends[:, None] * self.frequencies ** -(moves.decay + 0.2).exp(),
            scales=scales / math.sqrt(2 * math.e * self.width),
            mixes=torch.cat([self.intercept[None], mixes]) * (self.live[:, None] & self.live),
            noise=(moves.noise - 1.5).exp() + _LEAST_NOISE,
        )

    def penalty(self, vector: Tensor) -> Tensor:
        """Minus the log of the prior."""
        moves = _Moves(*vector.split(self.lengths))
        heavy = (torch.cat(moves[:3]) / _COLUMN_SCALE).square().log1p().sum()
        light = torch.cat([*moves[3:8], math.sqrt(2) * moves.loads, 4 * moves.decay])
        return heavy + light.square().sum() / 8


def negative_log_likelihood(covariance: Covariance, noise: Tensor, member: Tensor, y: Tensor) -> Tensor:
    """Minus the log-likelihood, up to a constant, for one row at each of the points.

    `member` (n, G) marks the rows' groups. The gradient in the matrix A is (A⁻¹ − A⁻¹yyᵀA⁻¹) / 2, and
    each part takes it from there, at a fraction of the cost of a backward pass through all of this.
    """
    parts = covariance.parts[1:]  # the constant has nothing to learn
    with torch.no_grad():
        group, matrices = member.argmax(1), [part.matrix(ALL, ALL) for part in parts]
        total, *mixes = (side.index_select(0, group) for side in covariance.mixes @ member.T)
        for matrix, mix in zip(matrices, mixes, strict=True):
            total.addcmul_(matrix, mix)
        total.diagonal().mul_(1 + 1e-12).add_(noise[group])
        fit = Regression.of(total, y)
        value, slope = (fit.misfit + fit.log_determinant) / 2, fit.slope()
        in_mixes = torch.stack([member.T @ torch.mul(slope, each, out=total) @ member for each in matrices])
    pull = (in_mixes * covariance.mixes[1:]).sum() + slope.diagonal() @ member @ noise
    for part, matrix, mix in zip(parts, matrices, mixes, strict=True):
        pull = pull + part.pull(mix.mul_(slope), matrix)
    return value + (pull - pull.detach())


def _canonical_order(columns: Tensor, y: Tensor) -> Tensor:
    """An order of the rows that does not depend on the one in which they, or the columns, came."""
    order = y.abs().float().argsort(stable=True)
    return order[(columns + 0.37).square().sum(1).float()[order].argsort(stable=True)]


def thinned(relative: Tensor) -> Tensor:
    """Mark the rows to learn from, given sampling weights of mean one. Those that stand for few are thinned.

    To weight them fully would throw away the cases of a case-control sample, which show what matters.
    """
    chances = (2 * relative.sqrt()).clamp(max=1)
    return (running_sum(chances) + 0.5).floor().diff(prepend=chances.new_zeros(1)).bool() | (chances == 1)


def learn(
    observed: Observed, inputs: Inputs, y: Tensor, live: Tensor, seed: int
) -> tuple[Parameters, History]:
    """Maximise the posterior, for an outcome y (n,) with mean zero and variance one inside the groups.

    Also return each step's loss, per row.
    """
    group, given, backend = observed.group, observed.given, observed.backend
    rows = _canonical_order(inputs.columns, y)
    rows = rows[live[group[rows]]]
    rows = rows if (relative := observed.relative_weights()) is None else rows[thinned(relative[rows])]
    # Half of a batch is shared equally among the groups, so that a rare one is learned too.
    counts = torch.bincount(group[rows], minlength=len(live))
    chances = (1 / len(rows) + 1 / (live.sum() * counts[group[rows]].double())).cpu()
    generator = torch.Generator().manual_seed(seed)
    steps = round(_STEPS * max(1, len(rows) / 10_000) ** 0.5)

    bar = progress("Learning the outcome", steps, "step")
    with torch.inference_mode(False), torch.enable_grad(), bar:
        layout = Layout(inputs, live.clone(), given is not None)
        vector = y.new_zeros(sum(layout.lengths))
        mean, square, history = torch.zeros_like(vector), torch.zeros_like(vector), []
        for step in range(1, steps + 1):
            batch = rows
            if len(rows) > BATCH:
                keys = torch.rand(len(rows), generator=generator, dtype=chances.dtype, device="cpu").log()
                batch = rows[(keys / chances).topk(BATCH).indices.to(rows.device)]
            parameters = layout.parameters(vector.requires_grad_())
            some = inputs.take(batch)
            covariance = Covariance(parameters, some, None if given is None else given.take(batch), backend)
            member = (group[batch, None] == torch.arange(len(live), device=y.device)).double()
            loss = negative_log_likelihood(covariance, parameters.noise, member, y[batch])
            loss = loss * (len(rows) / len(batch))
            (gradient,) = torch.autograd.grad(loss + layout.penalty(vector), vector)
            # torch.optim would import the compiler, which takes longer than all the steps.
            mean, square = mean.lerp(gradient, 1 - _MOMENTUM), square.lerp(gradient.square(), 1 - _MEMORY)
            direction = mean / (1 - _MOMENTUM**step) / ((square / (1 - _MEMORY**step)).sqrt() + 1e-3)
            vector = vector.detach() - _RATE * min(1, 2 * (1 - (step - 1) / steps)) * direction
            history.append(loss.detach() / len(rows))
            bar.update()
        return layout.parameters(vector), tuple(torch.stack(history).tolist())
