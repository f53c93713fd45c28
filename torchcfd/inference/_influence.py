"""The influence interval: a variance from one solve and out-of-sample regressions."""

from statistics import NormalDist

import torch
from torch import Tensor

from torchcfd._warnings import warn
from torchcfd.inference._effect import Uncertainty
from torchcfd.inference._estimators import Estimator, Predictions
from torchcfd.inference._regression import kernel_predictions
from torchcfd.inference._sample import Sample

# Shifts from imbalance, in standard errors. Out-of-sample residuals hold the regressions' own error, which
# leaves room for a small shift.
_ABSORBED_SHIFT = 0.5
_TOLERATED_SHIFT = 1.0


@torch.no_grad()
def influence_interval(
    estimator: Estimator, weights: Tensor, level: float, outcomes: tuple[str, ...], *, balanced: bool
) -> Uncertainty:
    """Return the normal interval with variance Σ (c_i e_i + t_i (τ_i − τ̄))², widened for imbalance.

    c are the signed masses, t the target's masses, e the residuals and τ the regressions' contrast.
    The regressions may take variance away only if the estimate does not depend on what they predict:
    either it is augmented by them, or the weights have `balanced` whole distributions.
    """
    sample, masses = estimator.sample, estimator.masses(weights)
    differences = estimator.differences(weights)
    estimate = estimator.effects(differences)
    # From here on there is a column for each contrast and outcome.
    combination = _linearisation(sample, estimate, differences[:, -1])
    contrasts = sample.contrast.repeat_interleave(sample.outcomes, 0).T
    values, shifts = sample.values @ combination, torch.zeros_like(estimate)
    if (given := estimator.predictions) is not None:
        predictions = Predictions(given.rows @ combination, given.target @ combination)
    elif balanced:
        predictions = kernel_predictions(sample, values)
        shifts = _shifts(sample, masses, contrasts, predictions).view_as(estimate)
    else:
        predictions = _constants(sample, masses, values)
    errors = _standard_errors(sample, masses, contrasts, values, predictions).view_as(estimate)
    _check_shifts(sample, outcomes, shifts, errors, differences[:, -1:])
    errors = (errors.square() + (shifts.square() - (_ABSORBED_SHIFT * errors).square()).clamp(min=0)).sqrt()
    margin = NormalDist().inv_cdf((1 + level) / 2) * errors
    lower, upper, std_error = torch.stack([estimate - margin, estimate + margin, errors]).cpu().numpy()
    return Uncertainty(lower, upper, std_error)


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


def _shifts(sample: Sample, masses: Tensor, contrasts: Tensor, predictions: Predictions) -> Tensor:
    """The estimate's error if the fitted regressions were the truth, with no noise."""
    fitted = predictions.in_sample
    assert fitted is not None
    share = sample.target_weight / sample.target_weight.sum()
    weighted = torch.einsum("gn,ngk->gk", masses, fitted[: len(sample.x)])
    return (contrasts * (weighted - torch.einsum("m,mgk->gk", share, fitted[-len(share) :]))).sum(0)


def _check_shifts(
    sample: Sample, outcomes: tuple[str, ...], shifts: Tensor, errors: Tensor, first_stage: Tensor
) -> None:
    rounding = 1e-9 * sample.values[:, : sample.outcomes].abs().amax(0)
    rounding = rounding / first_stage.abs() if sample.instrumented else rounding
    ratios = (shifts.abs() / (errors + rounding)).nan_to_num(0.0)
    row, column = divmod(int(ratios.argmax()), len(outcomes))
    if ratios[row, column] > _TOLERATED_SHIFT:
        warn(
            f"The imbalance left after weighting shifts the estimate for {outcomes[column]} "
            f"({sample.contrast_names[row]}) by about {shifts[row, column]:.2g}, or "
            f"{ratios[row, column]:.1f} times its sampling error. The interval is widened for it. "
            "Check the overlap, and use outcome_model='kernel' to correct the estimate."
        )
