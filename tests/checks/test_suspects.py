"""Codes for no value, wild values, and one level spelt twice."""

import numpy as np
import pandas as pd
import pytest

import torchcfd
from tests.checks.cases import heard, table
from torchcfd.checks.suspects import inspect_numbers

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "age": RANDOM.integers(18, 81, 400),
    "binary": RANDOM.integers(2, size=400),
    "scale": RANDOM.integers(1, 6, 400),
    "income": RANDOM.lognormal(10, 1, 400).round(),
    "normal": RANDOM.normal(size=400),
}


def said(values):
    return heard(inspect_numbers, "It", np.asarray(values, float), scaled=True)[1]


@pytest.mark.parametrize(
    ("column", "codes"),
    [
        ("age", [998, 999]),
        ("age", [-999, 999]),
        ("age", [777, 888, 999]),
        ("age", [-9, -8, -1]),
        ("age", [99]),
        ("age", [32767]),
        ("binary", [9]),
        ("binary", [7, 9]),
        ("binary", [-9]),
        ("scale", [8, 9]),
        ("scale", [77, 88, 99]),
        ("scale", [-1]),
        ("income", [-9, -7]),
        ("income", [9999]),
        ("income", [9999998, 9999999]),
        ("normal", [-99.99]),
    ],
)
def test_codes_are_named(column, codes):
    message = said(np.r_[np.repeat(codes, 12), COLUMNS[column]])
    assert f"is {' or '.join(map(str, codes))} in {12 * len(codes)} rows" in message and "NaN" in message


@pytest.mark.parametrize("wild", [[1e5], [150], [-3e4, 4e4], [300, 1e3, 1e4], [1e30]])
def test_wild_values_are_named(wild):
    assert f"in {len(wild)} row" in said(np.r_[wild, COLUMNS["normal"]])


def test_honest_columns_are_quiet():
    random = np.random.default_rng(1)
    for n in (30, 400, 5000):
        columns = [
            random.lognormal(10, 1, n),
            random.poisson(2, n),
            random.integers(0, 100, n),
            random.integers(-3, 4, n),
            random.integers(1, 10, n),
            random.standard_t(4, n),
            random.exponential(size=n) * (random.random(n) < 0.05),
            random.random(n) < 0.01,
            random.choice([0, 6, 9, 12, 16], n),
        ]
        assert [said(each) for each in columns] == [""] * len(columns)


@pytest.mark.parametrize("door", ["balance", "estimate", "estimate_effect", "tune"])
def test_every_door_names_the_column(door):
    data = table(120)
    data.loc[0, "x"] = 1e5
    arguments = {
        "balance": (data, "t", ["x", "u"]),
        "estimate": (data, "t", "y", ["x", "u"]),
        "estimate_effect": (data[["x", "u"]], data.t, data.y),
        "tune": (data[["x", "u"]], data.t, data.y),
    }[door]
    options = {"estimate_effect": {"inference": None}, "tune": {"steps": 1}}.get(door, {})
    assert "'x' is 100000 in 1 row" in heard(getattr(torchcfd, door), *arguments, **options)[1]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("t", [0, 1] * 57 + [9] * 6, "treatment 't' is 9"),
        ("t", ["a", "b"] * 57 + ["unknown"] * 6, "treatment 't' is 'unknown'"),
        ("t", pd.Categorical([1, 2] * 57 + [-99] * 6), "treatment 't' is -99"),
        ("y", [0, 1, 1] * 38 + [9] * 6, "outcome 'y' is 9"),
        ("y", pd.Categorical([0, 1, 1] * 38 + [99] * 6), "outcome 'y' is 99"),
        ("s", [1, 1.5, 2] * 38 + [9999] * 6, "sample_weight 's' is 9999"),
        ("x", pd.array([1, 2, 3] * 38 + [-99] * 6, "Int64"), "covariate 'x' is -99"),
        ("x", ["a", "b", "c"] * 38 + ["?"] * 6, "level '?'"),
        ("x", pd.to_datetime([*pd.date_range("2020", periods=118), "1900", "1900"]), "is 1900-01-01 in 2"),
    ],
)
def test_codes_in_any_role_and_type(name, values, expected):
    data = table(120).assign(s=1.0).assign(**{name: values})
    assert expected in heard(lambda: torchcfd.balance(data, "t", "x", sample_weight="s").effect("y", None))[1]


@pytest.mark.parametrize(
    "pair",
    [
        ("north", "north."),
        ("north", "ｎｏｒｔｈ"),
        ("north", "**north**"),
        ("north", "<b>north</b>&nbsp;"),
        ("north", '"north"'),
        ("north", "nоrth"),
        ("north east", "North-East"),
        ("St. John's", "St John’s"),
        ("Zürich", "Zurich"),
        ("Zürich", "ZÃ¼rich"),
        ("18-24", "18 – 24"),
        ("male", "M"),
    ],
)
def test_two_spellings_are_named(pair):
    data = table(90).assign(site=[*pair, "other"] * 30)
    message = heard(torchcfd.balance, data, "t", "site")[1]
    assert all(repr(each) in message for each in pair)
    assert heard(torchcfd.balance, data, "t", "site", categorical="site")[1] == ""


@pytest.mark.parametrize(
    "levels",
    [("A+", "A-", "A"), ("<5", ">5", "x5"), ("1-2", "12", "1.2+"), ("C", "C#", "C++"), ("か", "が", "き")],
)
def test_levels_that_read_differently_are_quiet(levels):
    assert heard(torchcfd.balance, table(90).assign(site=levels * 30), "t", "site")[1] == ""
