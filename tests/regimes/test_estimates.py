import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import torchcfd
from tests.data import read
from tests.regimes.cases import long_table, over_time, patients
from torchcfd.outcomes.process.posterior import Process
from torchcfd.regimes import columns


def assert_covers(effect, truth, longest):
    assert effect.interval[0] < truth < effect.interval[1]
    assert effect.interval[1] - effect.interval[0] < longest


@pytest.fixture(scope="module")
def three_periods():
    data = patients(400, 3)
    regimes = {"never": 0, "always": 1, "late": [0, 0, 1], "when ill": lambda history: history["ill"] > 0}
    return data, over_time(data, regimes=regimes)


def test_each_regime_has_its_true_mean(three_periods):
    _, effect = three_periods
    ill = np.zeros(10**6)
    drug = 0
    for noise in np.random.default_rng(0).normal(size=(3, len(ill))):
        ill = ill / 2 - drug + noise
        drug = ill > 0
    truths = {"never": 0, "always": -2.5, "late": -1, "when ill": np.mean(ill - drug)}
    for regime, truth in truths.items():
        lower, upper = effect.mean_intervals[regime]
        assert abs(effect.means[regime] - truth) < 0.75 * (upper - lower) < 0.75
    assert effect.contrasts == ("always vs never", "late vs never", "when ill vs never")
    np.testing.assert_allclose(
        effect.estimate, np.array([*effect.means.values()])[1:] - effect.means["never"]
    )
    assert (effect.band[0] < effect.interval[0]).all()
    sampling = np.linalg.norm(effect.influence, axis=0)
    assert ((0.8 * effect.std_error < sampling) & (sampling <= effect.std_error)).all()


def test_the_weights_and_their_tables_are_those_of_the_followers(three_periods):
    data, effect = three_periods
    ill, drug = (data.pivot(index="id", columns="visit", values=name).to_numpy() for name in ("ill", "drug"))
    follows = np.cumprod(drug == (ill > 0), 1)
    weights = effect.weights["when ill"]
    assert (weights[follows == 0] == 0).all() and weights.min() == 0
    np.testing.assert_allclose(weights.sum(0), follows.sum(0))
    np.testing.assert_array_equal(effect.followers["when ill"], follows.sum(0))
    np.testing.assert_allclose(
        effect.effective_sample_size["when ill"], weights.sum(0) ** 2 / (weights**2).sum(0)
    )

    table = effect.balance_table("always", 2).to_frame().set_index("covariate")
    weights = effect.weights["always"]
    assert list(table.index) == ["ill at 2", "ill at 1", "ill at 0"]
    np.testing.assert_allclose(table.first_mean_after, np.average(ill, 0, weights[:, 2])[::-1])
    np.testing.assert_allclose(table.second_mean_after, np.average(ill, 0, weights[:, 1])[::-1])
    assert abs(table.difference_after.iloc[0]) < table.difference_before.iloc[0] / 3


def test_the_result_prints_plots_pools_and_pickles(three_periods):
    _, effect = three_periods
    stored = pickle.loads(pickle.dumps(effect))
    assert repr(stored) == repr(effect) and "followers" in effect._repr_html_()
    assert repr(stored.balance_table("late", 1)) == repr(effect.balance_table("late", 1))
    assert len(effect.plot().get_yticks()) == len(effect.to_frame()) == 3
    np.testing.assert_allclose(torchcfd.pool([effect, stored]).estimate, effect.estimate)
    with pytest.raises(ValueError, match="not available for a treatment over time"):
        effect.sensitivity()
    with pytest.raises(ValueError, match="period must be one of 0, 1, 2"):
        effect.balance_table("late", 3)


def test_a_saturated_history_gives_the_g_formula():
    random = np.random.default_rng(0)
    ill, drug = random.random((2, 900, 2)) < 0.5
    ill[:, 1] |= ~drug[:, 0] & (random.random(900) < 0.6)
    drug |= ill & (random.random((900, 2)) < 0.4)
    y = 2 * ill[:, 1] * (1 + ill[:, 0]) - drug.sum(1) + random.normal(size=900) / 2
    effect = over_time(long_table(ill=ill, drug=drug, y=y))
    for regime, level in (("never", False), ("always", True)):
        mean = 0
        for first, second in np.ndindex(2, 2):
            started = (ill[:, 0] == first) & (drug[:, 0] == level)
            ended = started & (ill[:, 1] == second) & (drug[:, 1] == level)
            mean += np.mean(ill[:, 0] == first) * np.mean(ill[started, 1] == second) * y[ended].mean()
        assert effect.means[regime] == pytest.approx(mean, abs=0.02)


def test_the_coefficients_are_the_derivatives_of_the_estimate(monkeypatch):
    """With the processes and so the weights held, the estimate is linear in the outcomes."""
    data = patients(120)
    learn = Process.learn
    learned = []
    monkeypatch.setattr(Process, "learn", lambda *given: learned.append(learn(*given)) or learned[-1])
    corrections = []
    correct = Process.correct
    monkeypatch.setattr(
        Process, "correct", lambda *given: corrections.append(correct(*given)) or corrections[-1]
    )
    options = {"regimes": {"always": 1}, "outcome_model": "process"}
    effect = over_time(data, **options)
    coefficients = corrections[-1].coefficients[:, 0].numpy()

    monkeypatch.setattr(Process, "learn", lambda *given: learned.pop(0))
    change = np.random.default_rng(1).normal(size=120)
    moved = over_time(data.assign(y=data.y + change[data.id]), **options)
    assert moved.estimate - effect.estimate == pytest.approx(coefficients @ change, rel=1e-6)
    assert (coefficients[effect.weights["always"][:, -1] == 0] != 0).all()


