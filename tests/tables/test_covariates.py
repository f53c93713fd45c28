"""The forms that covariates take."""

import decimal
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.cases.basic import (
    COVARIATES,
    METHODS,
    assert_feasible,
    assert_same,
    fit_of,
    make_table,
    prose,
    weights_of,
)
from torchcfd import BalanceWarning, kernels
from torchcfd.nn import cfd_weights

SCALES = ["standardize", "minmax", "mahalanobis"]


def layer_weights(x, data, **options):
    return cfd_weights(torch.tensor(np.array(x, dtype=float)), torch.tensor(data.treated.tolist()), **options)


@pytest.mark.parametrize("scale", [*SCALES, None])
def test_scales_are_as_documented(data, scale):
    x = data[COVARIATES].assign(income=data.income / 1000)
    scaled = {
        "standardize": x / x.std(),
        "minmax": (x - x.min()) / (x.max() - x.min()),
        "mahalanobis": x @ np.linalg.cholesky(np.linalg.inv(x.cov())),
        None: x,
    }[scale]
    kernel = kernels.Gaussian(bandwidth=1.5)  # a fixed bandwidth sees the overall scale too
    weights = weights_of(x.assign(treated=data.treated), scale=scale, kernel=kernel)
    assert_same(weights, layer_weights(scaled, data, kernel=kernel))


@pytest.mark.parametrize(
    "convert",
    [
        lambda r: r.astype(object),
        lambda r: r.astype("string"),
        lambda r: r.astype("category"),
        lambda r: pd.Categorical(r, ["west", "unused", "north", "south"], ordered=True),
        lambda r: r.map({"north": 7, "south": 1, "west": 3}).astype("category"),
        lambda r: r.map({"north": 7, "south": "b", "west": 2.5}),
        lambda r: r.map(str.encode),
        lambda r: r.where(r.index % 2 == 0, " " + r + "\xa0"),
        lambda r: r.where(r.index % 2 == 0, "\x1b[1;31m" + r + "\x1b[0m\x00"),
        lambda r: r.replace("north", "NA"),
    ],
)
def test_one_indicator_for_each_level(data, convert):
    x = pd.get_dummies(data[["age", "region"]], dtype=float)
    weights = weights_of(data.assign(region=convert(data.region)), ["age", "region"])
    assert_same(weights, layer_weights(x / x.std(), data))


def test_numeric_codes_can_be_declared(data):
    coded = data.assign(region=data.region.map({"north": 7, "south": 1, "west": 3}))
    assert_same(
        weights_of(coded, ["age", "region"], categorical="region"), weights_of(data, ["age", "region"])
    )


@pytest.mark.parametrize(
    "dtype", [bool, "boolean", "bool[pyarrow]", "uint8", "Int64", "float32", "Sparse[int]"]
)
def test_a_boolean_is_one_column(data, plain, dtype):
    assert_same(weights_of(data.astype({"married": dtype})), plain)


@pytest.mark.parametrize(
    "convert",
    [
        lambda age: age.astype("int8"),
        lambda age: age.astype("float16"),
        lambda age: age.astype(">f8"),
        lambda age: age.astype("double[pyarrow]"),
        lambda age: age.astype(object),
        lambda age: age.map(decimal.Decimal),
        lambda age: pd.to_timedelta(age, "h"),
        lambda age: pd.to_datetime(age, unit="m").dt.time,
        lambda age: pd.to_datetime(age, unit="D").dt.to_period("D"),
        lambda age: pd.Timestamp("2020-03-01") + pd.to_timedelta(age, "D"),
        lambda age: (pd.Timestamp("2020-03-01", tz="UTC") + pd.to_timedelta(age, "D")).dt.tz_convert("CET"),
        lambda age: (pd.Timestamp("2020-03-01") + pd.to_timedelta(age, "D")).dt.date,
    ],
)
def test_kinds_of_number(data, plain, convert):
    assert_same(weights_of(data.assign(age=convert(data.age))), plain)


