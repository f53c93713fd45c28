"""An instrument for a treatment with many values."""

import pickle

import numpy as np
import pytest

import torchcfd

RANDOM = np.random.default_rng(0)
X, ABILITY = RANDOM.normal(size=(2, 400))
NEAR = X + RANDOM.logistic(size=400) > 0
YEARS = np.round(12 + 3 * NEAR + X + 2 * ABILITY)
DATA = {"x": X, "near": NEAR, "years": YEARS, "wage": 0.1 * YEARS + 0.2 * (X + ABILITY)}


def test_with_no_covariates_it_is_two_stage_least_squares():
    effect = torchcfd.estimate(DATA, "years", "wage", [], "near")
    instrument = NEAR - NEAR.mean()
    slope = instrument @ DATA["wage"] / (instrument @ YEARS)
    residuals = DATA["wage"] - slope * YEARS
    sandwich = np.linalg.norm(instrument * (residuals - residuals.mean())) / (instrument @ YEARS)
    assert effect.estimate == pytest.approx(slope, rel=1e-3)
    assert effect.std_error == pytest.approx(sandwich, rel=0.05)


def test_the_response_to_one_more_unit():
    effect = pickle.loads(pickle.dumps(torchcfd.estimate(DATA, "years", "wage", "x", "near")))
    assert effect.interval[0] < 0.1 < effect.interval[1] < effect.interval[0] + 0.08
    assert effect.first_stage == pytest.approx(3, abs=0.7) and effect.doubts == ()
    assert "one more unit of years" in str(effect) and "the mean of years is" in str(effect.fit)
    months = torchcfd.estimate(DATA | {"years": 12 * YEARS + 1000}, "years", "wage", "x", "near")
    assert np.multiply(months.interval, 12) == pytest.approx(effect.interval, rel=1e-3)


def test_weights_give_the_ratio_of_two_differences():
    fit = torchcfd.balance(DATA, "years", "x", "near")
    signed = fit.weights * np.where(NEAR, 1 / NEAR.sum(), -1 / (~NEAR).sum())
    assert fit.effect("wage", None).estimate == pytest.approx(signed @ DATA["wage"] / (signed @ YEARS))


@pytest.mark.parametrize(
    "changes, options, message",
    [
        ({}, {"continuous": True}, "Leave continuous=True out"),
        ({}, {"measure": "ratio"}, "response to one more unit"),
        ({"years": np.where(X > 2, np.nan, YEARS)}, {}, "'years' has .* missing values"),
        ({"years": np.array(["low", "mid", "high"])[YEARS.astype(int) % 3]}, {}, "have two, or be a number"),
    ],
)
def test_what_cannot_be_done_is_named(changes, options, message):
    with pytest.raises(ValueError, match=message):
        torchcfd.estimate(DATA | changes, "years", "wage", "x", "near", **options)
