import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchcfd
from tests.benefit.cases import DATA, estimate, people, usual
from torchcfd.benefit import questions
from torchcfd.benefit.search import Search

NEW = people(20_000, 1)


def exhaustive(x, rewards, depth):
    best = max(rewards.sum(), 0)
    for column in x.T if depth else ():
        for value in np.unique(column)[:-1]:
            sides = column <= value, column > value
            best = max(best, sum(exhaustive(x[side], rewards[side], depth - 1) for side in sides))
    return best


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("depth", [1, 2])
def test_the_search_is_exhaustive(seed, depth):
    random = np.random.default_rng(seed)
    bins = random.integers([2, 5, 30, 1], size=(40, 4))
    rewards = random.normal(size=40) + seed % 3 - 1
    rows = np.flatnonzero(random.random(40) < 0.8)
    search = Search(bins)
    treats = search.treats(search.best(rewards, rows, depth))
    assert (rewards * treats)[rows].sum() == pytest.approx(exhaustive(bins[rows], rewards[rows], depth))


def test_the_rule_is_the_best_tree_for_the_scores(few_steps):
    data = DATA[:70]
    effect = estimate(data)
    rule = effect.policy(cost=0.5)
    x = pd.get_dummies(data[["age", "income", "region"]]).to_numpy(float)
    rewards = effect.scores - 0.5
    assert rewards @ rule.predict(data) == pytest.approx(exhaustive(x, rewards, 2))
    assert rule.share_treated == pytest.approx(rule.predict(data).mean())
    assert rewards @ effect.policy(3, 0.5).predict(data) >= rewards @ rule.predict(data) - 1e-9


def test_the_value_is_that_on_new_rows():
    effect = usual()
    rule = effect.policy(cost=0.5)
    gains = NEW.effect - 0.5
    value = np.mean(gains * rule.predict(NEW))
    assert (
        abs(rule.value.estimate - value) < 2.5 * rule.value.std_error and value > 0.9 * gains.clip(0).mean()
    )
    assert rule.value_of_all.estimate == pytest.approx(effect.estimate - 0.5)
    assert rule.gain_over_all.estimate == pytest.approx(rule.value.estimate - rule.value_of_all.estimate)
    assert rule.value.means["treat all"] == pytest.approx(effect.means[True])
    assert rule.value.means["treat none"] == pytest.approx(effect.means[False])
    assert "region is south" in str(rule) and "not clearly better" not in str(rule)
    stored = pickle.loads(pickle.dumps(rule))
    assert repr(stored) == repr(rule)
    np.testing.assert_array_equal(
        stored.predict(pl.from_pandas(NEW[["age", "region", "income"]])), rule.predict(NEW)
    )


def test_noise_is_worth_nothing_on_rows_that_did_not_choose_it(few_steps):
    data = DATA.assign(y=np.random.default_rng(1).normal(size=300))
    effect = estimate(data)
    rule = effect.policy()
    on_its_own_rows = np.mean(effect.scores * rule.predict(data))
    assert rule.value.interval[0] < 0 < rule.value.interval[1]
    assert rule.value.estimate < on_its_own_rows - rule.value.std_error
    assert "not clearly better" in str(rule)


def test_a_cost_and_an_outcome_to_lower():
    assert not usual().policy(cost=100).predict(NEW).any() and usual().policy(cost=-100).predict(NEW).all()
    lowering = estimate(DATA.assign(y=-DATA.y)).policy(1, 0.5, maximize=False)
    raising = usual().policy(1, 0.5)
    assert lowering.value.interval == pytest.approx(raising.value.interval, rel=1e-3)
    assert "to lower y, at a cost of 0.5" in str(lowering)


@pytest.mark.parametrize(
    ("column", "words"),
    [
        (DATA.region == "south", "asked is False"),
        (pd.Categorical(DATA.region, ["north", "west", "south"], ordered=True), "asked is at most west"),
        (DATA.age.where(DATA.region != "south"), "asked is missing"),
        ((DATA.age + 900 * (DATA.region == "south")).where(DATA.index > 0), "asked > 500 or is missing"),
        (pd.to_datetime(2 * (DATA.region == "south") + DATA.index % 2, unit="D"), "asked ≤ 1970-01-02"),
    ],
)
def test_a_question_is_in_the_users_words(column, words, few_steps):
    data = DATA.assign(asked=column, y=DATA.y + 5 * DATA.t * (DATA.region == "south"))
    rule = estimate(data).policy(1, 3.5, columns="asked")
    assert words in str(rule)
    np.testing.assert_array_equal(rule.predict(data[["asked"]])[1:], data.region[1:] == "south")


def test_a_large_table_is_cut_at_quantiles(monkeypatch):
    monkeypatch.setattr(questions, "_MOST_CUTS", 0)
    rule = usual().policy(cost=0.5)
    assert rule.value.estimate > 0.4 and rule.share_treated == pytest.approx(rule.predict(DATA).mean())


def test_errors(few_steps):
    for options, message in (
        ({"depth": 0}, "at least 1"),
        ({"depth": 9}, "at most 6"),
        ({"cost": np.nan}, "finite number"),
        ({"columns": "y"}, "is the outcome"),
        ({"columns": []}, "needs columns"),
    ):
        with pytest.raises(ValueError, match=message):
            usual().policy(**options)
    rule = usual().policy(1, 1.0)
    with pytest.raises(ValueError, match="levels that the fitted rows lack: 'South'"):
        rule.predict({"region": ["South"]})
    with pytest.raises(ValueError, match="'region' is not a column"):
        rule.predict({"age": [30]})
    assert (
        torchcfd.estimate(DATA, "t", "y", []).policy(1, 1.0, columns="region").predict({"region": ["south"]})
    )
