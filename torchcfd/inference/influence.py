"""The influence interval with the weights taken as fixed, or with a user's outcome model."""

import torch
from torch import Tensor

from torchcfd.inference.estimators import Estimator, Predictions
from torchcfd.inference.sample import Sample


@torch.no_grad()
def influence_errors(estimator: Estimator, weights: Tensor) -> Tensor:
    """Return the standard errors, (C, outcomes), from the variance Σ (c_i e_i + t_i (τ_i − τ̄))².

    c are the signed masses, t the target's masses, e the residuals and τ the regressions' contrast.
    Without an outcome model, the regressions are constants.
    """
    sample, masses = estimator.sample, estimator.masses(weights)
    differences = estimator.differences(weights)
    estimate = estimator.effects(differences)
    # From here on there is a column for each contrast and outcome.
    combination = _linearisation(sample, estimate, differences[:, -1])
    contrasts = sample.contrast.repeat_interleave(sample.outcomes, 0).T
    values = sample.values @ combination
    if (given := estimator.predictions) is not None:
        predictions = Predictions(given.rows @ combination, given.target @ combination)
    else:
        predictions = _constants(sample, masses, values)
    return _standard_errors(sample, masses, contrasts, values, predictions).view_as(estimate)


@torch.no_grad()
def fixed_weight_error(estimator: Estimator, weights: Tensor) -> Tensor:
    """The differences' standard errors, (C, K), if the weights had been given in advance."""
    masses, group = estimator.masses(weights), estimator.sample.group
    centred = estimator.values - (masses @ estimator.values)[group]
    return ((estimator.sample.contrast @ masses).square() @ centred.square()).sqrt()


def _linearisation(sample: Sample, estimate: Tensor, first_stage: Tensor) -> Tensor:
    """(K, C·outcomes): columns whose weighted difference has the estimate's error.

    They are y, or with an instrument (y − θ̂ a) / first stage.
    """
    identity = torch.eye(sample.outcomes, dtype=estimate.dtype, device=estimate.device)
    identities = identity.repeat(1, len(estimate))
    if not sample.instrumented:
        return identities
    return torch.cat([identities, -estimate.view(1, -1)]) / first_stage.repeat_interleave(sample.outcomes)


def _constants(sample: Sample, masses: Tensor, values: Tensor) -> Predictions:
    """The regressions that give the usual sandwich variance, with the weights taken as fixed."""
    means = masses @ values
    if not sample.normalized:  # Horvitz-Thompson weights do not even balance a constant
        means = torch.zeros_like(means)
    return Predictions(means.expand(len(values), -1, -1), means.expand(len(sample.target_weight), -1, -1))


def _standard_errors(
    sample: Sample, masses: Tensor, contrasts: Tensor, values: Tensor, predictions: Predictions
) -> Tensor:
    share = (sample.target_weight / sample.target_weight.sum())[:, None]
    of_rows = (masses.T @ contrasts) * predictions.residuals(values, sample.group)
    effects = (contrasts * predictions.target).sum(1)
    # The residuals' weighted sum is part of the estimate wherever the regressions do not absorb it.
    centre = (share * effects).sum(0) + (0 if sample.normalized else of_rows.sum(0))
    of_target = share * (effects - centre)
    if sample.target is None:
        return (of_rows + of_target).norm(dim=0)
    return (of_rows if sample.fixed_target else torch.cat([of_rows, of_target])).norm(dim=0)
