"""Sampling weights and target samples."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from pytest import approx
from scipy.spatial.distance import cdist

from tests.cases.basic import (
    COVARIATES,
    METHODS,
    assert_same,
    estimate,
    fit_of,
    make_table,
    prose,
    weights_of,
)
from torchcfd import BalanceWarning, estimate_effect
from torchcfd.nn import cfd_weights


@pytest.fixture
def target():
    table = make_table(80, seed=1)
    return table.assign(age=table.age + 3).drop(columns=["treated", "arm", "y"])


@pytest.mark.parametrize("options", [{"kernel": "gaussian"}, *({"method": method} for method in METHODS)])
def test_rows_of_zero_weight_have_no_say(data, options):
    aside = data.index % 6 == 0
    names = [*COVARIATES, "region"]
    expected = fit_of(data[~aside], names, sample_weight="s", **options)
    data.loc[aside, ["s", "age", "income", "region", "y"]] = [0, 1e6, np.nan, "moon", np.nan]
    fit = fit_of(data, names, sample_weight="s", **options)
    assert (fit.weights[aside] == 0).all() and fit.solution.weights.shape == (120,)
    assert_same(fit.weights[~aside], expected.weights)
    assert estimate(fit) == approx(estimate(expected))
    assert str(fit.balance_table()) == str(expected.balance_table())
    assert "zero in 20 rows" in prose(fit)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_the_unit_of_sampling_weights_is_nothing(data, factor, method):
    weights = weights_of(data, sample_weight=(data.s * factor).tolist(), method=method)
    assert_same(weights, weights_of(data, sample_weight="s", method=method))


@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("method", METHODS[1:])
def test_whole_sampling_weights_are_repeated_rows(data, method, estimand):
    counts = 1 + data.index % 3
    repeated = fit_of(data.loc[data.index.repeat(counts)], method=method, estimand=estimand)
    assert estimate(fit_of(data, sample_weight=counts, method=method, estimand=estimand)) == approx(
        estimate(repeated)
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda d: d.s.mask(d.index < 2, -1), "negative in 2 of 120 rows"),
        (lambda d: d.s * d.treated, "zero in every row of the group treated = 0"),
        (lambda d: 0 * d.s, "zero in all 120 rows"),
        (lambda d: d.s.mask(d.index < 4), "4 missing values"),
        (lambda d: d.region, "must hold numbers"),
        (lambda d: np.ones(7), r"shape \(7,\), but data has 120 rows"),
        (lambda d: 2.0, "one value per row"),
    ],
)
def test_unusable_sampling_weights(data, values, message):
    with pytest.raises(ValueError, match=message):
        fit_of(data, sample_weight=values(data))


def test_the_target_is_encoded_and_scaled_as_the_data(data, target):
    names = ["age", "income", "region"]
    target = target[target.region != "north"]
    both = pd.get_dummies(pd.concat([data[names], target[names]]), dtype=float)
    x = torch.tensor((both / both[:120].std()).to_numpy())
    z, s, t = (torch.tensor(column.to_numpy()) for column in (data.treated, data.s, target.s))
    expected = cfd_weights(x[:120], z, sample_weight=s, target=x[120:], target_weight=t)
    other_kind = pl.from_pandas(target[target.columns[::-1]])
    assert_same(weights_of(data, names, sample_weight="s", target=other_kind, target_weight="s"), expected)


@pytest.mark.parametrize("method", ["cfd", "entropy"])
def test_the_treated_as_a_target_give_the_att(data, method):
    treated, controls = data[data.treated == 1], data[data.treated == 0]
    options = {"covariates": ["age", "married"], "scale": None, "method": method}
    # The ridge is relative to the mean distance among the rows of `data`, which are now fewer.
    spreads = [cdist(*[part[["age", "married"]]] * 2).mean() for part in (data, controls)]
    ridge = 0.01 * spreads[0] / spreads[1] if method == "cfd" else None
    fit = fit_of(controls, treatment=None, target=treated, ridge=ridge, **options)
    att = fit_of(data, estimand="att", **options)
    assert_same(fit.weights, att.weights[controls.index])
    assert treated.y.mean() - estimate(fit) == approx(estimate(att))
    assert_same(fit.balance_table()["difference_after"], -att.balance_table()["difference_after"])
    assert f"The sample is weighted toward the target's {len(treated)} rows" in prose(fit)


@pytest.mark.parametrize("inference", ["influence", "bootstrap"])
def test_effect_in_a_weighted_target(data, target, inference):
    names = ["age", "married"]
    fit = fit_of(data, names, scale=None, target=target, target_weight="s")
    effect = fit.effect("y", inference, seed=0, draws=50)
    assert effect.estimate == approx((fit.weights * data.y).groupby(data.treated).mean().diff()[1])
    parts = data[names], data.treated, data.y, target[names], target.s
    x, z, y, rows, masses = (torch.tensor(part.to_numpy(float)) for part in parts)
    expected = estimate_effect(
        x, z, y, target=rows, target_weight=masses, inference=inference, seed=0, draws=50
    )
    assert effect.interval == approx(expected.interval)


def test_what_no_weights_can_match_is_reported(data, target):
    with pytest.warns(BalanceWarning, match="levels in target that data lacks.*'east'"):
        fit_of(data, ["age", "region"], target=target.replace({"region": {"west": "east"}}))
    with pytest.warns(BalanceWarning, match="'year' is 1990 throughout data but not in target"):
        fit_of(data.assign(year=1990), ["age", "year"], target=target.assign(year=2000))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda t: {"target": t.drop(columns="age")}, "'age' is not a column of target"),
        (lambda t: {"target": t.assign(age="old")}, "numbers in data, but text in target"),
        (
            lambda t: {"target": t.assign(age=t.age.mask(t.index < 2))},
            "target's covariate 'age' has 2 missing",
        ),
        (lambda t: {"target": t, "estimand": "att"}, "Give only one"),
        (lambda t: {"target": t.iloc[:0]}, "target is empty"),
        (lambda t: {"target_weight": "s"}, "given without target"),
    ],
)
def test_unusable_targets(data, target, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(data, **options(target))