def test_binned_covariate(data):
    table = fit_of(data.assign(age=pd.cut(data.age, [0, 35, 45, 100])), "age").balance_table()
    assert list(table["covariate"]) == ["age=(0, 35]", "age=(35, 45]", "age=(45, 100]"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", SCALES)
def test_constant_columns_change_nothing(data, scale, method):
    rounded = np.where(data.index % 2, 0.1 + 0.2, 0.3)
    data = data.assign(year=1991, country="US", rounded=rounded)
    fit = fit_of(data, ["year", *COVARIATES, "country", "rounded"], scale=scale, method=method)
    assert_same(fit.weights, weights_of(data, scale=scale, method=method))
    assert "without influence: year, country, rounded." in prose(fit)


def test_bandwidths_count_constant_columns(data):
    weights = weights_of(
        data.assign(year=1), ["age", "year", "income"], kernel=kernels.Gaussian([1.0, 5.0, 2.0])
    )
    assert_same(weights, weights_of(data, ["age", "income"], kernel=kernels.Gaussian([1.0, 2.0])))


@pytest.mark.parametrize(
    "names", ["age", ("age",), {"age"}, pd.Index(["age"]), np.array(["age"]), {"age": 1}.keys()]
)
def test_a_single_covariate(data, names):
    assert_same(weights_of(data, names), layer_weights(data[["age"]], data))


@pytest.mark.parametrize("kernel", ["energy", "gaussian", "laplacian"])
def test_only_binary_covariates(data, kernel):
    fit = fit_of(data.assign(rare=data.index % 8 == 0), ["rare"], kernel=kernel)
    assert abs(fit.balance_table()["difference_after"][0]) < 1e-3
    assert_feasible(fit.weights, data.treated)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian"}, {"method": "ipw"}, {"method": "entropy"}])
@pytest.mark.parametrize("scale", [*SCALES, None])
def test_equal_rows_get_uniform_weights(data, scale, options):
    fit = fit_of(data.assign(age=30, region="x"), ["age", "region"], scale=scale, **options)
    assert_same(fit.weights, 1)
    assert "nan" not in prose(fit) + prose(fit.balance_table())


def test_duplicate_rows_get_equal_weights(data):
    resample = data.sample(300, replace=True, random_state=0)
    fit = fit_of(resample)
    assert fit.solution.converged
    assert fit.weights.groupby(level=0).agg(np.ptp).max() < 1e-7


@pytest.mark.parametrize("scale", SCALES)
def test_scales_far_apart_and_collinear_columns(data, scale):
    data["total"] = data.age + data.income / 1000
    names = [*COVARIATES, "total", "region"]
    stretched = data.assign(age=data.age * 1e-7, income=data.income * 1e7, total=data.total * 1e200)
    assert_same(weights_of(stretched, names, scale=scale), weights_of(data, names, scale=scale))


@pytest.mark.parametrize("options", [{"scale": "mahalanobis"}, *({"method": m} for m in METHODS[1:])])
def test_a_collinear_column_adds_nothing_after_whitening(data, options):
    data["total"] = data.age + data.income / 1000
    assert_same(weights_of(data, [*COVARIATES, "total"], **options), weights_of(data, **options))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_identifiers_are_refused_before_encoding(dtype):
    data = make_table(10_000)
    data["person"] = pd.Series([f"p-{i // 2 * 2 if i < 100 else i:x}-z" for i in data.index], dtype=dtype)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="'person' has 9,950 distinct values.*identifier"):
            fit_of(data, ["age", "person"])
        assert tracemalloc.get_traced_memory()[1] < 20e6  # the indicators would take 800 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "form", ["{:,.0f}", "{:.2f}", "${:,.2f}", "{:.0f} €", "{:.1f}%", "{:.3e}", "({:.0f})", "{:.0f} kg"]
)
def test_numbers_held_as_strings(data, form):
    with pytest.raises(ValueError, match="'income' holds numbers as strings"):
        fit_of(data.assign(income=data.income.map(form.format)))


