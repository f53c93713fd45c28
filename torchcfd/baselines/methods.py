"""The paper's comparison methods, with the batched `solve` of `CFDWeights`, so that they can be resampled."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchcfd.baselines import losses
from torchcfd.baselines.newton import Model, direction, minimize
from torchcfd.checks.arguments import ESTIMANDS, as_count, as_positive, find_focal
from torchcfd.solvers import Solution
from torchcfd.support.records import storable
from torchcfd.support.scaling import whiten
from torchcfd.support.warnings import ConvergenceWarning, warn
from torchcfd.support.words import choose


class _Fitted(NamedTuple):
    masses: Tensor  # (batch, n); each group's sum is one, or is an estimate of one
    objective: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """A weighting method that is fitted by Newton's method on the main effects of the covariates."""

    estimand: str = "ate"
    focal: int | None = None
    normalized: bool = True
    tol: float = 1e-9
    max_iter: int = 100

    title: ClassVar[str]
    failure: ClassVar[str]

    def __post_init__(self) -> None:
        choose("estimand", self.estimand, ESTIMANDS)
        as_positive("tol", self.tol)
        as_count("max_iter", self.max_iter, 1)

    def _fit(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        """Weight whitened rows (batch, n, d) with masses (batch, n, groups).

        The target is the `focal` group, or the whole sample if that is None.
        """
        raise NotImplementedError

    @torch.no_grad()
    def solve(
        self,
        x: Tensor,
        z: Tensor,
        sample_weight: Tensor | None = None,
        target: Tensor | None = None,
        *,
        target_weight: Tensor | None = None,
    ) -> Solution:
        """Weight rows x (..., n, d) in groups z (..., n). The caller has checked them."""
        *batch, n, d = x.shape
        labels, codes = z.expand(*batch, n).reshape(-1, n).unique(return_inverse=True)
        rows = x.reshape(-1, n, d).double()
        mass = _shares(sample_weight, x)[..., None] * torch.nn.functional.one_hot(codes, len(labels))
        if target is None:
            focal = None if self.estimand == "ate" else find_focal(self, labels.tolist())
        else:  # the target joins as one more group, the focal one
            target = target.expand(*batch, -1, d)
            focal = len(labels)
            size = target.shape[-2]
            rows = torch.cat([rows, target.reshape(-1, size, d).double()], 1)
            mass = torch.nn.functional.pad(mass, (0, 1, 0, size))
            mass[:, n:, focal] = _shares(target_weight, target) * (size / n)
            mass /= mass.sum((1, 2), keepdim=True)

        fitted = self._fit_present(whiten(rows, mass.sum(-1)), mass, focal)
        member = (mass[:, :n] > 0).double()
        weights = fitted.masses[:, :n] * member.sum(1).gather(1, codes)
        if self.normalized:
            totals = (fitted.masses[:, None, :n] @ member)[:, 0].gather(1, codes)
            weights = torch.where(weights > 0, weights / totals, 0.0)
        self._report(fitted)
        return Solution(
            weights=weights.reshape(*batch, n).to(x.dtype),
            objective=fitted.objective.reshape(batch),
            residual=fitted.residual.reshape(batch),
            converged=fitted.converged.reshape(batch),
            iterations=fitted.iterations.reshape(batch),
            solver="newton",
            backend="torch",
        )

    def _fit_present(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        """Fit each problem on the groups that it has: a resample may lack some."""
        totals = mass.sum(1, keepdim=True)
        if mass.shape[-1] > 1 and (totals > 0).all():
            return self._fit(x, mass, focal)
        zero = x.new_zeros(len(x))
        uniform = torch.where(mass > 0, mass / totals, 0.0).sum(-1)
        result = _Fitted(uniform, zero.clone(), zero.clone(), zero == 0, zero.long())
        patterns, which = (totals[:, 0] > 0).unique(dim=0, return_inverse=True)
        lacking = 0
        for index, present in enumerate(patterns):
            chosen = which == index
            if present.sum() < 2 or (focal is not None and not present[focal]):
                lacking += int(chosen.sum())
                continue
            place = None if focal is None else int(present[:focal].sum())
            part = self._fit(x[chosen], mass[chosen][..., present], place)
            for whole, values in zip(result, part, strict=True):
                whole[chosen] = values
        if lacking:
            warn(f"{lacking} of {len(x)} problems lack a group to balance against, and are left unweighted.")
        return result

    def _report(self, fitted: _Fitted) -> None:
        failed = ~fitted.converged
        if not failed.any():
            return
        where = f" on {int(failed.sum())} of {len(failed)} problems" if len(failed) > 1 else ""
        warn(
            f"{self.title} did not converge{where}: residual {fitted.residual[failed].max():.2g} after "
            f"{int(fitted.iterations[failed].max())} iterations (tol={self.tol:g}). Unless "
            f"max_iter={self.max_iter} is too low, {self.failure}. Use fewer covariates, or method='cfd'.",
            ConvergenceWarning,
        )

    def _propensity_fit(self, model: Model, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        design = torch.nn.functional.pad(x, (1, 0), value=1.0)
        shares = mass.sum(1)
        start = x.new_zeros(len(x), mass.shape[-1] - 1, design.shape[-1])
        start[..., 0] = (shares[:, 1:] / shares[:, :1]).log()
        minimum = minimize(model, start.flatten(1), (design, mass), self.tol, self.max_iter)
        logs = losses.log_propensities(minimum.theta, design)
        toward = 0.0 if focal is None else logs[..., focal, None] - shares[:, None, focal, None].log()
        # Without overlap the odds underflow, and a group of zeros could not be normalised.
        masses = (mass * (toward - logs).clamp(-300, 300).exp()).sum(-1)
        # Under separation the equations also tend to zero as the coefficients diverge, so a small residual
        # proves nothing. The sign of separation is that Newton's next step is still long.
        _, gradient, curvature = model.derivatives(minimum.theta, design, mass)
        step = direction(gradient, curvature)
        falling = (logs - losses.log_propensities(minimum.theta + step, design)).amax(-1) > 0.1
        in_target = (mass.sum(-1) if focal is None else mass[..., focal]) > 0
        certain = (logs.amin(-1) < -30) & in_target
        separated = (falling & in_target).any(-1) | (certain.sum(-1) == in_target.sum(-1))
        converged = (minimum.residual <= self.tol) & ~separated
        return _Fitted(masses, minimum.loss, minimum.residual, converged, minimum.iterations)

    def _entropy_fit(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        within = mass / mass.sum(1, keepdim=True)
        if focal is not None:
            x = x - within[:, None, :, focal] @ x
        tilt = losses.Tilt()
        minima = []
        masses = torch.zeros_like(x[..., 0])
        for base in within.unbind(-1):
            # The optimum is minus a relative entropy, so it is at least the log of the smallest mass.
            floor = torch.where(base > 0, base, 1.0).amin(-1).log() - 1e-6
            data = (x, base.log())
            minima.append(minimize(tilt, torch.zeros_like(x[:, 0]), data, self.tol, self.max_iter, floor))
            masses += tilt.scores(minima[-1].theta, *data).softmax(-1)
        residual = torch.stack([part.residual for part in minima]).amax(0)
        entropy = -torch.stack([part.loss for part in minima]).sum(0)
        iterations = torch.stack([part.iterations for part in minima]).amax(0)
        return _Fitted(masses, entropy, residual, residual <= self.tol, iterations)


@storable("ipw")
class IPW(Comparison):
    """Inverse probability weights from a logistic model: Hájek, or Horvitz–Thompson if not `normalized`."""

    title = "Logistic IPW"
    failure = "the covariates separate the groups, so the logistic model has no finite estimate"

    def _fit(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        return self._propensity_fit(losses.Likelihood(), x, mass, focal)


@storable("cbps")
class CBPS(Comparison):
    """The just-identified covariate balancing propensity score, whose weights equate the groups' means."""

    title = "CBPS"
    failure = "the groups overlap too little for their means to be matched exactly"

    def _fit(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        if focal is not None:  # odds that match the focal group's means are its entropy balancing weights
            return self._entropy_fit(x, mass, focal)
        model = losses.TwoGroupBalance() if mass.shape[-1] == 2 else losses.ManyGroupBalance()
        return self._propensity_fit(model, x, mass, None)


@storable("entropy balancing")
class EntropyBalancing(Comparison):
    """The weights of least relative entropy that give every group the target's means."""

    title = "Entropy balancing"
    failure = "the target's means lie outside a group's range, so no weights match them"

    def _fit(self, x: Tensor, mass: Tensor, focal: int | None) -> _Fitted:
        return self._entropy_fit(x, mass, focal)


COMPARISONS: dict[str, type[Comparison]] = {"ipw": IPW, "cbps": CBPS, "entropy": EntropyBalancing}


def _shares(weight: Tensor | None, points: Tensor) -> Tensor:
    """Return each row's share of its problem, (batch, n) in float64."""
    shape = points.shape[:-1]
    weight = points.new_ones(shape) if weight is None else weight.expand(shape)
    weight = weight.reshape(-1, shape[-1]).double()
    return weight / weight.sum(-1, keepdim=True)
