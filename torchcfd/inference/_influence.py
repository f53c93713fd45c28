"""The influence interval: a variance from one solve and out-of-sample regressions."""

from statistics import NormalDist

import torch
from torch import Tensor

from torchcfd._warnings import warn
from torchcfd.inference._effect import Uncertainty
from torchcfd.inference._estimators import Estimator, Predictions
from torchcfd.inference._regression import kernel_predictions
from torchcfd.inference._sample import Sample

_TOLERATED_BIAS = 1.0  # in standard errors


@torch.no_grad()
def influence_interval(
    estimator: Estimator, weights: Tensor, level: float, outcomes: tuple[str, ...], *, balanced: bool
) -> Uncertainty:
    """Return the normal interval with variance Σ (c_i e_i + t_i (τ_i − τ̄))².

    c are the signed masses, t the target's masses, e the residuals and τ the regressions' contrast.
    The regressions may take variance away only if the estimate does not depend on what they predict:
    either it is augmented by them, or the weights have `balanced` whole distributions.
    """
    sample, masses = estimator.sample, estimator.masses(weights)
    differences = estimator.differences(weights)
    estimate = estimator.effects(differences)
    errors, biases = torch.zeros_like(estimate), torch.zeros_like(estimate)
    predictions = None
    for index, contrast in enumerate(sample.contrast):
        combination = _linearisation(sample, estimate[index], differences[index, -1])  # (K, outcomes)
        values = sample.values @ combination
        if (fitted := estimator.predictions) is not None:
            predictions = Predictions(fitted.rows @ combination, fitted.target @ combination)
        elif not balanced:
            predictions = _constants(sample, masses, values)
        elif predictions is None or sample.instrumented:
            predictions = kernel_predictions(sample, values)
        errors[index] = _standard_error(sample, masses, contrast, values, predictions)
        if fitted is None and balanced:
            biases[index] = _imbalance(sample, masses, contrast, values, predictions)
    _check_bias(sample, outcomes, biases, errors)
    margin = NormalDist().inv_cdf((1 + level) / 2) * errors
    return Uncertainty(*(figures.cpu().numpy() for figures in (estimate - margin, estimate + margin, errors)))


@torch.no_grad()
def fixed_weight_error(estimator: Estimator, weights: Tensor) -> Tensor:
    """The differences' standard errors, (C, K), if the weights had been given in advance."""
    masses, group = estimator.masses(weights), estimator.sample.group
    centred = estimator.values - (masses @ estimator.values)[group]
    return ((estimator.sample.contrast @ masses).square() @ centred.square()).sqrt()


def _linearisation(sample: Sample, estimate: Tensor, first_stage: Tensor) -> Tensor:
    """Columns whose weighted difference has the estimate's error: y, or (y − θ̂ a) / first stage."""
    identity = torch.eye(sample.outcomes, dtype=estimate.dtype, device=estimate.device)
    return torch.cat([identity, -estimate[None]]) / first_stage if sample.instrumented else identity


def _constants(sample: Sample, masses: Tensor, values: Tensor) -> Predictions:
    """The regressions that give the usual sandwich variance, with the weights taken as fixed."""
    means = masses @ values
    if not sample.normalized:  # Horvitz-Thompson weights do not even balance a constant
        means = torch.zeros_like(means)
    return Predictions(means.expand(len(values), -1, -1), means.expand(len(sample.target_weight), -1, -1))


def _standard_error(
    sample: Sample, masses: Tensor, contrast: Tensor, values: Tensor, predictions: Predictions
) -> Tensor:
    share = (sample.target_weight / sample.target_weight.sum())[:, None]
    of_rows = (contrast @ masses)[:, None] * predictions.residuals(values, sample.group)
    effects = contrast @ predictions.target  # (M, outcomes)
    # The residuals' weighted sum is part of the estimate wherever the regressions do not absorb it.
    centre = (share * effects).sum(0) + (0 if sample.normalized else of_rows.sum(0))
    of_target = share * (effects - centre)
    if sample.target is None:
        return (of_rows + of_target).norm(dim=0)
    return (of_rows if sample.fixed_target else torch.cat([of_rows, of_target])).norm(dim=0)


def _imbalance(
    sample: Sample, masses: Tensor, contrast: Tensor, values: Tensor, predictions: Predictions
) -> Tensor:
    """How far augmenting with these regressions would move the estimate back."""
    fitted = values - predictions.residuals(values, sample.group)
    share = sample.target_weight / sample.target_weight.sum()
    return contrast @ masses @ fitted - share @ (contrast @ predictions.target)


def _check_bias(sample: Sample, outcomes: tuple[str, ...], biases: Tensor, errors: Tensor) -> None:
    rounding = 1e-9 * sample.values[:, : sample.outcomes].abs().amax(0)
    ratios = (biases.abs() / (errors + rounding)).nan_to_num(0.0)
    row, column = divmod(int(ratios.argmax()), len(outcomes))
    if ratios[row, column] > _TOLERATED_BIAS:
        warn(
            f"The imbalance left after weighting shifts the estimate for {outcomes[column]} "
            f"({sample.contrast_names[row]}) by about {biases[row, column]:.2g}, or "
            f"{ratios[row, column]:.1f} standard errors, which the influence interval does not allow "
            "for. Use outcome_model='kernel'."
        )
