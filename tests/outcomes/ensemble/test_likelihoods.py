"""Which likelihood a response gets, and what the process does under it."""

import numpy as np
import pytest
from scipy.special import expit

from torchcfd import estimate
from torchcfd.outcomes.ensemble.link import with_likelihood
from torchcfd.outcomes.ensemble.noise import noise_factors
from torchcfd.outcomes.learners.cross_fitting import Problem
from torchcfd.outcomes.learners.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
ROWS = 900
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(ROWS, 3))
Z = (RANDOM.logistic(size=ROWS) < X[:, 0] / 2) * 1
MEAN = np.exp(0.8 * X[:, 0] + 0.4 * Z)
OUTCOMES = {
    "zeros and ones": (RANDOM.random(ROWS) < expit(2 * X[:, 0] + Z), "logit", 0),
    "ones and twos": (1 + (RANDOM.random(ROWS) < expit(X[:, 0])), "logit", 0),
    "counts": (RANDOM.poisson(MEAN), "log", 1),
    "amounts": (RANDOM.gamma(2, MEAN / 2), "log", 2),
    "mostly zero amounts": (RANDOM.gamma(2, MEAN / 2) * (RANDOM.random(ROWS) < 0.3), "log", 2),
    "skewed, with even noise": (12 * MEAN**0.5 + RANDOM.uniform(-2, 2, ROWS), "identity", 0),
    "signed": (MEAN + RANDOM.normal(size=ROWS), "identity", 0),
    "very few events": (np.arange(ROWS) < 8, "identity", 0),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_likelihood_suits_the_outcome(name):
    y, link, power = OUTCOMES[name]
    y = y.astype(float)
    found = with_likelihood(
        Problem(np.arange(ROWS), y, None, Likelihood.normal(y)), np.c_[X, Z], Z
    ).likelihood
    assert found.link == link and found.power == pytest.approx(power, abs=0.35)


@pytest.mark.parametrize("name", ["zeros and ones", "counts", "amounts"])
def test_under_its_link_the_process_predicts_better(name):
    data = {"x": X, "z": Z, "y": OUTCOMES[name][0]}
    effects = np.exp(0.8 * X[:, 0]) * (np.exp(0.4) - 1)
    if name == "zeros and ones":
        effects = expit(2 * X[:, 0] + 1) - expit(2 * X[:, 0])
    default, plain = (estimate(data, "z", "y", "x", outcome_model=model) for model in ("auto", "process"))
    errors = [np.square(effect.individual().estimate - effects).mean() for effect in (default, plain)]
    assert errors[0] < errors[1] and default.interval[0] < effects.mean() < default.interval[1]


@pytest.mark.parametrize(("name", "shift"), [("zeros and ones", 7), ("amounts", 0)])
def test_the_outcomes_units_do_not_matter(name, shift):
    y = OUTCOMES[name][0][:300]
    effect = estimate({"x": X[:300], "z": Z[:300]}, "z", np.c_[y, shift + 1e6 * y], "x")
    np.testing.assert_allclose(
        np.array(effect.interval)[:, 1], 1e6 * np.array(effect.interval)[:, 0], rtol=1e-4
    )


def test_no_link_is_linearised_around_a_model_that_misfits():
    """As in IHDP, the untreated outcome is exponential and the treated one is linear."""
    x = X[:400]
    means = np.c_[np.exp(2 + x[:, 0]), 12 + 2 * x[:, 0]]
    y = means[np.arange(400), Z[:400]] + np.random.default_rng(5).uniform(0, 1, 400)
    effects = estimate({"x": x, "z": Z[:400], "y": y}, "z", "y", "x")
    assert effects._predictor.responses[0].pilot is None
    assert np.median(np.abs(effects.individual().estimate - np.diff(means)[:, 0])) < 0.3


def test_the_noise_factors_follow_the_variance_and_even_noise_gets_none():
    random = np.random.default_rng(1)
    variances = np.exp(0.8 * X[:, 1])
    factors = noise_factors(variances**0.5 * random.normal(size=ROWS), Z, X)
    assert np.abs(np.log(factors * variances.mean() / variances)).mean() < 0.15
    for draw in (random.normal, random.exponential, lambda size: random.standard_t(3, size)):
        assert all(noise_factors(draw(size=ROWS), Z, X) is None for _ in range(10))


def test_noisy_rows_count_less_in_the_fit():
    x = X[:400]
    noise = np.exp(0.8 * x[:, 1]) * np.random.default_rng(2).normal(size=400)
    data = {"x": x, "z": Z[:400], "y": x[:, 0] + Z[:400] + noise}
    default, plain = (
        estimate(data, "z", "y", "x", outcome_model=model).individual() for model in ("auto", "process")
    )
    is_quiet = x[:, 1] < 0
    ratios = default.std_error / plain.std_error
    assert ratios[is_quiet].max() < 1 and ratios[is_quiet].mean() < ratios[~is_quiet].mean()


def test_an_effect_among_the_noisy_rows_is_not_lost():
    random = np.random.default_rng(4)
    effects = 4.0 * (X[:, 1] > 0.8)
    data = {"x": X, "z": Z, "y": X[:, 0] + Z * effects + np.exp(0.8 * X[:, 1]) * random.normal(size=ROWS)}
    default, plain = (estimate(data, "z", "y", "x", outcome_model=model) for model in ("auto", "process"))
    assert abs(default.estimate - plain.estimate) < plain.std_error / 2


def test_a_skewed_outcome_that_nothing_predicts_keeps_its_raw_means():
    """Large outcomes would be discounted if a row's noise were judged from anything that shows its y."""
    y = np.random.default_rng(3).lognormal(size=ROWS) - 1
    effect = estimate({"x": np.ones(ROWS), "z": Z, "y": y}, "z", "y", "x")
    np.testing.assert_allclose(list(effect.means.values()), [y[Z == 0].mean(), y[Z == 1].mean()], atol=1e-3)