@pytest.mark.parametrize("stray", [".", "n/a", "#N/A", "?"])
def test_numbers_with_a_stray_marker(data, stray):
    children = (data.index % 4).astype(object).where(data.index > 0, stray)
    with pytest.raises(ValueError, match="'children' holds numbers as strings.*and also"):
        fit_of(data.assign(children=children), ["children"])


def test_few_numbers_with_one_remark(data):
    children = (data.index % 4).astype(str).where(data.index > 0, "about 2")
    with pytest.warns(BalanceWarning, match="'children' holds numbers, but for 'about 2' in 1 row"):
        fit_of(data.assign(children=children), ["children"])


@pytest.mark.parametrize("code", [-99, 999, 9998, -999.9, -3.4e38])
def test_a_code_for_no_value(data, code):
    with pytest.warns(BalanceWarning, match="'age' is .* in 12 rows.*replace it with NaN"):
        fit_of(data.assign(age=data.age.mask(data.index % 10 == 0, code)))


@pytest.mark.filterwarnings("error")
def test_nines_among_their_like_are_numbers(data):
    data = data.assign(
        age=data.age - data.age.max() + 99, income=data.income * 1e40, married=99 * data.married
    )
    assert_feasible(weights_of(data), data.treated)


@pytest.mark.filterwarnings("error")
def test_text_that_only_resembles_numbers(data):
    data["children"] = np.array(["0", "1", "2", "3+"])[data.index % 4]
    data["zip"] = np.array(["02139", "10027", "94305"])[data.index % 3]
    assert len(fit_of(data, ["children", "zip"], categorical="zip").balance_table()) == 7


def test_dates_held_as_strings(data):
    with pytest.raises(ValueError, match="'born' holds dates as strings"):
        fit_of(data.assign(born=[f"1980-01-{1 + i % 9:02}" for i in data.index]), "born")


def test_levels_that_differ_in_case(data):
    with pytest.warns(BalanceWarning, match="'NORTH' and 'north'"):
        fit_of(data.assign(region=data.region.where(data.index > 30, data.region.str.upper())), "region")


@pytest.mark.parametrize("values", [lambda d: d.age * 1j, lambda d: [[1, 2], [3]] * (len(d) // 2)])
def test_values_that_are_no_numbers(data, values):
    with pytest.raises(TypeError, match="covariate 'age' holds values of type"):
        fit_of(data.assign(age=values))


GAPS = [
    (float, np.nan),
    (object, None),
    ("Float64", pd.NA),
    (object, pd.NA),
    (float, np.inf),
    (float, 8.99e307),
    (object, ""),
]


@pytest.mark.parametrize(("dtype", "gap"), GAPS)
def test_missing_numbers(data, dtype, gap):
    absent = data.index % 10 == 0
    filled = data.assign(age=data.age.mask(absent, data.age[~absent].median()), flag=absent)
    data["age"] = data.age.astype(dtype)
    data.loc[absent, "age"] = gap
    with pytest.raises(ValueError, match="'age' has 12 (missing|infinite) values.*missing='indicator'"):
        fit_of(data)
    fit = fit_of(data, missing="indicator")
    assert_same(fit.weights, weights_of(filled, [*COVARIATES, "flag"]))
    assert "flagged: age (12)" in prose(fit)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_missing_level_is_one_more_level(data, dtype, library):
    gaps = library(data.assign(region=data.region.astype(dtype).mask(data.index % 10 == 0)))
    with pytest.raises(ValueError, match="'region' has 12 missing values"):
        fit_of(gaps, ["age", "region"])
    expected = weights_of(
        data.assign(region=data.region.mask(data.index % 10 == 0, "other")), ["age", "region"]
    )
    assert_same(weights_of(gaps, ["age", "region"], missing="indicator"), expected)


def test_a_column_that_is_all_missing(data, plain):
    fit = fit_of(data.assign(empty=np.nan), [*COVARIATES, "empty"], missing="indicator")
    assert_same(fit.weights, plain)
    assert "without influence: empty" in prose(fit) and len(fit.balance_table()) == 5
