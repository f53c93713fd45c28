"""What the outcomes' processes give: means corrected for the imbalance left, and each row's own effect."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.inference.estimators import Predictions
from torchcfd.inference.sample import Sample
from torchcfd.kernels import Kernel
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.covariance import Given, pick, spread
from torchcfd.outcomes.learning import Observed
from torchcfd.outcomes.process import Correction, Process


class Verdict(NamedTuple):
    """What the corrected means say of some estimates. All are (contrasts, outcomes)."""

    shift: Tensor  # the estimate less the corrected one
    error: Tensor  # the corrected estimate's standard error, with `allowance` in it
    allowance: Tensor  # the standard deviation of the bias that even it has left
    freedom: Tensor  # the degrees of freedom of `error`, three at least
    net: Tensor  # `error`, less what the residuals and the allowance both count


def _pilots(sample: Sample, columns: Tensor) -> Tensor:
    """A rough LATE for each outcome, by two-stage ridge regression. A weak instrument leaves it finite."""
    n, values = len(columns), sample.values.detach()
    member = spread(torch.ones_like(values[:, :1]), sample.group, sample.groups)[..., 0]
    both = torch.cat([member[:, 1:], values], 1)
    both = both - both.mean(0)
    moments = columns.T @ columns
    moments.diagonal().add_(len(moments))
    both = both - columns @ torch.cholesky_solve(columns.T @ both, torch.linalg.cholesky(moments))
    offered, values = both[:, : sample.groups - 1], both[:, sample.groups - 1 :]
    taken = values[:, -1]
    moved = offered @ (torch.linalg.pinv(offered.T @ offered, hermitian=True) @ (offered.T @ taken))
    lever = moved + 4 / n * taken  # Fuller's pull toward least squares
    return lever @ values[:, :-1] / (lever @ taken)


@dataclass(frozen=True, eq=False)
class OutcomeProcesses:
    """A process for each outcome. With an instrument they model y − pilot·a, and the last one models a.

    The LATE's error is that of y − LATE·a. Processes for y and a would each count a bias that cancels there.
    """

    observed: Observed
    processes: tuple[Process, ...]
    pilots: Tensor | None  # (outcomes,)

    @classmethod
    @torch.no_grad()
    def learn(cls, sample: Sample, method: Any, seed: int = 0) -> "OutcomeProcesses":
        """A kernel of `method` that was learned or put together becomes a part of the covariance."""
        points, values = sample.points.detach().double(), sample.values.detach()
        x = points[: len(values)]
        kernel, backend, given = getattr(method, "kernel", None), getattr(method, "backend", "auto"), None
        if isinstance(kernel, Kernel) and [*kernel.children(), *kernel.parameters()]:
            given = Given.of(kernel, points, len(x), backend)
        weight = None if sample.sample_weight is None else sample.sample_weight.detach()
        observed, basis = Observed(points, sample.group, sample.groups, weight, backend, given), Basis.of(x)
        pilots = _pilots(sample, basis(x).columns) if sample.instrumented else None
        columns = zip(_shear(values, pilots, -1).T, values.abs().amax(0).tolist(), strict=True)
        processes = tuple(Process.learn(observed, basis, y, seed, size) for y, size in columns)
        return cls(observed, processes, pilots)

    def columns(self, sample: Sample) -> Tensor:
        """What each process models, (K, n)."""
        return _shear(sample.values.detach(), self.pilots, -1).T

    def is_exact(self, column: int, exact: bool) -> bool:
        """The first stage's error matters only at second order, so it never takes passes over all pairs."""
        return exact and (self.pilots is None or column < len(self.pilots))

    @torch.no_grad()
    def correct(self, sample: Sample, masses: Tensor, exact: bool) -> "Corrected":
        """Correct the means under `masses` (G, n). Unless `exact`, the time is linear in the rows."""
        target, columns = sample.target_masses, self.columns(sample)
        found = [
            process.correct(self.observed, columns[k], masses.detach().T, target, self.is_exact(k, exact))
            for k, process in enumerate(self.processes)
        ]
        stacked = Correction(*(torch.stack(each, -1) for each in zip(*found, strict=True)))
        return Corrected(sample, self.pilots, target, stacked)


