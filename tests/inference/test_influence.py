import numpy as np
import pytest
import torch
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from tests.cases.tensors import Unweighted, confounded, randomised, welch_error
from torchcfd import BalanceWarning, kernels
from torchcfd.inference import estimate_effect, simulate
from torchcfd.nn import CFDWeights


def test_without_weighting_it_is_the_textbook_interval():
    x, z, y = randomised(200, 0, treated=60)
    effect = estimate_effect(x, z, y, method=Unweighted(), inference="influence", level=0.9)
    assert effect.std_error == pytest.approx(welch_error(y, z))
    np.testing.assert_allclose(
        effect.interval, effect.estimate + np.array([-1, 1]) * 1.6448536 * effect.std_error
    )


def test_the_lates_variance_is_the_stated_sum():
    data = simulate(50, seed=0)
    x = data.x[:, :2].numpy()
    z = data.z.numpy()
    treatment = (z + 0.2 * x[:, 0]) * 0.5
    effect = estimate_effect(
        x, z, data.y, treatment=treatment, inference="influence", outcome_model=LinearRegression(), folds=50
    )
    values = data.y.numpy() - effect.estimate * treatment
    predicted = np.empty((2, 50))
    for group in (0, 1):
        in_group = z == group
        predicted[group] = LinearRegression().fit(x[in_group], values[in_group]).predict(x)
        predicted[group, in_group] = cross_val_predict(
            LinearRegression(), x[in_group], values[in_group], cv=LeaveOneOut()
        )
    weights = CFDWeights()(data.x[:, :2], data.z).numpy()
    signed = np.where(z == 1, weights / z.sum(), -weights / (1 - z).sum())
    contrast = predicted[1] - predicted[0]
    terms = signed * (values - predicted[z, np.arange(50)]) + (contrast - contrast.mean()) / 50
    assert effect.std_error == pytest.approx(np.linalg.norm(terms) / effect.first_stage)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.slow
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_error_matches_the_spread_over_samples(estimand):
    layer = CFDWeights(estimand=estimand)
    effects = [
        estimate_effect(*confounded(120, seed), method=layer, inference="influence") for seed in range(120)
    ]
    ratio = np.mean([each.std_error for each in effects]) / np.std([each.estimate for each in effects])
    assert (
        0.85 < ratio < 1.25
    )  # the Monte Carlo error is 0.065, and the interval is meant to err on the long side


def test_balancing_a_strong_predictor_shortens_the_interval():
    x, z, y = randomised(400, 0)
    noisy = y + 5 * x[:, 0]
    error = estimate_effect(x, z, noisy, inference="influence").std_error
    assert welch_error(y, z) * 0.9 < error < welch_error(noisy, z) / 3


def test_imbalance_that_is_left_warns_and_widens_the_interval():
    x, z, y = confounded(400, 0, noise=0.1)
    layer = CFDWeights(ridge=1000.0)
    truth = 1 + x[:, 0].mean().item()
    with pytest.warns(BalanceWarning, match="imbalance left after weighting"):
        effect = estimate_effect(x, z, y, method=layer, inference="influence")
    assert effect.estimate - truth > 0.5
    assert effect.interval[0] < truth and effect.bias == pytest.approx(effect.estimate - truth, abs=0.03)
    with pytest.warns(BalanceWarning, match="Use torchcfd.estimate"):
        assert estimate_effect(x, z, y, method=layer, inference="influence", level=0.6).interval[0] < truth
    with pytest.warns(BalanceWarning, match="This interval does not allow for it"):
        estimate_effect(x, z, y, method=layer, inference="bootstrap", draws=20)
    corrected = estimate_effect(x, z, y, method=layer, inference="influence", outcome_model="kernel")
    assert corrected.estimate == pytest.approx(truth, abs=0.05)


def test_a_learned_kernel_takes_part_in_the_check():
    class Wave(torch.nn.Module):
        def forward(self, rows):
            return (9 * rows.sum(1, keepdim=True)).sin()

    x, z, noise = randomised(150, 0)
    y = z + 3 * Wave()(x)[:, 0] + 0.1 * (noise - z)  # far too wavy for the process's own parts
    layer = CFDWeights(kernels.Encoded("energy", Wave()))
    effect = estimate_effect(x, z, y, method=layer, inference="influence")
    blind = estimate_effect(x, z, y, weights=layer(x, z), inference="influence")
    assert effect.interval[0] < 1 < effect.interval[1] and effect.std_error < blind.std_error / 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_constant_outcome_has_no_effect_and_a_score_interval(value):
    x, z, _ = confounded(80, 0)
    with pytest.warns(BalanceWarning, match="constant there"):
        effect = estimate_effect(x, z, torch.full((80,), value), inference="influence")
    assert effect.estimate == pytest.approx(0, abs=1e-12) and effect.interval[0] < 0 < effect.interval[1]


def test_constant_covariates_give_nearly_the_textbook_error():
    _, z, y = randomised(200, 0)
    effect = estimate_effect(torch.ones(200, 3), z, y, inference="influence")
    assert effect.std_error == pytest.approx(welch_error(y, z), rel=0.02)
