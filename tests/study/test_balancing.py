"""The options of `balance`, and its errors."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

from tests.cases.basic import COVARIATES, assert_feasible, fit_of, prose, weights_of
from torchcfd import BalanceWarning, ConvergenceWarning, kernels
from torchcfd.study import balance


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda d: fit_of(d, ["age", "incme"]),
            ValueError,
            "covariate 'incme' is not.*Did you mean 'income'",
        ),
        (lambda d: fit_of(d, treatment="Treated"), ValueError, "Did you mean 'treated'"),
        (lambda d: fit_of(d.rename(columns={"age": " age"})), ValueError, "Did you mean ' age'"),
        (lambda d: fit_of(d, ["age", "treated"]), ValueError, "treatment 'treated' is among the covariates"),
        (lambda d: fit_of(d, ["age", "age"]), ValueError, "'age' twice"),
        (lambda d: fit_of(d, []), ValueError, "at least one column"),
        (lambda d: fit_of(d, "age + income + married"), ValueError, "not a formula"),
        (lambda d: balance(d, "treated ~ age"), ValueError, "not a formula"),
        (lambda d: fit_of(d, d[COVARIATES]), TypeError, "names of columns, not their values"),
        (lambda d: fit_of(d, treatment=d.treated), TypeError, "must be the name of a column"),
        (lambda d: fit_of(d, treatment=None), ValueError, "treatment="),
        (lambda d: fit_of(d.set_index("treated")), ValueError, "reset_index"),
        (lambda d: fit_of(pd.concat([d, d.age], axis=1)), ValueError, "2 columns named 'age'"),
        (lambda d: fit_of(d.iloc[:0]), ValueError, "0 rows"),
        (lambda d: fit_of(pd.DataFrame({"treated;age": ["1;2"]})), ValueError, "right separator"),
        (
            lambda d: fit_of({"treated": [0, 1, 1], "age": [1, 2]}, "age"),
            ValueError,
            "3 rows and 'age' has 2",
        ),
        (lambda d: fit_of(pd.DataFrame({"Report": [1], "Unnamed: 1": [2]})), ValueError, "above its header"),
        (lambda d: fit_of(d, [pl.col("age")]), TypeError, "not expressions"),
        (lambda d: fit_of(d, "age", target={"age": 40.0}), ValueError, "'age' holds one float"),
        (lambda d: fit_of("study.csv"), TypeError, "Read the file with pandas"),
        (lambda d: fit_of(d.to_numpy()), TypeError, "got ndarray"),
        (lambda d: fit_of(d, scale="standardise"), ValueError, "Did you mean 'standardize'"),
        (lambda d: fit_of(d, missing="drop"), ValueError, "missing must be one of"),
        (lambda d: fit_of(d, estimand="ATM"), ValueError, "estimand must be one of"),
        (lambda d: fit_of(d, method="energy"), ValueError, "method='cfd', kernel='energy'"),
        (lambda d: fit_of(d, method="ebal"), ValueError, "method='entropy'"),
        (lambda d: fit_of(d, kernel="gausian"), ValueError, "gaussian"),
        (lambda d: fit_of(d, max_weight=0.9), ValueError, "max_weight"),
        (lambda d: fit_of(d, method="ipw", max_weight=5), ValueError, "max_weight=5 applies only"),
        (lambda d: fit_of(d, normalized=False), ValueError, "only to method='ipw'"),
        (lambda d: fit_of(d, tune_objective="transfer"), ValueError, "need tune_on="),
    ],
)
def test_mistakes_are_named(data, call, error, message):
    with pytest.raises(error, match=message):
        call(data)


def test_max_weight(data, plain):
    capped = weights_of(data, max_weight=2)
    assert plain.max() > 2.5 and capped.max() == approx(2)
    assert_feasible(capped, data.treated)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_many_weights_at_zero(data):
    weights = weights_of(data, ["age"], kernel="gaussian", ridge=1e-6, estimand="att")
    assert (weights == 0).sum() > 10
    assert_feasible(weights, data.treated)


def test_iteration_limit(data):
    with pytest.warns(ConvergenceWarning, match="residual"):
        fit = fit_of(data, solver="matrix_free", max_iter=1, tol=1e-12)
    assert not fit.solution.converged and "DID NOT CONVERGE" in prose(fit)
    assert_feasible(fit.weights, data.treated)


@pytest.mark.parametrize("bandwidth", [1e-9, 1e12])
def test_flat_kernel(data, bandwidth):
    with pytest.warns(BalanceWarning, match="bandwidth"):
        assert_feasible(weights_of(data, kernel=kernels.Gaussian(bandwidth)), data.treated)


def test_dense_solver_refuses_a_huge_table():
    rows = np.arange(100_000)
    with pytest.raises((ValueError, MemoryError), match=r"\d GB"):
        balance({"z": rows % 2, "x": rows}, "z", "x", solver="active_set")
