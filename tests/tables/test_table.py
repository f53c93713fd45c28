"""The kinds of table, and their names and indexes."""

import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from pytest import approx

from tests.cases.basic import COVARIATES, assert_same, estimate, fit_of, prose, weights_of
from torchcfd.study import balance

KINDS = {
    "pandas": (lambda d: d, pd.Series),
    "nullable": (lambda d: d.convert_dtypes(), pd.Series),
    "arrow-backed": (lambda d: d.convert_dtypes(dtype_backend="pyarrow"), pd.Series),
    "polars": (pl.from_pandas, pl.Series),
    "polars categorical": (lambda d: pl.from_pandas(d).cast({"region": pl.Categorical}), pl.Series),
    "lazy": (lambda d: pl.from_pandas(d).lazy(), pl.Series),
    "arrow": (pa.Table.from_pandas, np.ndarray),
    "arrays": (lambda d: {name: np.array(d[name].tolist()) for name in d}, np.ndarray),
    "lists": (lambda d: d.to_dict("list"), np.ndarray),
    "series": (lambda d: d.to_dict("series"), pd.Series),
    "polars series": (lambda d: pl.from_pandas(d).to_dict(), np.ndarray),
    "pandas arrays": (lambda d: {name: d[name].array for name in d}, np.ndarray),
    "tensors": (lambda d: d.to_dict("list") | {"age": torch.tensor(d.age.tolist())[:, None]}, np.ndarray),
    "records": (lambda d: d.to_records(), np.ndarray),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same(data, kind):
    convert, result = KINDS[kind]
    options = {"covariates": [*COVARIATES, "region"], "sample_weight": "s"}
    expected = fit_of(data, **options)
    fit = fit_of(convert(data), **options)
    assert isinstance(fit.weights, result)
    assert_same(fit.weights, expected.weights)
    assert estimate(fit) == approx(estimate(expected))
    assert str(fit.balance_table()) == str(expected.balance_table())
    assert estimate(pickle.loads(pickle.dumps(fit))) == estimate(fit)


def test_a_matrix_in_a_dict(data, plain):
    fit = balance({"z": data.treated.to_numpy(), "x": data[COVARIATES].to_numpy()}, "z", "x")
    assert_same(fit.weights, plain)
    assert list(fit.balance_table()["covariate"]) == ["x[0]", "x[1]", "x[2]"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.assign(x=d.x.map(list)),
        lambda d: {"z": d.z, "x": d.x[::-1]},
        pl.from_pandas,
        lambda d: pl.from_pandas(d).cast({"x": pl.Array(pl.Float64, 3)}),
        pa.Table.from_pandas,
    ],
)
def test_a_column_of_vectors(data, plain, convert):
    table = pd.DataFrame({"z": data.treated, "x": list(data[COVARIATES].to_numpy())})
    assert_same(balance(convert(table), "z", "x").weights, plain)


def test_masked_entries_are_missing(data):
    age = np.ma.masked_greater(data.age.to_numpy(), 55)
    with pytest.raises(ValueError, match=f"'age' has {age.mask.sum()} missing"):
        balance({"z": data.treated, "age": age}, "z", "age")


@pytest.mark.parametrize(
    "index",
    [
        np.arange(120)[::-1],
        [f"unit {i}" for i in range(120)],
        np.arange(120) % 7,
        pd.MultiIndex.from_product([range(12), range(10)]),
    ],
)
def test_weights_carry_the_index(data, plain, index):
    data.index = index
    fit = fit_of(data)
    assert fit.weights.index.equals(data.index)
    assert_same(data.assign(w=fit.weights).w, plain)
    assert f"({data.index[plain.argmax()]})" in prose(fit)


def test_series_are_matched_by_index(data):
    shuffled = data.sample(frac=1, random_state=0)
    expected = fit_of(data, sample_weight="s")
    fit = fit_of(data, sample_weight=shuffled.s)
    assert_same(fit.weights, expected.weights)
    assert_same(weights_of(data, sample_weight=shuffled[["s"]]), expected.weights)
    assert estimate(fit, shuffled.y) == approx(estimate(expected))
    with pytest.raises(ValueError, match="another index"):
        estimate(fit, data.y.set_axis(data.index + 1))


def test_names_need_not_be_strings(data, plain):
    numbered = data[["treated", *COVARIATES]].set_axis(range(4), axis=1)
    assert_same(balance(numbered, 0, range(1, 4)).weights, plain)
    nested = data.set_axis(pd.MultiIndex.from_product([["wave 1"], data.columns]), axis=1)
    fit = balance(nested, ("wave 1", "treated"), [("wave 1", name) for name in COVARIATES])
    assert estimate(fit, ("wave 1", "y")) == approx(estimate(fit_of(data)))


@pytest.mark.parametrize("as_dict", [False, True])
def test_the_table_and_the_fit_leave_each_other_alone(data, as_dict):
    original = data.copy()
    table = {name: data[name].to_numpy(copy=True) for name in data} if as_dict else data
    fit = fit_of(table, sample_weight="s", missing="indicator")
    before = estimate(fit), str(fit.balance_table()), np.array(fit.weights)
    assert all((table[name] == original[name]).all() for name in original)
    if as_dict:
        table["y"][:] = table["age"][:] = 0
    else:
        table.loc[:, ["y", "age"]] = 0.0
    weights = fit.weights
    weights *= 0
    assert (estimate(fit), str(fit.balance_table())) == before[:2]
    assert_same(fit.weights, before[2], 0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.solution = None


def test_unused_columns_may_hold_anything(data, plain):
    assert_same(weights_of(data.assign(notes=[{"a": 1}] * len(data), gap=np.nan)), plain)


def test_a_dict_needs_no_table_library():
    script = (
        "import sys, torchcfd; fit = torchcfd.balance({'z': [0, 1] * 20, 'x': range(40)}, 'z', 'x');"
        "str(fit), str(fit.balance_table()), fit.effect(range(40, 0, -1), inference=None);"
        "print(*{'pandas', 'polars', 'narwhals', 'matplotlib', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == ("", "")
