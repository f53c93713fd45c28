"""The dose-response curve: a weighted spline of the outcome, and its correction by a Gaussian process."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.bias import margin_with_shift
from torchcfd.inference.distributions import quantile, simultaneous_level
from torchcfd.inference.influence import by_cluster, row_terms, satterthwaite
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.covariance import Given
from torchcfd.outcomes.learning import Observed
from torchcfd.outcomes.process import Correction, Process
from torchcfd.outcomes.spline import Spline

_EFFECTIVE_ROWS = (0, 100, 1000, 5000)  # from which the weighted spline has so many pieces
_PIECES = (2, 3, 4, 6)
_PIECES_OF_RESIDUALS = (1, 1, 2, 3)  # the process gives the shape, and each further piece only adds noise
_EXACT_ROWS = 5000  # the process has a column for each pair of B-splines, so a pass over all pairs is dear


class Curve(NamedTuple):
    """All are (doses,)."""

    estimate: np.ndarray
    std_error: np.ndarray
    margin: np.ndarray
    band_margin: np.ndarray
    shift: np.ndarray  # the weighted spline less the corrected curve


def spline_masses(spline: Spline, loadings: Tensor, weights: Tensor, of_residuals: bool) -> Tensor:
    """Return M (n, G) such that Mᵀy are the coefficients of the weighted regression on a few of the knots."""
    masses = weights / weights.sum()
    step = np.searchsorted(_EFFECTIVE_ROWS, float(1 / masses.square().sum())) - 1
    pieces = (_PIECES_OF_RESIDUALS if of_residuals else _PIECES)[step]
    coarse = spline.coarser(pieces, loadings)
    design = loadings @ coarse
    # A faint penalty on bends fills in where a dose has few distinct values, or some have no weight.
    bends = torch.eye(coarse.shape[1], dtype=masses.dtype, device=masses.device)
    steps = bends.diff(dim=0)
    bends = bends[: len(bends) - len(spline.heaps)].diff(n=2, dim=0)
    moments = design.T @ (masses[:, None] * design) + 1e-9 * bends.T @ bends + 1e-12 * steps.T @ steps
    return masses[:, None] * design @ torch.cholesky_solve(coarse.T, torch.linalg.cholesky(moments))


@dataclass(frozen=True, eq=False)
class DoseProcesses:
    """A process for each outcome, whose groups are the B-splines of the dose."""

    spline: Spline
    observed: Observed
    outcomes: Tensor  # (K, n)
    processes: tuple[Process, ...]

    @classmethod
    @torch.no_grad()
    def learn(
        cls,
        x: Tensor,
        dose: Tensor,
        values: Tensor,
        weight: Tensor | None,
        cluster: Tensor | None,
        method: Any,
        seed: int,
    ) -> "DoseProcesses":
        spline = Spline.of(on_host(dose))
        group = torch.zeros_like(dose, dtype=torch.long)
        basis = Basis.of(x)
        given = Given.if_learned(method.kernel, x, len(x), method.backend)
        observed = Observed(
            x, group, 1, weight, method.backend, given, cluster, spline(dose), spline.views(dose)
        )
        return cls(
            spline, observed, values.T, tuple(Process.learn(observed, basis, y, seed) for y in values.T)
        )

    @torch.no_grad()
    def curves(
        self,
        weights: Tensor,
        doses: Tensor,
        reference: float | None,
        level: float,
        augmented: bool,
        exact: bool,
    ) -> list[Curve]:
        """With a `reference` dose, the differences from the curve's value there."""
        observed = self.observed
        rows = self.spline(doses)
        rows = rows if reference is None else rows - self.spline(doses.new_tensor([reference]))
        masses = spline_masses(self.spline, observed.sites, weights, augmented)
        target = torch.ones_like(weights)
        target = target if observed.sample_weight is None else observed.sample_weight
        target = target / target.sum()
        found = []
        for process, y in zip(self.processes, self.outcomes, strict=True):
            corrected = process.correct(observed, y, masses, target, exact and len(y) <= _EXACT_ROWS)
            found.append(self._curve(corrected, rows, target, level, None if augmented else (masses, y)))
        return found

    def _curve(
        self,
        corrected: Correction,
        rows: Tensor,
        target: Tensor,
        level: float,
        plain: tuple[Tensor, Tensor] | None,
    ) -> Curve:
        cluster = self.observed.cluster

        def terms_of(coefficients: Tensor) -> Tensor:
            parts = (
                coefficients[..., None],
                corrected.residuals[:, None],
                target[:, None],
                corrected.fitted[..., None],
            )
            return by_cluster(row_terms(*parts, False)[:, 0, :, 0], cluster)

        terms = terms_of(corrected.coefficients)
        values, vectors = torch.linalg.eigh(terms.T @ terms + corrected.bias)
        loadings = rows @ vectors * values.clamp(min=0).sqrt()
        error = loadings.norm(dim=1)
        estimate = rows @ corrected.means
        freedom = torch.cat(
            [
                satterthwaite(terms @ part.T, part_error**2)
                for part, part_error in zip(rows.split(50), error.split(50), strict=True)
            ]
        )
        freedom = freedom if cluster is None else freedom.clamp(max=max(len(terms) - 1, 1))
        levels = (level, simultaneous_level(loadings, level))
        shift = torch.zeros_like(error)
        if plain is None:
            margins = [quantile((1 + each) / 2, freedom) * error for each in levels]
        else:
            own = terms_of(plain[0])
            shift = rows @ (plain[1] @ plain[0]) - estimate
            error = torch.maximum(error, (rows @ (own.T @ own) * rows).sum(1).clamp(min=0).sqrt())
            margins = [margin_with_shift(error, shift, each, freedom) for each in levels]
        return Curve(*on_host(torch.stack([estimate + shift, torch.hypot(error, shift), *margins, shift])))
