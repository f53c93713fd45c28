"""The ensemble's model of one response.

Its prediction is a convex mixture. One part is the process, whose prior mean may hold some of the learners'
predictions. The rest is the learners' as they are.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.ensemble.link import Linearisation, Pilot
from torchcfd.outcomes.ensemble.noise import noise_factors
from torchcfd.outcomes.ensemble.shares import Shares, choose_shares
from torchcfd.outcomes.learners.cross_fitting import CrossFit
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.clusters import by_cluster
from torchcfd.outcomes.process.covariance import at, integral, pick
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import CorrectedMeans, Process
from torchcfd.outcomes.process.systems import System

_SIGNIFICANT = 2.0  # in standard errors


class Setting(NamedTuple):
    """What the process of a response needs beside the rows."""

    basis: Basis
    seed: int
    size: float  # of the response, beside which rounding errors are judged
    exact: bool


def _is_correlated(residuals: Tensor, scores: Tensor, cluster: Tensor | None) -> bool:
    """Whether the residuals (n,) follow any of the scores (n, A) beyond chance."""
    products = by_cluster(residuals[:, None] * scores, cluster)
    return bool((products.sum(0).abs() > _SIGNIFICANT * products.norm(dim=0)).any())


@dataclass(frozen=True, eq=False)
class Response:
    observed: ObservedRows  # with the factors on this response's noise
    y: Tensor  # (n,)
    setting: Setting
    pilot: Pilot | None
    link: Linearisation  # at the P points
    process: Process
    learned: CrossFit | None
    shares: Shares = Shares()
    error: float = 0.0  # the mean squared held-out residual under those shares
    follows_propensity: bool = False  # whether those residuals do
    system: System | None = None  # kept from choosing the shares, to save factoring it again
    has_new_noise: bool = False  # since that system was made

    @classmethod
    def fit(
        cls,
        observed: ObservedRows,
        y: Tensor,
        setting: Setting,
        columns: np.ndarray,
        pilot: Pilot | None,
        learned: CrossFit | None,
        propensities: Tensor,
    ) -> "Response":
        """The `columns` (P, d) are the points, standardised, and the `propensities` are (P, A)."""
        link = Linearisation.identity(observed.points, observed.width)
        if pilot is not None:
            link = pilot.linearisation(columns, y)
            noise = pick(link.noise[: len(y)], observed.treatment)
            observed = observed._replace(noise_factors=noise * noise.reciprocal().mean())
            setting = setting._replace(size=0.0)
        shift, scale = (pick(part[: len(y)], observed.treatment) for part in (link.shift, link.scale))
        process = Process.learn(observed, setting.basis, (y - shift) / scale, setting.seed, setting.size)
        response = cls(observed, y, setting, pilot, link, process, learned)
        return response if process.parameters is None else response._weighed(columns, propensities)

    def _own(self, values: Tensor) -> Tensor:
        """From values (P, G) to each row's under its own treatment."""
        return pick(values[: len(self.y)], self.observed.treatment)

    def working(self, prior_mean: Tensor | float = 0.0) -> Tensor:
        """What the process models, (n,)."""
        return (self.y - self._own(self.link.shift + prior_mean)) / self._own(self.link.scale)

    def _learners(self) -> Tensor:
        """Their predictions (M, P, G)."""
        if self.learned is None:
            return self.y.new_zeros(0, *self.link.shift.shape)
        return self.y.new_tensor(self.learned.means)

    def levels(self) -> Tensor:
        """Each learner's level under each treatment (M, G), on the process's scale. The process refits it."""
        return (self._learners() - self.link.shift).sum(1) / self.link.scale.sum(0)

    def _as_prior_means(self) -> Tensor:
        return self._learners() - self.link.shift - self.link.scale * self.levels()[:, None]

    def _mixed(self, shares: np.ndarray, predictions: Tensor) -> Tensor:
        return torch.tensordot(self.y.new_tensor(shares), predictions[: len(shares)], 1)

    def _weighed(self, columns: np.ndarray, propensities: Tensor) -> "Response":
        """With the shares that predict best, and with the noise that those leave."""
        observed = self.observed
        process = self.process
        system = process.system(observed, self.setting.exact)
        candidates = torch.stack([self.working(), *map(self.working, self._as_prior_means())], 1)
        # A score is dressed up as a response, so that the process takes out of it what it could have fitted.
        scores = at(process.offsets, observed.treatment)[:, None] + process.unit * propensities[: len(self.y)]
        held_out = process.held_out(observed, system, torch.cat([candidates, scores], 1))
        residuals = held_out[:, : candidates.shape[1]] * self._own(self.link.scale)[:, None]

        left = residuals[:, 0]
        response = replace(self, system=system, error=self.mean_square(left))
        if self.learned is not None:
            shares, left = self._best_shares(residuals)
            follows = _is_correlated(left, held_out[:, candidates.shape[1] :], observed.cluster)
            response = replace(
                response, shares=shares, error=self.mean_square(left), follows_propensity=follows
            )
        if observed.loadings is None:
            return response._with_noise(left, columns)
        return response._relearned() if response.shares.corrected.any() else response

    def mean_square(self, residuals: Tensor) -> float:
        return float((self._roots() * residuals).square().mean())

    def _roots(self) -> Tensor:
        """Of the sampling weights."""
        relative = self.observed.relative_weights()
        return torch.ones_like(self.y) if relative is None else relative.sqrt()

    def _best_shares(self, through_process: Tensor) -> tuple[Shares, Tensor]:
        """Also return their residuals, given the process's alone and with each learner (n, 1 + M)."""
        plain = torch.stack([self.y - self._own(means) for means in self._learners()], 1)
        weighted, plain_weighted = (
            on_host(part * self._roots()[:, None]) for part in (through_process, plain)
        )
        # A learner's own curve in the dose has steps, whose errors no interval would allow for.
        shares = choose_shares(
            weighted[:, 0], weighted[:, 1:], plain_weighted if self.observed.loadings is None else None
        )
        mixture = self.y.new_tensor([1 - shares.of_learners.sum(), *shares.corrected, *shares.plain])
        return shares, torch.cat([through_process, plain], 1) @ mixture

    def _relearned(self) -> "Response":
        """A curve's smoothness must be judged beside the noise that the learners leave, and not the whole."""
        basis, seed, size, _ = self.setting
        process = Process.learn(self.observed, basis, self.working(self.prior_mean()), seed, size)
        return replace(self, process=process, system=None, shares=self.shares._replace(error_ratio=1.0))

    def _with_noise(self, residuals: Tensor, columns: np.ndarray) -> "Response":
        """With factors for any way in which the noise varies that the likelihood has not foreseen."""
        if len(self.y.unique()) <= 2:  # the mean settles the variance
            return self
        known = self.observed.noise_factors
        if known is not None:
            residuals = residuals / self._own(self.link.scale) / known.sqrt()
        found = noise_factors(on_host(residuals), on_host(self.observed.group), columns[: len(self.y)])
        if found is None:
            return self
        factors = self.y.new_tensor(found) * (1 if known is None else known)
        return replace(self, observed=self.observed._replace(noise_factors=factors), has_new_noise=True)

    def prior_mean(self) -> Tensor:
        """The learners' part of it, (P, G)."""
        return self._mixed(self.shares.in_prior_mean, self._as_prior_means())

    def correct(self, masses: Tensor, targets: Tensor) -> CorrectedMeans:
        """As `Process.correct`, for `targets` (P, G, Q).

        Noisy rows count less in the fit, but keep their masses. Discounting those too would shorten the
        interval, and make it miss wherever the effect differs among the noisy rows.
        """
        through = self.shares.through_process
        corrected = self._through_process(masses, targets)
        if not self.shares.of_learners.any():
            return corrected
        plain = self._mixed(self.shares.plain, self._learners())
        residuals = (1 - through) * self.y - self._own(plain)
        # The process's coefficients stand for the learners' too, since those extrapolate no less.
        return corrected._replace(
            means=through * corrected.means + integral(plain, targets) + residuals @ masses,
            bias=self.shares.error_ratio * corrected.bias,
            fitted=through * corrected.fitted + plain,
            residuals=through * corrected.residuals + residuals,
            posterior_variances=self.shares.error_ratio * corrected.posterior_variances,
        )

    def _through_process(self, masses: Tensor, targets: Tensor) -> CorrectedMeans:
        prior_mean = self.prior_mean()
        shift = self.link.shift + prior_mean
        scale = self.link.scale
        own_scale = self._own(scale)
        system = self.system
        if self.has_new_noise:
            system = self.process.system(self.observed, self.setting.exact, system)
        inner = self.process.correct(
            self.observed,
            self.working(prior_mean),
            masses * own_scale[:, None],
            targets * scale[..., None],
            self.setting.exact,
            system,
        )
        return CorrectedMeans(
            means=integral(shift, targets) + inner.means,
            coefficients=inner.coefficients / own_scale[:, None],
            bias=inner.bias,
            fitted=shift + scale * inner.fitted,
            residuals=own_scale * inner.residuals,
            posterior_variances=own_scale.square() * inner.posterior_variances,
            dual=inner.dual,
        )