def test_one_period_agrees_with_estimate():
    data = patients(300, 1)
    effect = over_time(data)
    expected = torchcfd.estimate(data, "drug", "y", "ill")
    assert effect.estimate == pytest.approx(expected.estimate, abs=expected.std_error / 4)
    assert effect.std_error == pytest.approx(expected.std_error, rel=0.15)


def test_a_trial_needs_no_covariates():
    random = np.random.default_rng(0)
    drug = random.random((300, 2)) < 0.5
    y = drug.sum(1) + random.normal(size=300)
    effect = over_time(long_table(drug=drug, y=y), [])
    always, never = y[drug.all(1)], y[~drug.any(1)]
    assert effect.estimate == pytest.approx(always.mean() - never.mean(), abs=0.01)
    assert effect.std_error == pytest.approx(
        np.hypot(*(each.std() / len(each) ** 0.5 for each in (always, never))), rel=0.1
    )


def test_those_who_drop_out_are_weighted_for():
    data = patients(500, 3)
    random = np.random.default_rng(1)
    leaves = (data.ill + random.logistic(size=len(data)) / 2 > 1.2) & (data.drug == 0)
    stayed = data[leaves.groupby(data.id).shift(fill_value=False).groupby(data.id).cumsum() == 0]
    effect = over_time(stayed, regimes={"never": 0})
    assert_covers(effect, 0, 0.8)
    completed = stayed[(stayed.visit == 2) & (stayed.groupby("id").drug.transform("sum") == 0)]
    assert completed.y.mean() < effect.interval[0]
    assert effect.lost == 500 - (stayed.visit == 2).sum() and "dropped out" in str(effect)


def test_sampling_weights_give_the_population():
    data = patients(400)
    is_oversampled = data.id % 2
    data["y"] += 4 * is_oversampled * data.drug.groupby(data.id).transform("last")
    assert_covers(over_time(data, sample_weight=9 - 8 * is_oversampled), -2 + 0.4, 1.2)


def test_copies_in_a_cluster_add_no_precision():
    data = patients(120)
    copies = pd.concat([data.assign(id=4 * data.id + k, family=data.id) for k in range(4)])
    clustered = over_time(copies, cluster="family")
    assert clustered.std_error == pytest.approx(over_time(data).std_error, rel=0.3)
    assert clustered.clusters == 120 and "120 clusters" in str(clustered)


def test_a_ratio_of_risks_and_a_learner(few_steps):
    data = patients(300)
    effect = over_time(data.assign(y=data.y > -1.5), measure="ratio", outcome_model=Ridge())
    assert effect.estimate == pytest.approx(effect.means["always"] / effect.means["never"])
    assert effect.interval[1] < 1 and "Ridge" in str(effect)
    assert all(0 <= lower < upper <= 1 for lower, upper in effect.mean_intervals.values())


def test_earlier_outcomes_can_be_the_confounders():
    data = patients(300, 3)
    data["y"] = data.groupby("id").ill.shift(-1).fillna(data.y)  # each is the next period's illness
    data["first"] = data.groupby("id").ill.transform("first")
    effect = over_time(data, ["first", "y"])
    assert_covers(effect, -2.5, 1.5)
    assert list(effect.balance_table("never", 2)["covariate"]) == ["first", "y at 1", "y at 0"]


def test_a_long_history_keeps_what_matters_in_few_columns(few_steps, monkeypatch):
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 150, 9))
    drug = np.repeat(random.random((150, 1)) < 0.5, 9, 1)
    data = long_table(a=x[0], b=x[1], c=x[2], drug=drug, y=3 * x[1, :, 2] + random.normal(size=150))
    seen = []
    what_is_left = columns._what_is_left

    def noting(kept, *given):
        seen.append([feature.name for feature in kept + what_is_left(kept, *given)])
        return what_is_left(kept, *given)

    monkeypatch.setattr(columns, "_what_is_left", noting)
    over_time(data, ["a", "b", "c"], regimes={"always": 1})
    assert "b at 2" in seen[0] and "earlier mean of c" in seen[0] and "a at 2" not in seen[0]
    assert len(seen) == 4 and max(map(len, seen)) <= 18


@pytest.mark.slow
def test_msmdata():
    wide = read("msmdata.csv")
    arrays = {name: wide.filter(like=f"{name}_").to_numpy() for name in ("X1", "X2", "A")}
    effect = torchcfd.estimate_over_time(long_table(**arrays, y=wide.Y_B.to_numpy()), "A", "y", ["X1", "X2"])
    assert_covers(effect, 0.4391 - 0.7131, 2 * 1.96 * 0.031)  # WeightIt's standard error
    assert effect.doubts == () and effect.estimate == pytest.approx(-0.263, abs=0.026 / 2)  # statspai's LTMLE


@pytest.mark.slow
def test_trees_join_in_where_rules_confound():
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, size=(3000, 8))
    is_flagged = ((x[:, 0] > 0) & (x[:, 1] < 0.2) & (x[:, 2] > -0.3)) | ((x[:, 3] > 0.4) & (x[:, 4] > 0))
    drug = random.random((3000, 2)) < np.where(is_flagged, 0.75, 0.35)[:, None]
    fixed = {f"x{j}": values for j, values in enumerate(x.T)}
    data = long_table(**fixed, drug=drug, y=4 * is_flagged + drug.sum(1) + random.normal(size=3000))
    effect = over_time(data, list(fixed))
    assert_covers(effect, 2, 0.6)
    assert effect.model_shares["Gaussian process"] < 0.8
    with pytest.warns(torchcfd.BalanceWarning, match="at visit 0.*Boosted trees find a pattern"):
        over_time(data, list(fixed), outcome_model="process", regimes={"never": 0})
