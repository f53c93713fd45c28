import pickle

import numpy as np
import pytest
from scipy import stats

import torchcfd

SHARES = np.array([0.1, 0.5, 0.75])
NORMAL = stats.norm.ppf(SHARES)


def table(rows=500, seed=0):
    """The untreated outcome is normal with a variance of two. The treatment doubles it, and adds one."""
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, rows))
    t = x + random.logistic(size=rows) > 0
    return {"x": x, "t": t, "y": (x + noise) * (1 + t) + t, "noise": noise, "half": np.arange(rows) % 2}


DATA = table()
TRUTH = 1 + 2**0.5 * NORMAL


def estimate(data=DATA, covariates="x", quantiles=SHARES, **options):
    return torchcfd.estimate(
        data, "t", options.pop("outcome", "y"), covariates, quantiles=quantiles, **options
    )


def assert_near(effect, truth, longest=0.6):
    assert (np.abs(effect.estimate - truth) < 3 * effect.std_error).all() and effect.std_error.max() < longest


def sample_quantiles(y):
    return np.quantile(y, SHARES, method="inverted_cdf")


def test_with_no_covariates_they_are_the_sample_quantiles():
    data = table(4000)
    data |= {"t": data["half"], "y": data["noise"] * (1 + data["half"])}
    effect = estimate(data, [])
    for label in (0, 1):
        np.testing.assert_array_equal(effect.means[label], sample_quantiles(data["y"][data["t"] == label]))
    asymptotic = np.sqrt(5 * SHARES * (1 - SHARES) / 2000) / stats.norm.pdf(NORMAL)
    np.testing.assert_allclose(effect.std_error, asymptotic, rtol=0.25)
    np.testing.assert_allclose(np.linalg.norm(effect.influence, axis=0), effect.std_error, rtol=0.05)


def test_sampling_weights_count_as_repeated_rows():
    counts = 1 + np.arange(500) % 3
    effect = estimate(covariates=[], sample_weight=counts)
    for label in (False, True):
        rows = DATA["t"] == label
        np.testing.assert_array_equal(
            effect.means[label], sample_quantiles(DATA["y"][rows].repeat(counts[rows]))
        )


@pytest.fixture(scope="module")
def adjusted():
    return estimate()


def test_confounding_is_removed(adjusted):
    assert_near(adjusted, TRUTH)
    assert (estimate(covariates=[]).estimate - TRUTH > 2 * adjusted.std_error).all()
    assert (adjusted.band[0] <= adjusted.interval[0]).all() and (
        adjusted.band[1] > adjusted.interval[1]
    ).any()
    np.testing.assert_array_equal(adjusted.p_value < 0.05, np.prod(adjusted.interval, 0) > 0)


def test_the_quantiles_follow_any_rising_function_of_the_outcome(adjusted):
    effect = estimate(DATA | {"y": np.exp(DATA["y"])})
    np.testing.assert_allclose(np.log(effect.mean_intervals[True]), adjusted.mean_intervals[True])


def test_the_result_prints_plots_pools_and_pickles(adjusted):
    assert adjusted.outcomes == ("y q0.1", "y q0.5", "y q0.75") and len(adjusted.to_frame()) == 3
    assert (
        repr(pickle.loads(pickle.dumps(adjusted))) == repr(adjusted)
        and len(adjusted.fit.balance_table()) == 1
    )
    np.testing.assert_array_equal(adjusted.plot().lines[0].get_xydata().T, [SHARES, adjusted.estimate])
    pooled = torchcfd.pool([adjusted] * 2)
    assert (pooled.interval[0] <= adjusted.interval[0]).all() and "pooled" in str(pooled)
    with pytest.raises(ValueError, match="not available for quantiles"):
        adjusted.sensitivity()


def test_the_effect_on_the_treated_and_in_a_target():
    large = table(400_000, 1)
    untreated = (large["x"] + large["noise"])[large["t"]]
    assert_near(estimate(estimand="att"), 1 + sample_quantiles(untreated))
    target = {"x": 0.5 + np.random.default_rng(1).normal(size=400) / 2}
    for is_fixed in (False, True):
        effect = estimate(target=target, fixed_target=is_fixed)
        assert_near(effect, 1.5 + 1.25**0.5 * NORMAL)
        assert len(effect.influence) == 900 - 400 * is_fixed


def test_levels_clusters_missing_outcomes_and_several_outcomes(few_steps):
    y = np.where(np.arange(500) % 7 > 0, DATA["y"], np.nan)
    effect = estimate(
        DATA | {"y": y, "moved": y + 10 * DATA["t"] * DATA["half"]},
        outcome=["y", "moved"],
        by="half",
        cluster=np.arange(500) // 4,
        missing_outcome="weight",
    )
    assert effect.estimate.shape == (2, 6) and "125 clusters" in str(effect)
    assert_near(effect, np.tile(TRUTH, 2) + [[0] * 6, [0, 0, 0, 10, 10, 10]], 1.0)
    assert (effect.heterogeneity.p_value[3:] < 1e-6).all()
    assert len(effect.plot(outcome="moved").lines) == 3


def test_the_compliers_quantiles():
    data = table(900)
    offered = data["t"]
    is_complier = np.abs(data["noise"]) < 1.2
    took = np.where(is_complier, offered, data["noise"] > 0)
    data |= {"offered": offered, "t": took, "y": (data["x"] + data["noise"]) * (1 + took) + took}
    effect = estimate(data, instrument="offered")
    x, noise = np.random.default_rng(1).normal(size=(2, 10**6))
    assert_near(effect, 1 + sample_quantiles((x + noise)[np.abs(noise) < 1.2]))
    assert effect.first_stage == pytest.approx(0.77, abs=0.06) and "compliers True" in str(effect)


def test_with_perfect_compliance_an_instrument_changes_nothing():
    effect = estimate(DATA | {"offered": DATA["t"]}, [], instrument="offered")
    np.testing.assert_array_equal(effect.estimate, estimate(covariates=[]).estimate)


def test_the_band_holds_with_ties(few_steps):
    """Both distribution functions are exactly one half at a value, so each median is a toss of a coin."""
    random = np.random.default_rng(0)
    bands = [
        estimate({"t": DATA["half"][:200], "y": random.integers(2, size=200)}, [], 0.5).band
        for _ in range(25)
    ]
    assert np.mean([lower <= 0 <= upper for lower, upper in bands]) >= 0.9


def test_a_far_tail_is_a_doubt(few_steps):
    with pytest.warns(torchcfd.BalanceWarning, match="lie beyond y q0.995"):
        assert estimate(quantiles=[0.5, 0.995]).doubts


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"quantiles": given}, "strictly between 0 and 1")
            for given in ([], 0, [10, 50], [0.5, 0.5], "median", np.nan)
        ),
        ({"measure": "ratio"}, "logarithm of the outcome"),
        ({"data": DATA | {"t": DATA["noise"]}, "continuous": True}, "compares groups"),
        ({"data": DATA | {"t": DATA["noise"]}, "instrument": "half"}, "more than two values"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(**options)
