import numpy as np
import pytest
import torch
from scipy.special import expit

from tests.cases.tensors import mean_difference
from torchcfd.inference import simulate


@pytest.mark.parametrize("design", ["linear", "nonlinear"])
def test_true_propensities_recover_the_late_and_the_share_of_compliers(design):
    data = simulate(300_000, design, seed=0)
    weights = 1 / torch.where(data.z == 1, data.propensity, 1 - data.propensity)
    first_stage = mean_difference(data.treatment, data.z, weights)
    assert first_stage == pytest.approx(0.313, abs=0.007)
    assert float(data.complier.double().mean()) == pytest.approx(0.313, abs=0.003)
    assert mean_difference(data.y, data.z, weights) / first_stage == pytest.approx(data.late, abs=0.05)
    assert torch.equal(data.treatment[data.complier], data.z[data.complier].double())


@pytest.mark.parametrize("strength", [0.0, 1.0, 4.0])
def test_propensities_follow_the_stated_formulas(strength):
    linear, nonlinear = (
        simulate(50, design, strength=strength, seed=1) for design in ("linear", "nonlinear")
    )
    x = linear.x.numpy()
    np.testing.assert_allclose(linear.propensity, expit(strength * 0.15 * x.sum(1)))
    np.testing.assert_allclose(nonlinear.propensity, expit(strength * (0.25 * np.abs(x).sum(1) - 2.25)))


def test_a_seed_gives_one_sample_in_any_dtype():
    assert torch.equal(simulate(20, seed=3).y.float(), simulate(20, seed=3, dtype=torch.float32).y)
    assert not torch.equal(simulate(20, seed=3).y, simulate(20, seed=4).y)
    assert not torch.equal(simulate(20).y, simulate(20).y)


@pytest.mark.parametrize(
    "option",
    [{"n": 0}, {"n": 2.5}, {"design": "cubic"}, {"strength": np.inf}, {"seed": -1}, {"dtype": torch.int64}],
)
def test_a_bad_argument_is_named(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))} must"):
        simulate(**{"n": 10} | option)
