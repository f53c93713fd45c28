"""Corrected means of further responses, from the outcome model and the weights of the restricted mean.

A model for each time would cost as much as the estimate again. Instead each response is split into its
regression on the restricted mean's pseudo-outcome, which that model covers, and a remainder, which the hazard
models predict. All of it is linear, so the area under a curve is the restricted mean.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcfd.inference.pipeline import Analysis, Plan
from torchcfd.outcomes.correcting import fit_with
from torchcfd.outcomes.model import Correction, Training, Unlearned
from torchcfd.outcomes.process.covariance import pick


def related_plan(main: Analysis, names: tuple[str, ...], responses: Tensor, priors: Tensor | None) -> Plan:
    """The main plan for other responses (n, K).

    The `priors` (P, G, 1 + K) predict the main response and then these. An unadjusted analysis has none.
    """
    plan = main.plan
    sample = replace(plan.sample, outcomes=responses, outcome_names=names)
    if priors is None:
        return replace(plan, sample=sample, responses=responses)
    training = Training(sample, responses, plan.seed, plan.request.folds)
    fit = fit_with(training, _correction(main, responses, priors), None)
    return replace(plan, sample=sample, responses=responses, model=fit)


def _correction(main: Analysis, responses: Tensor, priors: Tensor) -> Correction:
    sample = main.plan.sample
    assert main.fit is not None and main.fit.correction is not None
    known = main.fit.correction
    group = sample.group
    masses = main.masses[-1]  # (G, n)
    y = main.plan.responses
    centred = y - (masses @ y)[group]
    variances = masses @ centred.square()
    varies = variances > 1e-24 * y.square().max()
    slopes = torch.where(varies, masses @ (centred * responses) / variances, 0.0)  # (G, K)

    fitted = priors[..., 1:] - slopes * priors[..., :1]
    residuals = responses - slopes[group] * y - pick(fitted[: len(y)], group)
    offsets = masses @ residuals
    fitted = fitted + offsets
    residuals = residuals - offsets[group]
    means = slopes * known.means + torch.tensordot(sample.population_masses.T, fitted, 1)
    means = means + (known.coefficients[..., 0].T @ residuals).view_as(means)
    residuals = residuals + slopes[group] * known.residuals

    # The bias that may be left is taken to stand to the residuals as it does for the restricted mean.
    sizes = torch.where(varies, masses @ residuals.square() / (masses @ known.residuals.square()), 0.0)
    scales = sizes.nan_to_num(0.0, 0.0).sqrt().repeat(len(means), 1)  # (S × G, K)
    unlearned = known.unlearned
    if unlearned is not None:
        unlearned = Unlearned(unlearned.moves * scales, unlearned.chance * scales * scales[:, None])
    return Correction(
        means=means,
        coefficients=known.coefficients.expand(-1, -1, responses.shape[1]),
        residuals=residuals,
        fitted=fitted + slopes * known.fitted,
        bias=known.bias * scales * scales[:, None],
        posterior_variances=known.posterior_variances.expand_as(residuals),
        initial_effects=None,
        unlearned=unlearned,
    )
