"""What an effect keeps of its rows, and what they say about how far a confounder could move it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.balancing import column_shares
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.learning import Observed
from torchcfd.outcomes.process import Process
from torchcfd.support.progress import progress

_STRONGEST = 3
_MOST_SHARE = 0.99


@dataclass(frozen=True, eq=False)
class Evidence:
    """On the n rows that have an outcome."""

    points: Tensor  # (n, d)
    group: Tensor  # (n,)
    values: Tensor  # (n, outcomes)
    populations: Tensor  # (n, S)
    coefficients: Tensor  # (n, S × G, outcomes or 1): each mean is these times the outcome
    residuals: Tensor | None  # (n, outcomes), out of sample, if a model was fitted
    sample_weight: Tensor | None
    cluster: Tensor | None
    contrast: Tensor  # (C, G)
    means: Tensor  # (S, G, outcomes)
    sources: tuple[str, ...]  # the covariate behind each column


@dataclass(frozen=True, eq=False)
class Exposure:
    """One of the effects. Its weights α are its coefficients over the rows' shares of the population."""

    evidence: Evidence
    population: int
    contrast: int
    outcome: int

    @cached_property
    def _observed(self) -> Observed:
        own = self.evidence
        whole = Observed(
            own.points, own.group, own.contrast.shape[1], own.sample_weight, "auto", None, own.cluster
        )
        return whole.take(own.populations[:, self.population])

    @cached_property
    def _shares(self) -> Tensor:
        own = self.evidence
        weight = torch.ones_like(own.values[:, 0]) if own.sample_weight is None else own.sample_weight
        return weight / weight[own.populations[:, self.population]].sum()

    def _inside(self, values: Tensor) -> Tensor:
        return values[self.evidence.populations[:, self.population]]

    @property
    def _coefficients(self) -> Tensor:
        own = self.evidence
        of_outcome = own.coefficients.expand(-1, -1, own.values.shape[1])[..., self.outcome]
        return of_outcome.unflatten(1, own.means.shape[:2])[:, self.population]

    @torch.no_grad()
    def _fit(self, y: Tensor, without: Sequence[str] = ()) -> tuple[Process, float]:
        """Return a process for y (n,), and its mean squared residual out of sample."""
        observed = self._observed
        y = self._inside(y)
        observed = observed._replace(
            points=observed.points * y.new_tensor([name not in without for name in self.evidence.sources])
        )
        process = Process.learn(observed, Basis.of(observed.points), y, 0)
        return process, float(self._inside(self._shares) @ process.residuals(observed, y).square())

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        alpha = self._coefficients @ self.evidence.contrast[self.contrast] / self._shares
        return self.evidence.values[:, self.outcome], alpha

    @cached_property
    def _long_fits(self) -> list[tuple[Process, float]]:
        return [self._fit(each) for each in self._columns]

    def reach(self) -> np.ndarray:
        """The matrix (G, G) whose quadratic form with a contrast is S², the squared scale of its bias."""
        residuals = self.evidence.residuals
        coefficients = self._coefficients
        if residuals is None:
            variance = self._fit(self._columns[0])[1]
        else:
            variance = float(self._inside(self._shares * residuals[:, self.outcome].square()).sum())
        return variance * on_host(coefficients.T @ (coefficients / self._shares[:, None]))

    def strongest(self) -> list[str]:
        """The covariates that count most in the outcome and in the weights together."""
        totals = {name: np.zeros(2) for name in self.evidence.sources}
        shares = on_host(torch.stack([column_shares([process]) for process, _ in self._long_fits], 1))
        for name, both in zip(self.evidence.sources, shares, strict=True):
            totals[name] += both
        return sorted(totals, key=lambda name: -totals[name].prod())[:_STRONGEST]

    def gains(self, sets: Sequence[Sequence[str]]) -> list[tuple[float, float]]:
        """What each set of covariates adds to the others, in the outcome's variance and in the weights'.

        The weights that the other covariates would call for are the regression of α on them, so no solve is
        needed.
        """
        (_, of_outcome), (_, of_weights) = self._long_fits
        second_moment = float(self._inside(self._shares * self._columns[1].square()).sum())
        found = []
        with progress("Benchmarks", len(sets), "covariate") as bar:
            for names in sets:
                left, unexplained = (self._fit(each, names)[1] for each in self._columns)
                gains = (
                    (left - of_outcome) / max(of_outcome, 1e-300),
                    (unexplained - of_weights) / max(second_moment - unexplained, 1e-300),
                )
                found.append((min(max(gains[0], 0.0), _MOST_SHARE), min(max(gains[1], 0.0), _MOST_SHARE)))
                bar.update()
        return found
