"""One Gaussian process for an outcome in all groups, and what it says about a set of weights.

With masses a on the rows of group g and t on the target, the error of the weighted mean is ∫ f d(a − t)
plus noise. The process estimates that integral, and the corrected mean is again linear in the outcomes, cᵀy.
The variance of what is left of it is the squared CFD between c and t, in the process's covariance.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.clusters import held_out_residuals
from torchcfd.outcomes.process.covariance import (
    ALL,
    Covariance,
    Parameters,
    at,
    column_variances,
    pick,
    spread,
    under_each_group,
)
from torchcfd.outcomes.process.learning import ObservedRows, learn
from torchcfd.outcomes.process.systems import ClusterNoise, Dense, LowRank, System, system_for
from torchcfd.samples.spline import LINEAR
from torchcfd.support.randomness import shuffled
from torchcfd.support.records import storable

_CHUNK = 1024
_ROUNDING = 1e-13
_TOLERANCE = 0.01  # of the residuals, and of a standard error
_DESCRIBED_ROWS = 1000
_PROBED_ROWS = 200


class CorrectedMeans(NamedTuple):
    """The augmented (bias-corrected) means, and what their variances need, in the outcome's units."""

    means: Tensor  # (Q,): one for each measure of the target
    coefficients: Tensor  # (n, Q): c for each mean
    bias: Tensor  # (Q, Q): the covariance of the means' biases
    fitted: Tensor  # (P, G)
    residuals: Tensor  # (n,), with the row or its cluster left out
    posterior_variances: Tensor  # (n,): the part of their variance that is not noise
    dual: Tensor  # (n,): A⁻¹y, from which `Process.predict` gives f elsewhere


