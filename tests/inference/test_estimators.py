import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases.tensors import confounded, mean_difference
from torchcfd import kernels
from torchcfd.inference import estimate_effect, simulate, weighted_effect
from torchcfd.nn import CFDWeights


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), groups=st.integers(2, 4), outcomes=st.integers(1, 3), data=st.data())
def test_a_batch_of_effects_matches_numpy(seed, groups, outcomes, data):
    random = np.random.default_rng(seed)
    labels = [-3, 0, 2, 7][:groups]
    reference = data.draw(st.sampled_from(labels))
    z = random.permuted(np.resize(labels, (3, 12)), axis=1)
    y = random.normal(size=(3, 12, outcomes))
    weights = random.random((3, 12))
    expected = [
        [mean_difference(*problem, label, reference) for label in labels if label != reference]
        for problem in zip(y, z, weights, strict=True)
    ]
    effect = weighted_effect(*map(torch.tensor, (y, z, weights)), reference=reference)
    np.testing.assert_allclose(effect, np.array(expected)[:, 0] if groups == 2 else expected, atol=1e-12)


def test_the_late_is_weighted_two_stage_least_squares():
    data = simulate(200, seed=0)
    weights = CFDWeights()(data.x, data.z)
    instruments, regressors = (np.c_[np.ones(200), column] for column in (data.z, data.treatment))
    weighted = instruments.T * weights.numpy()
    slope = np.linalg.solve(weighted @ regressors, weighted @ data.y.numpy())[1]
    assert weighted_effect(data.y, data.z, weights, treatment=data.treatment).item() == pytest.approx(slope)
    assert estimate_effect(
        data.x, data.z, data.y, treatment=data.treatment, inference=None
    ).estimate == pytest.approx(slope)


def test_padding_plays_no_part_whatever_its_label():
    y = torch.tensor([1.0, 4.0, 99.0, 99.0])
    weights = torch.tensor([1.0, 1.0, 0.0, 0.0])
    assert weighted_effect(y, torch.tensor([0, 1, -1, 5]), weights) == 3


def test_half_precision_is_summed_in_single():
    y = torch.full((6000,), 30.0).half()
    z = torch.arange(6000) % 2
    effect = weighted_effect(y + z, z, torch.full((6000,), 100.0).half())
    assert effect.dtype == torch.float16 and effect == 1


def test_gradients_of_the_late():
    data = simulate(12, seed=0)
    inputs = [
        each.clone().requires_grad_() for each in (data.y, data.propensity, data.z + 0.3 * data.x[:, 0])
    ]
    assert torch.autograd.gradcheck(lambda y, w, a: weighted_effect(y, data.z, w, treatment=a), inputs)


def test_the_estimate_is_differentiable_through_the_solve():
    x, z, y = confounded(14, 0)

    def estimate(x, y):
        return estimate_effect(x, z, y, method=CFDWeights("gaussian", ridge=0.1), inference=None).tensor

    assert torch.autograd.gradcheck(estimate, (x.requires_grad_(), y.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize("options", [{"inference": "influence"}, {"draws": 20, "sizes": 30}])
def test_an_interval_leaves_the_gradient_as_it_is(options):
    x, z, y = confounded(120, 0)
    layer = CFDWeights(kernels.Gaussian(2.0, learnable=True))
    (parameter,) = layer.parameters()
    expected = torch.autograd.grad(weighted_effect(y, z, layer(x, z)), parameter)
    gradient = torch.autograd.grad(
        estimate_effect(x, z, y, method=layer, seed=0, **options).tensor, parameter
    )
    assert expected[0] != 0
    torch.testing.assert_close(gradient, expected)


def test_the_augmented_estimate_holds_its_predictions_constant():
    from sklearn.linear_model import LinearRegression

    x, z, y = confounded(60, 0)
    options = {"inference": None, "outcome_model": LinearRegression(), "seed": 0}
    effect = estimate_effect(x, z, y.requires_grad_(), **options)
    weights = CFDWeights()(x, z)
    # The predictions are constants, so only the weighted residuals move with y.
    expected = torch.where(z == 1, weights / (z == 1).sum(), -weights / (z == 0).sum())
    torch.testing.assert_close(torch.autograd.grad(effect.tensor, y)[0], expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(5)}, r"y has rows of shape \(5,\), but weights has shape \(2, 4\)"),
        ({"y": torch.full((4,), torch.nan)}, "y has 4 NaN"),
        ({"weights": -torch.ones(4)}, "weights must not be negative"),
        ({"z": torch.zeros(4)}, "at least two groups"),
        ({"z": torch.tensor([0.0, 0.5, 1.0, 1.0])}, "whole-number group labels, but 1 of"),
        (
            {"z": torch.tensor([[0, 0, 1, 1], [0, 0, 0, 0]])},
            r"Problem \[1\] of the batch has no weight in group 1",
        ),
        ({"treatment": torch.ones(4)}, "first stage is zero"),
        ({"reference": 2}, r"reference must be one of the groups' labels, \[0, 1\]"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    arguments = {"y": torch.arange(4.0), "z": torch.tensor([0, 0, 1, 1]), "weights": torch.ones(2, 4)}
    with pytest.raises(ValueError, match=message):
        weighted_effect(**arguments | change)