def _shear(values: Tensor, pilots: Tensor | None, sign: int) -> Tensor:
    """Add or subtract pilot times the last column, which is the treatment, to each of the others."""
    if pilots is None:
        return values
    return values + sign * values[..., -1:] * torch.nn.functional.pad(pilots, (0, 1))


@dataclass(frozen=True, eq=False)
class Corrected:
    sample: Sample
    pilots: Tensor | None
    target: Tensor  # (P,): its masses
    columns: Correction  # with a last dimension for the K processes

    @property
    def means(self) -> Tensor:
        """Of the sample's values, (G, K)."""
        return _shear(self.columns.means, self.pilots, 1)

    @property
    def residuals(self) -> Tensor:
        """Of the sample's values, (n, K), leave-one-out."""
        return _shear(self.columns.residuals, self.pilots, 1)

    def predictions(self) -> Predictions:
        """Leaving a row out moves its predictions in all groups as it moves that in its own."""
        sample, fitted = self.sample, _shear(self.columns.fitted, self.pilots, 1)
        n = len(sample.group)
        move = sample.values.detach() - self.residuals - pick(fitted, sample.group)
        rows = fitted[:n] + move[:, None]
        return Predictions(rows, rows if sample.target is None else fitted[n:])

    def judge(self, estimate: Tensor, first_stage: Tensor) -> Verdict:
        """Judge estimates (C, outcomes). With an instrument, `first_stage` (C,) is their denominator."""
        sample, columns = self.sample, self.columns
        contrast, n = sample.contrast, len(sample.group)
        slope = None if self.pilots is None else estimate - self.pilots

        def error_in(parts: Tensor, power: int = 1) -> Tensor:
            """From the processes' contrasts (..., C, K) to the estimates; with `power` 2, for variances."""
            if slope is None:
                return parts
            return (parts[..., :-1] + (-slope) ** power * parts[..., -1:]) / first_stage[:, None] ** power

        centred = columns.fitted - torch.tensordot(self.target, columns.fitted, 1)
        terms = self.target[:, None, None] * centred
        terms = terms[:n] if sample.fixed_target else terms
        terms[:n] += columns.coefficients * columns.residuals[:, None]
        squares = error_in(contrast @ terms).square()
        allowance = error_in(torch.einsum("cg,ghk,ch->ck", contrast, columns.bias, contrast).clamp(min=0), 2)
        variance = squares.sum(0) + allowance
        # Satterthwaite's rule. It gives n for n normal terms of one size, and few where a few rows dominate.
        freedom = (3 / (squares / variance).square().sum(0)).nan_to_num(torch.inf, torch.inf)
        corrected = error_in(contrast @ columns.means)
        shift = estimate - corrected if slope is None else -corrected  # y − estimate·a should show no effect
        twice = error_in(((contrast @ columns.coefficients).square() * columns.unseen[:, None]).sum(0), 2)
        net = torch.maximum(variance - twice, allowance)
        return Verdict(shift, variance.sqrt(), allowance.sqrt(), freedom, net.sqrt())


class RowEffects(NamedTuple):
    estimate: Tensor  # (m, C, outcomes)
    error: Tensor
    margin: Tensor


@torch.no_grad()
def row_effects(
    models: OutcomeProcesses, duals: Tensor, exact: bool, contrast: Tensor, x: Tensor, level: float
) -> RowEffects:
    """With an instrument these are the effects on the compliers at x, by the delta method."""
    found = [
        process.predict(models.observed, duals[:, k], x, models.is_exact(k, exact))
        for k, process in enumerate(models.processes)
    ]
    means, covariances = (torch.stack(each, -1) for each in zip(*found, strict=True))
    effects = contrast @ means
    variances = torch.einsum("cg,mghk,ch->mck", contrast, covariances, contrast).clamp(min=0)
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    if models.pilots is not None:
        first_stage, its_variance = effects[..., -1:], variances[..., -1:]
        slopes = effects[..., :-1] / first_stage
        effects = models.pilots + slopes
        variances = (variances[..., :-1] + slopes.square() * its_variance) / first_stage.square()
        # Where the instrument may move nobody, no finite interval covers.
        variances = variances.masked_fill(first_stage.square() <= quantile**2 * its_variance, torch.inf)
    return RowEffects(effects, variances.sqrt(), quantile * variances.sqrt())