@storable("process")
@dataclass(frozen=True, eq=False)
class Process:
    """A prior for (y − offsets[group]) / unit."""

    basis: Basis
    parameters: Parameters | None  # None if the outcome is constant inside every group
    offsets: Tensor  # (G,)
    unit: float
    history: tuple[float, ...] = ()  # the loss at each step of learning
    variances: Tensor | None = None  # for a dose: the `column_variances`, which depend on the rows' loadings
    shared: Tensor | None = None  # (G,): the part of the noise that a cluster's rows have in common

    @classmethod
    def learn(
        cls, observed: ObservedRows, basis: Basis, y: Tensor, seed: int, size: float = 0.0
    ) -> "Process":
        """Fit the hyperparameters. Differences in y that are rounding beside y or `size` count as none."""
        group = observed.group
        member = spread(torch.ones_like(y)[:, None], group, observed.groups)[..., 0]
        shares = member if observed.sample_weight is None else member * observed.sample_weight[:, None]
        precisions = torch.ones_like(y) if observed.noise_factors is None else 1 / observed.noise_factors
        shares = shares * precisions[:, None]
        offsets = y @ (shares / shares.sum(0))
        if observed.views is not None:  # a line in the dose
            linear = observed.views[:, LINEAR]
            line = observed.treatment @ linear
            offsets = offsets + linear * (line @ (y - offsets)) / (line @ line)
        centred = y - at(offsets, observed.treatment)
        reach = (centred.abs()[:, None] * member).amax(0)
        varies = reach > _ROUNDING * max(size, float(y.abs().max()))
        if not varies.any():
            return cls(basis, None, offsets, 1.0)
        squares = precisions * (centred / reach.max()).square()
        unit = float(reach.max() * squares[varies[group]].mean().sqrt())
        inputs = basis(observed.points[: len(y)])
        parameters, history, shared = learn(observed, inputs, centred / unit, varies, seed)
        variances = None
        if observed.loadings is not None:
            variances = column_variances(parameters, basis.curved, observed.loadings)
        return cls(basis, parameters, offsets, unit, history, variances, shared)

    def column_variances(self) -> Tensor:
        """Each column's part in f, (d,), as a share of the outcome's variance inside the groups."""
        if self.parameters is None:
            return torch.zeros_like(self.basis.centre)
        variances = self.variances
        if variances is None:
            variances = column_variances(self.parameters, self.basis.curved)
        return variances * (self.basis.factor > 0)

    def _noise(self, observed: ObservedRows) -> Tensor:
        """Each row's variance, (n,)."""
        assert self.parameters is not None
        noise = at(self.parameters.noise, observed.treatment)
        return noise if observed.noise_factors is None else noise * observed.noise_factors

    def system(self, observed: ObservedRows, exact: bool, earlier: System | None = None) -> System:
        """An `earlier` system of the same rows, with other factors on their noise, saves some of the work."""
        return self._system(observed, observed.points, exact, earlier)[1]

    def _system(
        self, observed: ObservedRows, points: Tensor, exact: bool, earlier: System | None = None
    ) -> tuple[Covariance, System]:
        assert self.parameters is not None
        covariance = Covariance(self.parameters, self.basis(points), observed.given, observed.backend)
        treatment = observed.treatment
        unweighted_noise = at(self.parameters.noise, treatment)
        noise = self._noise(observed)
        if (relative := observed.relative_weights()) is not None:
            noise = noise / relative  # a row that stands for many pulls the fit as many would
        shared = None
        if observed.cluster is not None and self.shared is not None:
            deviations = (at(self.shared, treatment) * noise / unweighted_noise).sqrt()
            shared = ClusterNoise(observed.cluster, deviations)
        pool = len(observed.points)
        system = system_for(covariance, treatment, noise, pool, exact, shared, observed.most_rank, earlier)
        return covariance, system

    def correct(
        self,
        observed: ObservedRows,
        y: Tensor,
        masses: Tensor,
        target: Tensor,
        exact: bool,
        system: System | None = None,
    ) -> CorrectedMeans:
        """Correct the groups' means under `masses` (n, G) toward the `target`'s masses (P,).

        A target (P, G, Q) holds any Q signed measures on the sites, and the masses have a column for each.
        A `system` must be this process's own, of these rows.
        """
        n = len(y)
        groups = observed.width
        group = observed.treatment
        target_masses = target if target.ndim == 3 else under_each_group(target[:, None], groups)
        offsets = self.offsets @ target_masses.sum(0)
        if self.parameters is None:
            zeros = torch.zeros_like(y)
            no_bias = y.new_zeros(len(offsets), len(offsets))
            fitted = self.offsets.expand(len(target), -1)
            return CorrectedMeans(offsets, masses, no_bias, fitted, zeros, zeros, zeros)
        system = system or self.system(observed, exact)
        centred = (y - at(self.offsets, group)) / self.unit

        def on_sites(values: Tensor) -> Tensor:
            return torch.nn.functional.pad(spread(values, group, groups), (0, 0, 0, 0, 0, len(target) - n))

        gaps = pick(system.product(ALL, ALL, target_masses - on_sites(masses))[:n], group)
        relative = observed.relative_weights()
        if relative is not None:
            gaps = gaps + masses * self._self_influence(observed, relative, system)[:, None]
        # The outcomes have a squared norm of n. The error of a correction is that of its group's mean.
        noise = self._noise(observed)
        sizes = torch.cat([y.new_full((1,), n), noise @ masses.square()])
        solved = system.solve(torch.cat([centred[:, None], gaps], 1), _TOLERANCE**2 * sizes)
        dual = solved[:, 0]
        coefficients = masses + solved[:, 1:]
        imbalance = on_sites(coefficients) - target_masses
        images = system.product(ALL, ALL, torch.cat([on_sites(dual[:, None]), imbalance], 2))
        residuals = dual / system.precision
        size = y.new_tensor(self.unit**2)
        noise = noise / (1 if relative is None else relative)
        if observed.cluster is not None:
            residuals = self._without_clusters(observed, system, centred[:, None])[:, 0]
        if relative is not None:
            # The prior is learned on the sample. A population with fewer events has less variance to explain.
            share = (relative * residuals).square().sum() / residuals.square().sum()
            size = size * share.nan_to_num(1.0).clamp(max=1)
        return CorrectedMeans(
            means=offsets + self.unit * (centred @ coefficients),
            coefficients=coefficients,
            bias=size * torch.einsum("psg,psh->gh", imbalance, images[..., 1:]),
            fitted=self.offsets + self.unit * images[..., 0],
            residuals=self.unit * residuals,
            posterior_variances=size * (1 / system.precision - noise).clamp(min=0),
            dual=dual,
        )

    def _without_clusters(self, observed: ObservedRows, system: System, centred: Tensor) -> Tensor:
        assert observed.cluster is not None
        if not isinstance(system, Dense | LowRank):
            system = self.system(observed, False)
        factored = cast(Dense | LowRank, system)

        def without(cluster: Tensor) -> Tensor:
            return torch.stack([held_out_residuals(factored, y, cluster) for y in centred.T], 1)

        residuals = without(observed.cluster)
        if observed.crossed_cluster is None:
            return residuals
        # To first order, the changes from leaving out the row's two clusters add up.
        cell = observed.cluster * (observed.crossed_cluster.max() + 1) + observed.crossed_cluster
        return residuals + without(observed.crossed_cluster) - without(cell.unique(return_inverse=True)[1])

    def residuals(self, observed: ObservedRows, y: Tensor) -> Tensor:
        """Only the held-out residuals that `correct` gives, in time linear in the rows."""
        if self.parameters is None:
            return torch.zeros_like(y)
        return self.held_out(observed, self.system(observed, False), y[:, None])[:, 0]

    def held_out(self, observed: ObservedRows, system: System, values: Tensor) -> Tensor:
        """The residuals of each column of values (n, k), with the row or its cluster left out."""
        centred = (values - at(self.offsets, observed.treatment)[:, None]) / self.unit
        if observed.cluster is not None:
            return self.unit * self._without_clusters(observed, system, centred)
        enough = values.new_full(values.shape[1:], _TOLERANCE**2 * len(values))
        return self.unit * system.solve(centred, enough) / system.precision[:, None]

    def _self_influence(self, observed: ObservedRows, relative: Tensor, system: System) -> Tensor:
        """A correction (n,) for the leverage of rows with large sampling weights.

        Such a row draws the fit toward itself, which shrinks its residual and so undoes its weight. This,
        times the dual, is the shrinkage beyond that of a typical row and beyond that from the group's mean.
        """
        member = spread(relative[:, None], observed.group, observed.groups)[..., 0]
        noise = self._noise(observed)
        sizes = member.sum(0)[observed.group]
        typical = member.square().sum(0)[observed.group] / sizes
        variance = 1 / system.precision - noise / relative - noise / (sizes - relative).clamp(min=1e-9)
        return variance.clamp(min=0) * (1 - typical / relative)

    def predict(self, observed: ObservedRows, dual: Tensor, x: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
        """The posterior of f in every group at x (m, d): its means (m, G) and covariances (m, G, G)."""
        groups = observed.groups
        first = len(observed.points)
        if self.parameters is None:
            return self.offsets.expand(len(x), -1), dual.new_zeros(len(x), groups, groups)
        covariance, system = self._system(observed, torch.cat([observed.points, x]), exact)
        masses = spread(dual[:, None], observed.group, groups)
        means = system.product(slice(first, None), slice(len(dual)), masses)[..., 0]
        chunks = torch.arange(first, first + len(x), device=x.device).split(_CHUNK)
        covariances = torch.cat(
            [covariance.at_points(points) - system.explained(points) for points in chunks]
        )
        return self.offsets + self.unit * means, self.unit**2 * covariances

    def sensitivities(self, observed: ObservedRows, y: Tensor, sets: list[Tensor]) -> Tensor:
        """The mean squared change in the fitted f when each set of columns is taken from another row.

        It is in units of the outcome's variance, from a fit to at most a thousand rows.
        """
        if self.parameters is None:
            return y.new_zeros(len(sets))
        rows = shuffled(len(y), y.device)[:_DESCRIBED_ROWS]
        some = observed.take(rows)
        probed = some.points[:_PROBED_ROWS]
        varied = [probed.index_copy(1, columns, probed[:, columns].roll(1, 0)) for columns in sets]
        _, system = self._system(some, torch.cat([some.points, probed, *varied]), True)
        centred = (y[rows] - self.offsets[some.group]) / self.unit
        dual = system.solve(centred[:, None], y.new_full((1,), _TOLERANCE**2 * len(rows)))
        masses = spread(dual, some.group, some.groups)
        fitted = system.product(slice(len(rows), None), slice(len(rows)), masses)
        fitted = fitted.unflatten(0, (-1, len(probed)))
        return (fitted[1:] - fitted[0]).square().mean((1, 2, 3))
