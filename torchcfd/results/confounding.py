"""What a result keeps of its rows, and what they say about how far a confounder could move it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.process.balancing import column_shares
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.results.representer import Population, inflations
from torchcfd.samples.spline import RANK
from torchcfd.samples.wide import WideColumns
from torchcfd.support.progress import progress
from torchcfd.support.records import storable

_STRONGEST = 3
_DOSE_CELLS = 5


@storable("target points")
class TargetPoints(NamedTuple):
    """The target over all P points, of which the n rows that have an outcome come first."""

    others: Tensor  # (P − n, d): the covariates of the rest
    masses: Tensor  # (P, S)
    wide: WideColumns | None  # at all P
    has_own_model: bool  # whether the weights come from a model of the propensity, and so are not shrunk


@storable("fitted rows")
@dataclass(frozen=True, eq=False)
class FittedRows:
    """The n rows that have an outcome."""

    observed: ObservedRows  # their covariates, treatments, sampling weights and clusters
    responses: Tensor  # (n, O)
    in_population: Tensor  # (n, S)
    coefficients: Tensor  # (n, S × G, O or 1): each mean is these times the response
    residuals: Tensor | None  # (n, O), out of sample, if an outcome model was fitted
    estimand: Estimand
    means: Tensor  # (S, G, O)
    sources: tuple[str, ...]  # the covariate behind each column. A column beyond them stands for none.
    aliases: tuple[str, ...] = ()  # other names for the first columns, which a benchmark may use
    loose: WideColumns | None = None  # sparse covariates, of which `observed` has none
    target: TargetPoints | None = None  # None if the covariates are on other ranks, or were not stored

    @property
    def every_source(self) -> tuple[str, ...]:
        return self.sources if self.loose is None else (*self.sources, *self.loose.sources)

    def with_every_covariate(self) -> "FittedRows":
        """With the sparse covariates as dense columns, which a benchmark needs."""
        if self.loose is None:
            return self
        points = self.observed.points
        points = torch.cat([points, points.new_tensor(self.loose.matrix().toarray())], 1)
        return replace(
            self, observed=self.observed._replace(points=points), sources=self.every_source, loose=None
        )


class _Regression(NamedTuple):
    process: Process
    residual_variance: float  # out of sample


@storable("bias scale")
@dataclass(frozen=True, eq=False)
class BiasScale:
    """Of one effect. Its coefficients over the rows' shares are a shrunk form of its Riesz representer α."""

    rows: FittedRows
    population: int
    contrast: int
    outcome: int

    @property
    def means(self) -> np.ndarray:
        """(G,)."""
        return on_host(self.rows.means[self.population, :, self.outcome])

    @cached_property
    def direction(self) -> Tensor:
        """The derivatives (G,) of the effect in the means, were it a difference."""
        means = self.rows.means[self.population, :, self.outcome]
        slopes = replace(self.rows.estimand, measure="difference").slopes(means[None, :, None], 1)
        return slopes.values[0, self.contrast, 0, :, 0]

    @property
    def compared_treatments(self) -> np.ndarray:
        """The reference and the treatment that is compared with it, as mixtures of the means: (2, G)."""
        estimand = self.rows.estimand
        return on_host(estimand.treatments)[[estimand.reference or 0, int(estimand.compared[self.contrast])]]

    def _inside(self, values: Tensor) -> Tensor:
        return values[self.rows.in_population[:, self.population]]

    @cached_property
    def _shares(self) -> Tensor:
        weight = self.rows.observed.sample_weight
        if weight is None:
            weight = torch.ones_like(self._response)
        return weight / self._inside(weight).sum()

    def _mean_square(self, values: Tensor) -> float:
        return float(self._inside(self._shares * values.square()).sum())

    @property
    def _response(self) -> Tensor:
        return self.rows.responses[:, self.outcome]

    @property
    def _coefficients(self) -> Tensor:
        """(n, G)."""
        rows = self.rows
        of_outcome = rows.coefficients.expand(-1, -1, rows.responses.shape[1])[..., self.outcome]
        return of_outcome.unflatten(1, rows.means.shape[:2])[:, self.population]

    @cached_property
    def _representer(self) -> Tensor:
        return self._coefficients @ self.direction / self._shares

    @torch.no_grad()
    def _regress(self, y: Tensor, without: Sequence[str] = ()) -> _Regression:
        """Regress y (n,) on the treatment and on all covariates but some."""
        rows = self.rows.with_every_covariate()
        observed = rows.observed.take(rows.in_population[:, self.population])
        is_used = torch.ones_like(observed.points[0])
        is_used[: len(rows.sources)] = y.new_tensor([name not in without for name in rows.sources])
        observed = observed._replace(points=observed.points * is_used)
        y = self._inside(y)
        process = Process.learn(observed, Basis.of(observed.points), y, 0)
        return _Regression(
            process, float(self._inside(self._shares) @ process.residuals(observed, y).square())
        )

    @cached_property
    def _of_response(self) -> _Regression:
        return self._regress(self._response)

    @cached_property
    def _of_representer(self) -> _Regression:
        return self._regress(self._representer)

    def _population(self, target: TargetPoints, without: Sequence[str]) -> Population:
        rows = self.rows
        observed = rows.observed
        n = len(observed.group)
        masses = on_host(target.masses[:, self.population])
        is_inside = on_host(rows.in_population[:, self.population])
        kept = np.flatnonzero(np.r_[is_inside, masses[n:] > 0])
        # A large factor's condensed columns have seen the treatment, so its own levels are used.
        left_out = {*without, *(() if target.wide is None else target.wide.factors)}
        points = torch.cat([observed.points, target.others])
        columns = standardised(Basis.of(points), points)[kept]
        columns[:, : len(rows.sources)] *= [name not in left_out for name in rows.sources]
        unit = np.arange(len(points))
        if observed.cluster is not None:
            unit[:n] = -1 - on_host(observed.cluster)
        wide = target.wide and target.wide.take(kept).without(without)
        return Population(columns, wide, unit[kept], masses[kept], on_host(self._inside(self._shares)))

    def _cells(self) -> np.ndarray:
        """The rows' groups, or the fifths of their doses."""
        observed = self.rows.observed
        if observed.views is None:
            return on_host(self._inside(observed.group))
        ranks = on_host(self._inside(observed.treatment @ observed.views[:, RANK])).round(9)
        return np.searchsorted(np.quantile(ranks, np.arange(1, _DOSE_CELLS) / _DOSE_CELLS), ranks)

    def _modelled_squares(self, target: TargetPoints, without: Sequence[str] = ()) -> np.ndarray:
        """E ααᵀ (G, G) for the means, from the mean of α given the treatment, and each cell's inflation."""
        observed = self.rows.observed
        root = np.sqrt(on_host(self._inside(self._shares)))[:, None]
        cells = self._cells()
        if observed.loadings is None:
            member = cells[:, None] == np.arange(observed.groups)
            given_treatment = root * member / (root**2 * member).sum(0)
        else:
            basis = root * on_host(self._inside(observed.loadings))
            coefficients = on_host(self._inside(self._coefficients))
            given_treatment = basis @ np.linalg.lstsq(basis, coefficients / root, rcond=1e-9)[0]
        factors = inflations(self._population(target, without), cells)
        return given_treatment.T @ (factors[:, None] * given_treatment)

    @cached_property
    def _with_all(self) -> np.ndarray:
        assert self.rows.target is not None
        return self._modelled_squares(self.rows.target)

    def _squares(self) -> np.ndarray:
        of_coefficients = on_host(self._coefficients.T @ (self._coefficients / self._shares[:, None]))
        if self.rows.target is None:
            return of_coefficients
        if self.rows.observed.loadings is None and not self.rows.target.has_own_model:
            return self._with_all
        # Fifths are too coarse for the ends of a curve, and the user's model may see more than ours. So in
        # each direction the larger of the two is taken.
        values, vectors = np.linalg.eigh(self._with_all - of_coefficients)
        return of_coefficients + vectors * values.clip(min=0) @ vectors.T

    @cached_property
    def matrix(self) -> np.ndarray:
        """The matrix (G, G) whose quadratic form with a contrast is S², the squared scale of its bias."""
        residuals = self.rows.residuals
        if residuals is None:
            variance = self._of_response.residual_variance
        else:
            variance = self._mean_square(residuals[:, self.outcome])
        return variance * self._squares()

    def strongest(self) -> list[str]:
        """The covariates that count most in the outcome and in the weights together."""
        totals = {name: np.zeros(2) for name in self.rows.every_source}
        if not totals:
            return []
        regressions = self._of_response, self._of_representer
        shares = on_host(torch.stack([column_shares([fit.process]) for fit in regressions], 1))
        for name, both in zip(self.rows.every_source, shares, strict=False):
            totals[name] += both
        return sorted(totals, key=lambda name: -totals[name].prod())[:_STRONGEST]

    def _gain_in_weights(self, names: Sequence[str]) -> float:
        if self.rows.target is not None:
            direction = on_host(self.direction)
            without = direction @ self._modelled_squares(self.rows.target, names) @ direction
            return float(direction @ self._with_all @ direction / without - 1)
        # The weights that the other covariates would call for are the regression of α on them.
        left = self._regress(self._representer, names).residual_variance
        explained = max(self._mean_square(self._representer) - left, 1e-300)
        return (left - self._of_representer.residual_variance) / explained

    def gains(self, sets: Sequence[Sequence[str]]) -> list[tuple[float, float]]:
        """What each set of covariates adds to the others, in the outcome's variance and in E α²."""
        gains = []
        with progress("Benchmarks", len(sets), "covariate") as bar:
            for names in sets:
                with_all = self._of_response.residual_variance
                without = self._regress(self._response, names).residual_variance
                in_outcome = (without - with_all) / max(with_all, 1e-300)
                gains.append((max(in_outcome, 0.0), max(self._gain_in_weights(names), 0.0)))
                bar.update()
        return gains
