"""What the outcomes' processes give: means corrected for the imbalance left, and each row's own effect."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.inference.estimators import Predictions
from torchcfd.inference.influence import Verdict, row_terms, weigh
from torchcfd.inference.measures import Slopes
from torchcfd.inference.sample import Sample
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.covariance import Given, pick, spread
from torchcfd.outcomes.learning import Observed
from torchcfd.outcomes.process import Correction, Process


def _pilots(sample: Sample, columns: Tensor, seen: Tensor | slice) -> Tensor:
    """A rough LATE for each outcome, by two-stage ridge regression. A weak instrument leaves it finite."""
    n = len(columns)
    values = sample.values.detach()[seen]
    member = spread(torch.ones_like(values[:, :1]), sample.group[seen], sample.groups)[..., 0]
    both = torch.cat([member[:, 1:], values], 1)
    both = both - both.mean(0)
    moments = columns.T @ columns
    moments.diagonal().add_(len(moments))
    both = both - columns @ torch.cholesky_solve(columns.T @ both, torch.linalg.cholesky(moments))
    offered = both[:, : sample.groups - 1]
    values = both[:, sample.groups - 1 :]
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
        seen, order = _seen_first(sample)
        points = sample.regressors[order]
        values = sample.values.detach()[seen]
        backend = getattr(method, "backend", "auto")
        x = points[: len(values)]
        own = sample.points.detach().double()[order]
        given = Given.if_learned(getattr(method, "kernel", None), own, len(x), backend)
        weight, cluster = (
            None if each is None else each.detach()[seen] for each in (sample.sample_weight, sample.cluster)
        )
        observed = Observed(points, sample.group[seen], sample.groups, weight, backend, given, cluster)
        basis = Basis.of(x)
        pilots = _pilots(sample, basis(x).columns, seen) if sample.instrumented else None
        columns = zip(_shear(values, pilots, -1).T, values.abs().amax(0).tolist(), strict=True)
        processes = tuple(Process.learn(observed, basis, y, seed, size) for y, size in columns)
        return cls(observed, processes, pilots)

    def columns(self, sample: Sample) -> Tensor:
        """What each process models, (K, n), on the rows that have it."""
        return _shear(sample.values.detach()[_seen_first(sample)[0]], self.pilots, -1).T

    def is_exact(self, column: int, exact: bool) -> bool:
        """The first stage's error matters only at second order, so it never takes passes over all pairs."""
        return exact and (self.pilots is None or column < len(self.pilots))

    @torch.no_grad()
    def correct(self, sample: Sample, masses: Tensor, exact: bool) -> "Corrected":
        """Correct the means under `masses` (S, G, n). Unless `exact`, the time is linear in the rows."""
        seen, order = _seen_first(sample)
        columns = self.columns(sample)
        parts = slice(None if sample.levels is None else -1)
        own = masses[parts].detach().flatten(0, 1).T[seen]
        aims = sample.aims[order][:, parts]
        found = [
            process.correct(self.observed, columns[k], own, aims, self.is_exact(k, exact))
            for k, process in enumerate(self.processes)
        ]
        stacked = Correction(*(torch.stack(each, -1) for each in zip(*found, strict=True)))
        stacked = stacked if sample.levels is None else _with_the_whole(sample, stacked)
        return Corrected(
            sample, self.pilots, stacked if sample.observed is None else _on_all_rows(sample, stacked)
        )


def _seen_first(sample: Sample) -> tuple[Tensor | slice, Tensor | slice]:
    """Return the rows that have an outcome, and an order of all the points in which they come first."""
    if sample.observed is None:
        return slice(None), slice(None)
    later = torch.nn.functional.pad(~sample.observed, (0, len(sample.points) - len(sample.x)), value=True)
    return sample.observed, later.byte().argsort(stable=True)


def _on_all_rows(sample: Sample, found: Correction) -> Correction:
    seen, order = _seen_first(sample)

    def placed(values: Tensor, places: Tensor | slice, count: int) -> Tensor:
        whole = values.new_zeros(count, *values.shape[1:])
        whole[places] = values
        return whole

    by_row = {
        name: placed(getattr(found, name), seen, len(sample.x))
        for name in ("coefficients", "residuals", "unseen")
    }
    return found._replace(fitted=placed(found.fitted, order, len(found.fitted)), **by_row)


def _with_the_whole(sample: Sample, found: Correction) -> Correction:
    """Add the means over all the levels, which are those of the levels by their shares."""
    shares = sample.target_masses @ sample.populations[:, :-1].double()
    levels, groups = (
        torch.eye(count, dtype=shares.dtype, device=shares.device) for count in (len(shares), sample.groups)
    )
    mix = torch.kron(torch.cat([levels, shares[None]]), groups)
    bias = torch.einsum("qg,ghk,rh->qrk", mix, found.bias, mix).contiguous()
    return found._replace(means=mix @ found.means, coefficients=mix @ found.coefficients, bias=bias)


def _shear(values: Tensor, pilots: Tensor | None, sign: int) -> Tensor:
    """Add or subtract pilot times the last column, which is the treatment, to each of the others."""
    if pilots is None:
        return values
    return values + sign * values[..., -1:] * torch.nn.functional.pad(pilots, (0, 1))


@dataclass(frozen=True, eq=False)
class Corrected:
    sample: Sample
    pilots: Tensor | None
    columns: Correction  # with a last dimension for the K processes

    @property
    def means(self) -> Tensor:
        """Of the sample's values, (S, G, K)."""
        return _shear(self.columns.means, self.pilots, 1).unflatten(0, (-1, self.sample.groups))

    @property
    def residuals(self) -> Tensor:
        """Of the sample's values, (n, K), with the row or its cluster left out."""
        return _shear(self.columns.residuals, self.pilots, 1)

    def predictions(self) -> Predictions:
        """Leaving a row out moves its predictions in all groups as it moves that in its own."""
        sample = self.sample
        fitted = _shear(self.columns.fitted, self.pilots, 1)
        n = len(sample.group)
        move = sample.values.detach() - self.residuals - pick(fitted, sample.group)
        rows = fitted[:n] + (move * (sample.cells >= 0)[:, None])[:, None]
        return Predictions(rows, rows if sample.target is None else fitted[n:])

    def judge(self, means: Tensor, slopes: Slopes) -> Verdict:
        """Judge the figures that come from `means`, where they have these `slopes`."""
        sample = self.sample
        columns = self.columns
        sheared = slopes.sheared(self.pilots)
        terms = row_terms(
            columns.coefficients, columns.residuals, sample.aims, columns.fitted, sample.fixed_target
        )
        found = weigh(sample, sheared, terms, columns.bias)
        twice = sheared.covariances(
            torch.einsum(
                "nqk,nrk->qrk", columns.coefficients * columns.unseen[:, None], columns.coefficients
            ).contiguous()
        )
        net = torch.maximum(
            found.error.square() - twice.diagonal().permute(2, 0, 1), found.allowance.square()
        )
        return found._replace(shift=slopes.times(means - self.means), net=net.sqrt())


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
        first_stage = effects[..., -1:]
        its_variance = variances[..., -1:]
        slopes = effects[..., :-1] / first_stage
        effects = models.pilots + slopes
        variances = (variances[..., :-1] + slopes.square() * its_variance) / first_stage.square()
        # Where the instrument may move nobody, no finite interval covers.
        variances = variances.masked_fill(first_stage.square() <= quantile**2 * its_variance, torch.inf)
    return RowEffects(effects, variances.sqrt(), quantile * variances.sqrt())
