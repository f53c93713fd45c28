"""With covariates, against the closed form."""

import functools
import pickle

import numpy as np
import pytest

import torchcfd
from tests.lifetimes.cases import curves, patients, true_restricted_mean, true_survival, with_causes
from torchcfd.lifetimes.curves import Counts, as_incidences
from torchcfd.outcomes.process import learning

DATA = patients(900, loss=1.5)
COVARIATES = "sick", "age"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 15)


def assert_near(result, share_sick, place=...):
    for label in (0, 1):
        errors = result.means[label][place] - true_survival(result.times, label, share_sick)
        assert (np.abs(errors) < 3 * result.mean_errors[label][place]).all()
        assert (result.mean_errors[label][place] < 0.08).all()
    effect = np.diff([true_restricted_mean(result.horizon, label, share_sick) for label in (0, 1)])[0]
    mean = result.restricted_mean
    assert abs(np.asarray(mean.estimate)[place] - effect) < 3 * np.asarray(mean.std_error)[place]


@pytest.mark.parametrize(
    "options, share_sick",
    [
        ({}, 0.5),
        ({"estimand": "att"}, 0.7),
        ({"target": {"sick": np.arange(400) < 40, "age": DATA["age"][:400]}}, 0.1),
        ({"sample_weight": np.where(DATA["sick"], 1, 4)}, 0.2),
        ({"cluster": np.arange(900) // 6}, 0.5),
    ],
    ids=["ate", "att", "target", "sampling weights", "clusters"],
)
def test_the_curves_of_each_population(options, share_sick):
    result = curves(DATA, COVARIATES, at=[0.3, 0.8, 1.5], **options)
    assert_near(result, share_sick)
    assert result.doubts == ()


def test_those_rows_do_mislead_kaplan_and_meier():
    with pytest.raises(AssertionError):
        assert_near(curves(DATA, at=[0.3, 0.8, 1.5]), 0.5)


def test_levels():
    result = curves(DATA, ["age"], at=[0.3, 0.8], by="sick")
    assert_near(result, 0, 0)
    assert_near(result, 1, 1)
    assert_near(result.overall, 0.5)
    assert result.restricted_mean.heterogeneity is not None
    assert set(result.to_frame().level) == {"False", "True", "overall"}


def test_three_groups():
    arm = DATA["treated"] * (1 + np.arange(900) % 2)
    result = curves(DATA | {"treated": arm}, COVARIATES, at=[0.3, 0.8])
    assert result.contrasts == ("1 vs 0", "2 vs 0") and result.band[0].shape == (2, 2)
    truth = true_survival(result.times, 1) - true_survival(result.times, 0)
    assert (np.abs(result.estimate - truth) < 3 * result.std_error).all()


def test_one_group_in_a_target():
    rows = {name: values[DATA["treated"] == 1] for name, values in DATA.items()}
    result = torchcfd.survival(rows, None, "years", "died", COVARIATES, at=[0.3, 0.8], target=DATA)
    assert (np.abs(result.estimate - true_survival(result.times, 1)) < 3 * result.std_error).all()
    assert "0.8" in str(result)


@functools.cache
def competing():
    return curves(with_causes(DATA), COVARIATES, horizon=1.5)


def test_each_cause_has_its_share_of_the_deaths():
    result = competing()
    for (cause, share), label in zip(((1, 2 / 3), (2, 1 / 3)), (0, 1), strict=True):
        incidence = result.incidence[cause]
        truth = share * (1 - true_survival(result.times, label))
        lower, upper = incidence.mean_bands[label]
        assert ((lower <= truth) & (truth <= upper)).all() and (upper - lower).max() < 0.3
    np.testing.assert_allclose(result.means[0] + sum(each.means[0] for each in result.incidence.values()), 1)
    assert "competing causes" in str(result) and "Cumulative incidence of died = 2" in str(
        result.incidence[2]
    )


def test_the_area_under_a_curve_is_the_restricted_mean():
    result = competing()
    for label in (0, 1):
        heights = np.r_[1, result.means[label]]
        area = (heights[1:] + heights[:-1]) @ np.diff(result.times, prepend=0) / 2
        assert area == pytest.approx(result.restricted_mean.means[label], abs=0.005)
    time_lost = sum(each.restricted_mean.estimate for each in result.incidence.values())
    assert time_lost == pytest.approx(-result.restricted_mean.estimate)


def test_any_estimates_become_curves():
    random = np.random.default_rng(0)
    for _ in range(50):
        estimates = np.linspace(-0.2, 0.8, 30)[:, None] + random.normal(0, 0.2, (1, 2, 30, 3))
        events = (random.random(estimates.shape) < 0.3).cumsum(2)
        incidences = as_incidences(estimates, Counts(None, events, None))
        assert (np.diff(incidences, axis=2) >= 0).all() and not incidences[events == 0].any()
        assert incidences.min() >= 0 and incidences.sum(3).max() <= 1 + 1e-12
        np.testing.assert_allclose(
            as_incidences(incidences, Counts(None, events, None)), incidences, atol=1e-12
        )


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("seed", range(4))
def test_curves_of_small_samples_are_orderly(seed):
    data = patients(40, seed, loss=1.0)
    data["years"] = data["years"].round(seed)
    result = curves(data, COVARIATES, measure=("difference", "ratio")[seed % 2])
    for label, survival in result.means.items():
        lower, upper = result.mean_intervals[label]
        assert (np.diff(survival) <= 0).all() and (
            np.diff([0 * lower, lower, survival, upper, 1 + 0 * upper], axis=0) >= 0
        ).all()
    ends = [result.band[0], result.interval[0], result.estimate, result.interval[1], result.band[1]]
    assert (np.diff(ends, axis=0) >= -1e-12).all()


def test_pooling_by_rubins_rules():
    random = np.random.default_rng(0)
    data = with_causes(patients(300))
    results = [
        curves(data | {"sick": data["sick"] ^ (random.random(300) < 0.1)}, COVARIATES, at=[0.5, 1])
        for _ in range(3)
    ]
    pooled = torchcfd.pool(results)
    for part in (lambda each: each, lambda each: each.incidence[2], lambda each: each.restricted_mean):
        estimates, errors = (
            np.array([getattr(part(each), name) for each in results]) for name in ("estimate", "std_error")
        )
        np.testing.assert_allclose(part(pooled).estimate, estimates.mean(0))
        np.testing.assert_allclose(
            part(pooled).std_error ** 2, (errors**2).mean(0) + 4 / 3 * estimates.var(0, ddof=1)
        )
    assert pooled.imputations == 3 and "pooled over 3" in str(pooled)
    with pytest.raises(ValueError, match="same at="):
        torchcfd.pool([results[0], curves(data, at=[0.5, 2])])
    with pytest.raises(ValueError, match="pooled already"):
        torchcfd.pool([pooled, pooled])
    with pytest.raises(TypeError, match="item 1"):
        torchcfd.pool([results[0], results[0].restricted_mean])


def test_it_is_stored_whole():
    result = competing()
    opened = pickle.loads(pickle.dumps(result))
    assert str(opened) == str(result) and opened.incidence[2].to_dict() == result.incidence[2].to_dict()
    assert opened.restricted_mean.sensitivity().bounds == result.restricted_mean.sensitivity().bounds


def test_censoring_that_the_covariates_make_certain_is_a_doubt():
    data = patients(500, loss=3.5)
    with pytest.warns(torchcfd.BalanceWarning) as caught:
        result = curves(data, COVARIATES, horizon=1.5)
    assert any("chance of being uncensored" in doubt for doubt in result.doubts)
    assert {each.filename for each in caught} == {curves.__code__.co_filename}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rule", "factor"])
def test_censoring_by_a_rule_or_by_a_large_factor(kind):
    """Half of the rows die fast and drop out fast, and only a rule, or the site, tells which."""
    random = np.random.default_rng(0)
    rows = 6000
    x = random.normal(size=(rows, 6))
    site = random.integers(80, size=rows)
    sick = (x[:, 0] > 0) ^ (x[:, 1] > 0.5) if kind == "rule" else site % 2 == 0
    treated = np.arange(rows) % 2
    death, loss = random.exponential([1 / np.where(sick, 1.2, 0.2) * 2**treated, np.where(sick, 0.8, 8)])
    data = {"x": x, "site": site, "treated": treated, "years": np.minimum(death, loss), "died": death < loss}
    assert_near(curves(data, ["x", "site"], at=[0.5, 1.5], categorical="site"), 0.5)
    with pytest.raises(AssertionError):
        assert_near(curves(data, at=[0.5, 1.5]), 0.5)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_a_group_whose_few_frail_rows_all_survive():
    """A tenth of the target is frail, and half of those die. The treated have only five frail rows."""
    rows = np.arange(800)
    treated = rows % 2
    frail = np.where(treated == 1, rows < 10, rows < 150)
    died = frail & (treated == 0) & (rows % 4 == 0)
    data = {"frail": frail, "treated": treated, "died": died, "years": np.where(died, 0.5, 2.0)}
    result = curves(data, ["frail"], at=[1])
    assert result.means[1] == 1 and result.mean_intervals[1][0] < 0.96
