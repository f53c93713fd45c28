"""The forms that treatments and instruments take, and who counts as treated."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pytest import approx

from tests.cases.basic import METHODS, assert_feasible, assert_same, estimate, fit_of, make_table, prose
from torchcfd import BalanceWarning

CODINGS = {
    "bool": lambda t: t == 1,
    "float": lambda t: t.astype(float),
    "1/2": lambda t: t + 1,
    "-1/1": lambda t: 2 * t - 1,
    "dose": lambda t: 0.5 + 2 * t,
    "nullable bool": lambda t: t.astype("boolean"),
    "nullable int": lambda t: t.astype("Int8"),
    "object": lambda t: t.astype(object),
    "category of numbers": lambda t: t.astype("category"),
    "ordered against the alphabet": lambda t: pd.Categorical.from_codes(t, ["placebo", "drug"], ordered=True),
    "ordered against size": lambda t: pd.Categorical.from_codes(t, [9, 3], ordered=True),
    "unused level": lambda t: pd.Categorical.from_codes(2 * t, ["none", "some", "all"], ordered=True),
}


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("coding", CODINGS)
def test_codings_give_the_same_weights_and_effect(data, coding, estimand):
    expected = fit_of(data, estimand=estimand)
    fit = fit_of(data.assign(treated=CODINGS[coding](data.treated)), estimand=estimand)
    assert_same(fit.weights, expected.weights)
    assert estimate(fit) == approx(estimate(expected))


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: pl.from_pandas(d).cast({"treated": pl.Enum(["placebo", "drug"])}),
        pa.Table.from_pandas,
        lambda d: pa.Table.from_pandas(d).to_pandas(types_mapper=pd.ArrowDtype),
        lambda d: {name: d[name].array for name in d},
    ],
)
def test_the_declared_order_holds_whichever_level_comes_first(data, convert, step):
    data = data.sort_values("treated", ignore_index=True)[::step]
    fit = fit_of(convert(data.assign(treated=CODINGS["ordered against the alphabet"](data.treated))))
    assert estimate(fit) == approx(estimate(fit_of(data)))
    assert "Treated: treated = drug (the later category)" in prose(fit)


def test_summary_says_that_the_larger_value_is_treated(data):
    assert "Treated: treated = 2 (the larger value)" in prose(fit_of(data.assign(treated=data.treated + 1)))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_strings_give_ate_weights_but_no_sign(data, plain, dtype):
    data["treated"] = data.treated.map({0: "placebo", 1: "drug"}).astype(dtype)
    fit = fit_of(data)
    assert_same(fit.weights, plain)
    with pytest.raises(ValueError, match="needs focal=.*'drug', 'placebo'"):
        estimate(fit)
    with pytest.raises(ValueError, match="needs focal=.*'drug', 'placebo'"):
        fit_of(data, estimand="att")
    assert estimate(fit, reference="placebo") > 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("labels", [("placebo", "drug"), ("control", "pill"), (1, 0), (True, False)])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_focal_holds_whatever_its_sort_order(data, labels, estimand, method):
    expected = fit_of(data, estimand=estimand, method=method)
    relabelled = data.assign(treated=[labels[t] for t in data.treated])
    fit = fit_of(relabelled, estimand=estimand, method=method, focal=labels[estimand != "atc"])
    assert_same(fit.weights, expected.weights)
    assert estimate(fit) == approx(estimate(expected))
    assert_same(fit.balance_table()["difference_after"], expected.balance_table()["difference_after"])


def test_focal_in_single_precision(data):
    fit = fit_of(data.assign(treated=(0.2 - 0.1 * data.treated).astype("float32")), focal=0.1)
    assert estimate(fit) == approx(estimate(fit_of(data)))


def test_unknown_focal(data):
    with pytest.raises(ValueError, match="focal='hihg' is not a level.*Did you mean 'high'"):
        fit_of(data, treatment="arm", estimand="att", focal="hihg")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (lambda d: 1, "'treated' has only one level, 1"),
        (lambda d: pd.Categorical(["a"] * len(d), ["a", "b"]), "only one level, 'a'"),
        (lambda d: d.income, "'treated' looks continuous"),
        (lambda d: d.age.astype(int), "'treated' looks continuous"),
        (lambda d: d.index.map("id{}x".format), "'treated' .*identifier"),
        (lambda d: d.treated.mask(d.index > 116), "treatment 'treated' has 3 missing values.*position 117"),
        (lambda d: d.arm.mask(d.index < 2, " "), "treatment 'treated' has 2 missing values"),
    ],
)
def test_unusable_treatments(data, values, message):
    with pytest.raises(ValueError, match=message):
        fit_of(data.assign(treated=values), missing="indicator")


def test_many_numbered_groups_can_be_declared():
    data = make_table(360).assign(site=np.arange(360) % 12)
    assert_feasible(fit_of(data, treatment="site", categorical="site").weights, data.site)


@pytest.mark.filterwarnings("ignore:The weights of treated = 0")
@pytest.mark.parametrize("size", [1, 2])
def test_tiny_group(data, size):
    data["treated"] = (data.index < size).astype(int)
    with pytest.warns(BalanceWarning, match=r"treated = 1 .*\(ESS\) of [12]\.\d, from " + str(size)):
        fit = fit_of(data)
    assert_feasible(fit.weights, data.treated)
    assert len(fit.balance_table()) == 3 and "treated = 1" in prose(fit)


def test_small_group_far_from_the_rest(data):
    data["treated"] = (data.index < 15).astype(int)
    data["age"] += 200 * data.treated
    with pytest.warns(BalanceWarning) as caught:
        fit = fit_of(data)
    assert any("treated = 1" in str(w.message) and "ESS" in str(w.message) for w in caught)
    assert {w.filename for w in caught} == {fit_of.__code__.co_filename}  # the line that called `balance`
    assert_feasible(fit.weights, data.treated)


def test_three_groups(data):
    fit = fit_of(data, treatment="arm")
    means = (fit.weights * data.y).groupby(data.arm).mean()
    effect = fit.effect("y", inference=None, reference="low")
    assert effect.contrasts == ("high vs low", "mid vs low")
    assert_same(effect.estimate, [means["high"] - means["low"], means["mid"] - means["low"]])


@pytest.fixture
def offered(data):
    """The instrument is `treated`; `took` follows it for most rows."""
    return data.assign(took=data.treated * (data.index % 4 > 0))


def test_the_instrument_is_what_is_balanced(offered, plain):
    fit = fit_of(offered, treatment="took", instrument="treated")
    assert_same(fit.weights, plain)
    gaps = offered[["y", "took"]].mul(plain, axis=0).groupby(offered.treated).mean().diff().iloc[1]
    effect = fit.effect("y", inference=None)
    assert (effect.estimand, effect.estimate) == ("LATE", approx(gaps.y / gaps.took))
    assert f"{gaps.took:.1%} of treated = 1" in prose(fit)


def test_late_with_labels(offered):
    expected = estimate(fit_of(offered, treatment="took", instrument="treated"))
    offered["treated"] = offered.treated.map({0: "refused", 1: "offered"})
    assert estimate(fit_of(offered, treatment="took", instrument="treated")) == approx(expected)
    offered["took"] = offered.took.map({0: "stayed out", 1: "joined"})
    with pytest.raises(ValueError, match="needs focal=.*'joined', 'stayed out'"):
        estimate(fit_of(offered, treatment="took", instrument="treated"))
    assert estimate(fit_of(offered, treatment="took", instrument="treated", focal="joined")) == approx(
        expected
    )


def test_weak_instrument(data):
    fit = fit_of(data.assign(took=data.index % 2), treatment="took", instrument="treated")
    with pytest.warns(BalanceWarning, match=r"first stage.* -?0\.\d"):
        estimate(fit)


def test_unusable_instruments(offered):
    with pytest.raises(ValueError, match="instrument 'treated' has 1 missing value"):
        fit_of(
            offered.assign(treated=offered.treated.mask(offered.index == 0)),
            treatment="took",
            instrument="treated",
        )
    with pytest.raises(ValueError, match="both the treatment and the instrument"):
        fit_of(offered, instrument="treated")
    with pytest.raises(ValueError, match="'arm' has 3 levels"):
        fit_of(offered, treatment="arm", instrument="treated")
    with pytest.raises(ValueError, match="instrument 'married' is among the covariates"):
        fit_of(offered, instrument="married")
