import pickle

import numpy as np
import pytest
from scipy.special import expit, softmax

import torchcfd
from torchcfd.estimands import overlap


def table(rows=600, seed=0):
    random = np.random.default_rng(seed)
    x, other, noise = random.normal(size=(3, rows))
    chance = expit(3 * x - 2)
    t = random.random(rows) < chance
    return {
        "x": x,
        "other": other,
        "t": t,
        "y": x + t * (1 + 2 * x) + noise / 2,
        "overlap": chance * (1 - chance),
    }


DATA = table()
LARGE = table(10**6, 1)
MEAN_OF_X = np.average(LARGE["x"], weights=LARGE["overlap"])
TRUTH = 1 + 2 * MEAN_OF_X


def test_the_effect_is_that_in_the_overlap_population():
    effect = torchcfd.estimate(DATA, "t", "y", ["x", "other"], estimand="ato")
    assert abs(effect.estimate - TRUTH) < 2.5 * effect.std_error < 0.4 and effect.doubts == ()
    assert effect.estimand == "ATO" and "among the overlap population" in str(effect)
    assert "differs most from all rows" in str(effect) and repr(pickle.loads(pickle.dumps(effect))) == repr(
        effect
    )


@pytest.mark.parametrize("method", ["cfd", "cbps", "entropy"])
def test_the_weights_move_both_groups_there(method):
    fit = torchcfd.balance(DATA, "t", ["x", "other"], estimand="ato", method=method)
    table = fit.balance_table()
    assert table["first_mean_after"][0] == pytest.approx(MEAN_OF_X, abs=0.12)
    assert abs(table["difference_after"][0]) < 0.15 and "toward the overlap population" in str(fit)


def test_the_masses_are_the_overlap_plus_its_influence(monkeypatch):
    random = np.random.default_rng(0)
    propensities = softmax(random.normal(size=(90, 3)), 1)
    monkeypatch.setattr(overlap, "_propensities", lambda sample: propensities)
    group = np.arange(90) % 3
    fit = torchcfd.balance({"x": random.normal(size=90), "t": group}, "t", "x", estimand="ato")

    def harmonic(chances):
        return 1 / (1 / chances).sum(1)

    step = 1e-7 * (np.eye(3)[group] - propensities)
    influence = (harmonic(propensities + step) - harmonic(propensities - step)) / 2e-7
    np.testing.assert_allclose(fit._study.tilt, harmonic(propensities) + influence, atol=1e-7)


def test_the_interval_allows_for_the_estimated_propensities():
    """With no noise in the outcome, the variance is that of the influence function's other terms."""
    effect = torchcfd.estimate(DATA | {"y": DATA["t"] * 2 * DATA["x"]}, "t", "y", "x", estimand="ato")
    chance = expit(3 * LARGE["x"] - 2)
    factor = LARGE["overlap"] + (1 - 2 * chance) * (LARGE["t"] - chance)
    expected = np.std(2 * (LARGE["x"] - MEAN_OF_X) * factor) / LARGE["overlap"].mean() / 600**0.5
    assert effect.std_error == pytest.approx(expected, rel=0.3)


def test_it_is_the_remedy_for_a_gap_in_the_overlap(few_steps):
    data = DATA | {
        "t": np.where(np.abs(DATA["x"]) < 0.6, DATA["other"] > 0, DATA["x"] > 0),
        "time": np.exp(DATA["y"]),
    }
    for call in (
        lambda **options: torchcfd.estimate(data, "t", "y", "x", **options),
        lambda **options: torchcfd.balance(data, "t", "x", **options),
        lambda **options: (
            torchcfd.survival(data, "t", "time", np.arange(600) % 9 > 0, "x", **options).restricted_mean
        ),
    ):
        with pytest.warns(torchcfd.BalanceWarning) as caught:
            call()
        assert any("pass estimand='ato'" in str(each.message) for each in caught)
        assert call(estimand="ato").doubts == ()


def test_with_an_instrument_and_with_no_covariates(few_steps):
    took = DATA["t"] & (DATA["other"] > -1)
    data = DATA | {"took": took, "y": 5 + DATA["x"] + 2 * took}
    assert torchcfd.estimate(data, "took", "y", "x", "t", estimand="ato").estimate == pytest.approx(
        2, abs=0.1
    )
    plain, in_overlap = (torchcfd.estimate(DATA, "t", "y", [], estimand=name) for name in ("ate", "ato"))
    assert in_overlap.interval == plain.interval


def test_groups_that_do_not_overlap_at_all_are_a_doubt(few_steps):
    with pytest.warns(torchcfd.BalanceWarning):
        assert torchcfd.estimate(
            DATA | {"x": DATA["other"] + 20 * DATA["t"]}, "t", "y", "x", estimand="ato"
        ).doubts
