"""The balance table, against the textbook formulas."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from tests.cases.basic import assert_same, fit_of, make_table, prose
from torchcfd.study.weighting import Weighting


def figures(first, second, name, weight):
    """The unstandardised difference, the variance ratio and the KS distance."""
    sides = [(part[name].to_numpy(), part[weight].to_numpy()) for part in (first, second)]
    means = [np.average(x, weights=w) for x, w in sides]
    variances = [np.cov(x, aweights=w) for x, w in sides]
    points = np.r_[first[name], second[name]]
    functions = [(x <= points[:, None]) @ w / w.sum() for x, w in sides]
    return means[0] - means[1], variances[0] / variances[1], np.abs(functions[0] - functions[1]).max()


def row(table, name, stage):
    entry = table.to_frame().set_index("covariate").loc[name]
    return [entry[f"{statistic}_{stage}"] for statistic in ("difference", "variance_ratio", "ks")]


@pytest.mark.parametrize(
    ("estimand", "denominator", "words"),
    [
        ("ate", None, "pooled"),
        ("att", None, "in treated = 1"),
        ("atc", None, "in treated = 0"),
        ("ate", "treated", "in treated = 1"),
        ("att", "control", "in treated = 0"),
        ("att", "all", "whole sample"),
    ],
)
def test_figures_with_sampling_weights(data, estimand, denominator, words):
    fit = fit_of(data, estimand=estimand, sample_weight="s")
    data["w"] = fit.weights
    treated, controls = data[data.treated == 1], data[data.treated == 0]
    one, zero, everyone = (np.cov(part.age, aweights=part.s) for part in (treated, controls, data))
    variance = {
        "pooled": (one + zero) / 2,
        "in treated = 1": one,
        "in treated = 0": zero,
        "whole sample": everyone,
    }
    table = fit.balance_table(denominator=denominator)
    assert words in table.denominator and table.denominator in prose(table)
    for stage, weight in (("before", "s"), ("after", "w")):
        difference, ratio, ks = figures(treated, controls, "age", weight)
        assert row(table, "age", stage) == approx([difference / variance[words] ** 0.5, ratio, ks])
        difference, _, ks = figures(treated, controls, "married", weight)
        assert row(table, "married", stage) == approx([difference, np.nan, ks], nan_ok=True)
    assert table["first_mean_after"][0] == approx(np.average(treated.age, weights=treated.w))


def test_ks_against_scipy(data):
    expected = stats.ks_2samp(data.age[data.treated == 1], data.age[data.treated == 0]).statistic
    assert fit_of(data).balance_table()["ks_before"][0] == approx(expected)


def test_three_groups_show_the_worst_pair(data):
    fit = fit_of(data, treatment="arm")
    parts = dict(list(data.assign(w=fit.weights).groupby("arm")))
    spread = data.groupby("arm").age.var().mean() ** 0.5
    each = np.array([figures(*pair, "age", "w") for pair in itertools.permutations(parts.values(), 2)])
    assert row(fit.balance_table(), "age", "after") == approx(each.max(0) / [spread, 1, 1])
    expected = np.divide(figures(parts["mid"], parts["low"], "age", "w"), [spread, 1, 1])
    assert row(fit.balance_table(pair=("mid", "low")), "age", "after") == approx(expected)
    expected = np.divide(figures(parts["mid"], data.assign(w=1.0), "age", "w"), [spread, 1, 1])
    assert row(fit.balance_table(pair=("mid", "target")), "age", "after") == approx(expected)


def test_powers_and_interactions_are_extra_columns(data):
    data = data.assign(square=data.age**2, product=data.age * (data.region == "west"))
    table = fit_of(data, ["age", "region"]).balance_table(powers=2, interactions=True, extra=["married"])
    by_hand = fit_of(data, ["age", "region"]).balance_table(extra=["square", "product"])
    assert row(table, "age^2", "after") == approx(row(by_hand, "square", "after"))
    assert row(table, "age × region=west", "after") == approx(row(by_hand, "product", "after"))
    assert len(table) == 5 + 1 + 7  # no power of a binary column, and no product of one factor's levels


def test_subset(data):
    fit = fit_of(data)
    part = data.assign(w=fit.weights)[data.married == 1]
    spread = data.groupby("treated").age.var().mean() ** 0.5
    expected = np.divide(
        figures(part[part.treated == 1], part[part.treated == 0], "age", "w"), [spread, 1, 1]
    )
    for subset in ("married", data.married == 1):
        table = fit.balance_table(subset=subset)
        assert row(table, "age", "after") == approx(expected)
        assert f"within {len(part)} rows" in table.comparison


def test_threshold(data):
    table = fit_of(data).balance_table(threshold=0.1, extra="y")
    marked = [line.split()[0] for line in str(table).splitlines() if line.endswith("!")]
    assert marked == ["y"] and "1 of 4 differences exceed 0.1" in prose(table)


def test_missing_values_are_left_out(data):
    data["age"] = data.age.mask(data.index % 5 == 0)
    table = fit_of(data, missing="indicator").balance_table()
    groups = data.groupby("treated").age
    assert list(table["covariate"][:2]) == ["age", "age (missing)"]
    assert table["difference_before"][0] == approx(groups.mean().diff()[1] / groups.var().mean() ** 0.5)


def test_frames(data):
    table = fit_of(data).balance_table()
    assert list(table.to_frame().columns) == table.to_frame("polars").columns == list(table)
    assert_same(table.to_frame("polars")["ks_after"], table["ks_after"], 0)


def test_a_large_table_takes_no_pass_over_pairs(monkeypatch):
    monkeypatch.delattr(Weighting, "squared_cfd")
    fit = fit_of(make_table(120_000), method="entropy")
    assert np.abs(fit.balance_table()["difference_after"]).max() < 1e-8
    assert "call squared_cfd()" in prose(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denominator": "poled"}, "Did you mean 'pooled'"),
        ({"pair": (0, 2)}, "pair=2 is not a level"),
        ({"pair": 1}, "two labels"),
        ({"extra": "regoin"}, "Did you mean 'region'"),
        ({"powers": 0}, "powers"),
        ({"powers": 70}, r"income\^\d+ overflows"),
        ({"threshold": -1}, "threshold"),
        ({"subset": "age"}, "True or False"),
        ({"subset": "treated"}, "no row of treated = 0"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(data).balance_table(**options)
