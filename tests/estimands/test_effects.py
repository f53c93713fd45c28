"""Every kind of interval serves every estimand."""

import numpy as np
import pytest
import torch

from tests.cases.tensors import confounded, figures, mean_difference
from tests.data import read
from torchcfd.inference import estimate_effect, simulate
from torchcfd.nn import CFDWeights

KINDS = {
    "subsampling": {"draws": 100, "sizes": [40, 60], "seed": 0},
    "bootstrap": {"inference": "bootstrap", "draws": 40, "seed": 0},
    "influence": {"inference": "influence"},
    "augmented": {"inference": "influence", "outcome_model": "kernel"},
}
every_kind = pytest.mark.parametrize("options", KINDS.values(), ids=KINDS)


@every_kind
@pytest.mark.parametrize(("estimand", "groups"), [("ate", (0, 1)), ("att", (1,)), ("atc", (0,))])
def test_each_estimand_finds_the_effect_on_its_own_rows(estimand, groups, options):
    x, z, y = confounded(300, 0, noise=0.1)
    effect = estimate_effect(x, z, y, method=CFDWeights(estimand=estimand), **options)
    truth = 1 + x[np.isin(z, groups), 0].mean().item()
    assert effect.estimand == estimand.upper()
    assert effect.estimate == pytest.approx(truth, abs=0.1)  # the three truths are 0.3 apart
    assert effect.interval[0] < truth < effect.interval[1]
    # Nearly all the error is that of a mean of the unit effects, whose spread is about one.
    assert 0.7 < effect.std_error * np.isin(z, groups).sum() ** 0.5 < 1.6


@every_kind
def test_several_groups_are_compared_with_the_reference(options):
    x, z, y = confounded(300, 1, groups=3, noise=0.1)
    names = {10: "low", 20: "mid", 30: "high"}
    first = estimate_effect(x, 10 * (z + 1), y, group_names=names, **options)
    last = estimate_effect(x, 10 * (z + 1), y, group_names=names, reference=30, **options)
    assert first.contrasts == ("mid vs low", "high vs low") and last.contrasts == (
        "low vs high",
        "mid vs high",
    )
    np.testing.assert_allclose(first.estimate, np.array([1, 2]) * (1 + x[:, 0].mean().item()), atol=0.2)
    np.testing.assert_allclose(
        figures(last)[:, 0], figures(first)[[0, 2, 1, 3], 1] * [-1, -1, -1, 1], rtol=1e-6
    )


def test_a_focal_group_among_three():
    x, z, y = confounded(150, 0, groups=3)
    layer = CFDWeights(estimand="att", focal=2)
    expected = [mean_difference(y, z, layer(x, z), group) for group in (1, 2)]
    np.testing.assert_allclose(estimate_effect(x, z, y, method=layer, inference=None).estimate, expected)


@every_kind
def test_sampling_weights_move_the_population_and_zeros_drop_rows(options):
    x, z, y = confounded(300, 2, noise=0.1)
    weight = (0.5 * x[:, 0]).exp() * (torch.arange(300) % 7 > 0)
    effect = estimate_effect(x, z, y, sample_weight=weight, **options)
    kept = weight > 0
    assert effect.estimate == pytest.approx(1 + np.average(x[:, 0], weights=weight), abs=0.15)
    without = estimate_effect(x[kept], z[kept], y[kept], sample_weight=1000 * weight[kept], **options)
    np.testing.assert_allclose(figures(effect), figures(without), rtol=1e-6)


@every_kind
def test_a_sampled_target_adds_its_own_error(options):
    x, z, y = confounded(300, 3, noise=0.1)
    target = 0.7 * confounded(60, 4)[0] + 0.3
    sampled = estimate_effect(x, z, y, target=target, **options)
    fixed = estimate_effect(x, z, y, target=target, fixed_target=True, **options)
    assert sampled.estimate == fixed.estimate == pytest.approx(1 + target[:, 0].mean().item(), abs=0.1)
    added = (sampled.std_error**2 - fixed.std_error**2) ** 0.5
    assert added == pytest.approx(target[:, 0].std().item() / 60**0.5, rel=0.3)


@every_kind
def test_one_group_gives_its_mean_in_a_weighted_target(options):
    x = confounded(200, 5)[0]
    target = 0.6 * confounded(150, 6)[0]
    weight = target[:, 0].exp()
    effect = estimate_effect(x, torch.zeros(200), x.sum(1), target=target, target_weight=weight, **options)
    assert effect.estimand == "Mean in the target"
    assert effect.estimate == pytest.approx(np.average(target.sum(1), weights=weight), abs=0.03)


@every_kind
def test_full_compliance_makes_the_late_the_ate(options):
    x, z, y = confounded(200, 0)
    late = estimate_effect(x, z, y, treatment=z, **options)
    ate = estimate_effect(x, z, y, **options)
    assert late.first_stage == pytest.approx(1)
    np.testing.assert_allclose(figures(late)[:3], figures(ate)[:3], rtol=1e-6)


@every_kind
def test_the_late_follows_the_units_and_ignores_the_instruments_direction(options):
    data = simulate(250, seed=0)
    effect = estimate_effect(data.x, data.z, data.y, treatment=data.treatment, **options)
    other = estimate_effect(data.x, 1 - data.z, 1e4 * data.y + 1e6, treatment=data.treatment, **options)
    np.testing.assert_allclose(figures(other), 1e4 * figures(effect), rtol=1e-6)


def test_the_lalonde_reference_effects():
    data = read("lalonde.csv")
    x = data[["age", "educ", "married", "nodegree", "re74"]]
    arrays = (x / x.std()).to_numpy(), data["treat"], data["re78"]
    for estimand, expected in ("ate", -581.84), ("att", 834.60):
        effect = estimate_effect(*arrays, method=CFDWeights(estimand=estimand), inference=None)
        assert effect.estimate == pytest.approx(expected, abs=0.01)
