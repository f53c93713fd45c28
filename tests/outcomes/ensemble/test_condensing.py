"""Large factors and sparse columns."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torchcfd
from torchcfd import estimate

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


def schools(rows, levels, seed=0):
    """The effect is one. A school's level confounds strongly."""
    random = np.random.default_rng(seed)
    school = random.integers(levels, size=rows)
    level = random.normal(size=levels)[school]
    age = random.normal(size=rows)
    z = (random.logistic(size=rows) < level) * 1
    y = 2 * level + age + z + random.normal(size=rows)
    return pd.DataFrame({"school": [f"s{code}x" for code in school], "age": age, "z": z, "y": y})


def within_estimate(data):
    """Least squares with a fixed effect for each school."""
    inside = data[["z", "age", "y"]] - data.groupby("school")[["z", "age", "y"]].transform("mean")
    return np.linalg.lstsq(inside[["z", "age"]], inside["y"], rcond=None)[0][0]


@pytest.fixture(scope="module")
def small():
    data = schools(900, 100)
    return data, estimate(data, "z", "y", ["school", "age"])


def test_shrunken_levels_confound_no_more_than_fixed_effects(small):
    data, effect = small
    assert abs(effect.estimate - within_estimate(data)) < effect.std_error < 0.15
    assert list(effect.importance) == ["school", "age"] and sum(effect.importance.values()) == pytest.approx(
        1
    )


def test_new_rows_are_condensed_as_the_fitted_ones(small):
    data, effect = small
    expected = effect.individual().estimate[:50]
    np.testing.assert_allclose(effect.individual(data[:50]).estimate, expected, rtol=1e-6)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(effect)).individual(data[:50]).estimate, expected)
    with pytest.raises(ValueError, match="levels that the fitted rows lack"):
        effect.individual(data[:5].assign(school="new"))


def test_the_factor_is_a_benchmark_and_the_fit_still_works(small):
    _, effect = small
    benchmarks = effect.sensitivity(benchmarks=["school", "age"]).benchmarks
    assert benchmarks["school"].treatment_share > 5 * benchmarks["age"].treatment_share
    assert abs(effect.fit.effect("y", "influence").estimate - 1) < 0.5 and "101 columns" in str(effect.fit)


def test_the_balance_table_of_a_large_factor_is_that_of_its_indicators():
    data = schools(300, 20)
    data.loc[:9, "school"] = None
    dummies = pd.get_dummies(data.school, dtype=float).where(data.school.notna())
    fit = torchcfd.balance(data.join(dummies), "z", ["school", "age"], missing="indicator")
    table = fit.balance_table(extra=list(dummies), binary="standardize").to_frame().set_index("covariate")
    pd.testing.assert_frame_equal(
        table.loc[[f"school={name}" for name in dummies]].set_axis(dummies.columns),
        table.loc[dummies.columns].set_axis(dummies.columns),
    )


@pytest.mark.slow
def test_thousands_of_levels_are_never_spread_into_dense_columns():
    data = schools(13_000, 2000)
    estimate(data[:1100], "z", "y", "age")  # so that no import counts
    tracemalloc.start()
    try:
        effect = estimate(data, "z", "y", ["school", "age"])
        assert "school=" in str(effect)
        assert tracemalloc.get_traced_memory()[1] < 60e6  # the indicators would take 208 MB
    finally:
        tracemalloc.stop()
    assert abs(effect.estimate - within_estimate(data)) < 1.5 * effect.std_error < 0.1
    with pytest.raises(ValueError, match="indicators would take"):
        estimate(data, "z", "y", ["school", "age"], outcome_model="process")


def test_sparse_codes_alone_are_condensed_and_each_stays_a_benchmark():
    random = np.random.default_rng(0)
    codes = random.random((1500, 80)) < 0.05
    burden = codes @ np.r_[3, random.normal(0, 0.5, 79)]
    z = random.logistic(size=1500) < burden - 0.5
    effect = estimate({"codes": codes, "z": z, "y": burden + random.normal(size=1500)}, "z", "y", "codes")
    assert effect.interval[0] < 0 < effect.interval[1] and effect.std_error < 0.1
    assert len(effect.importance) == 80 and next(iter(effect.importance)) == "codes[0]"
    assert effect.sensitivity(benchmarks="codes[0]").benchmarks["codes[0]"].outcome_share > 0.15
