import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy.interpolate import BSpline

import torchcfd
from tests.constrained import dose_matrix
from tests.data import read
from torchcfd import BalanceWarning, balance, estimate
from torchcfd.samples.spline import Spline

LALONDE = ["age", "educ", "married", "nodegree", "re74"]
pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")


def table(n=200, noise=0.3, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"age": random.normal(size=n), "site": random.choice(["north", "south"], n)})
    data["dose"] = 5 + 0.5 * data.age + 0.4 * (data.site == "north") + random.normal(size=n)
    return data.assign(y=np.sin(data.dose) + data.age + noise * random.normal(size=n))


@pytest.fixture(scope="module")
def fit():
    return balance(table(), "dose", ["age", "site"], continuous=True)


@pytest.fixture(scope="module")
def curve():
    return estimate(table(), "dose", "y", ["age", "site"], continuous=True)


@pytest.mark.parametrize(
    ("options", "size", "largest", "slope", "correlations"),
    [
        ({}, 286.85, 8.132, 0.4022, [0.0044, 0.0004, 0.0190, -0.0044, 0.0336]),
        ({"moments": 1}, 256.17, 9.649, 0.3909, 0),
        ({"moments": 1, "ridge": 1.9e-5}, 249.46, 9.787, 0.3982, 0),
    ],
)
def test_the_reference_values(options, size, largest, slope, correlations):
    data = read("lalonde.csv")
    balanced = balance(data, "re75", LALONDE, continuous=True, **options)
    assert balanced.effective_sample_size["sample"] == pytest.approx(size, abs=0.005)
    assert balanced.weights.max() == pytest.approx(largest, abs=5e-4)
    assert np.polyfit(data.re75, data.re78, 1, w=balanced.weights**0.5)[0] == pytest.approx(slope, abs=5e-5)
    figures = balanced.balance_table()
    np.testing.assert_allclose(
        figures["correlation_before"], [0.14, 0.0183, 0.3541, -0.0705, 0.552], atol=5e-5
    )
    np.testing.assert_allclose(figures["correlation_after"], correlations, atol=5e-5)


def test_the_distance_covariance_is_the_weighted_one(fit):
    data = table()
    masses = np.stack([np.ones(200), fit.weights]) / 200
    x = pd.get_dummies(data[["age", "site"]], dtype=float)
    matrix = dose_matrix(x / x.std(), data.dose / data.dose.std(), margins=False)
    np.testing.assert_allclose(fit.balance_table().distance_covariance, (masses @ matrix * masses).sum(1))
    assert "distance covariance" in str(fit) and "correlations exceed" in str(
        fit.balance_table(threshold=0.1)
    )


def test_the_units_of_the_dose_do_not_matter(fit):
    other = balance(
        table().assign(dose=lambda d: 1e6 - 1e3 * d.dose), "dose", ["age", "site"], continuous=True
    )
    np.testing.assert_allclose(other.weights, fit.weights, atol=1e-6)


def test_the_weighted_curve_is_a_least_squares_spline(fit):
    with pytest.warns(BalanceWarning, match="shift the curve"):  # there is little noise to hide it
        response = fit.dose_response("y")
    data = table()
    knots = Spline.of(table().dose.to_numpy()).knots
    basis = BSpline(np.r_[[knots[0]] * 3, knots[::4], [knots[-1]] * 3], np.eye(6), 3)
    roots = np.sqrt(fit.weights.to_numpy())
    slopes = np.linalg.lstsq(roots[:, None] * basis(data.dose), roots * data.y, rcond=None)[0]
    np.testing.assert_allclose(response.estimate, basis(response.doses) @ slopes, atol=1e-4)
    np.testing.assert_allclose(response.doses[[0, -1]], data.dose.quantile([0.025, 0.975]))
    assert np.all((response.band[0] < np.sin(response.doses)) & (np.sin(response.doses) < response.band[1]))


def test_estimate_finds_the_curve(curve):
    assert np.abs(curve.estimate - np.sin(curve.doses) - table().age.mean()).max() < 0.2
    assert np.all(
        np.diff([curve.band[0], curve.interval[0], curve.estimate, curve.interval[1], curve.band[1]], axis=0)
        > 0
    )
    assert list(curve.to_frame()) == [
        "outcome",
        "dose",
        "estimate",
        "std_error",
        "lower",
        "upper",
        "band_lower",
        "band_upper",
    ]
    assert "Doubts: none" in str(curve) and repr(pickle.loads(pickle.dumps(curve))) == repr(curve)


def test_a_heap_at_zero_may_jump():
    data = table(300).assign(dose=lambda d: d.dose * (d.age + np.sin(99 * d.y) > -0.5))
    data["y"] = data.age + 2 * (data.dose > 0) + np.cos(77 * data.y) / 5
    response = estimate(data, "dose", "y", "age", continuous=True, reference=0)
    assert (
        response.doses[0] == 0
        and response.doses[1] == data.dose[data.dose > 0].min()
        and response.std_error[0] == 0
    )
    assert np.abs(response.estimate[1:] - 2).max() < 0.2
    with pytest.warns(BalanceWarning) as caught:
        response.fit.dose_response("y", at=[0, 1, 5])
    assert "No row has a dose near 1.0," in str(caught[0].message)


@pytest.mark.parametrize("values", [3, 6])
def test_few_distinct_doses_events_and_a_constant(values):
    data = table(120).assign(dose=lambda d: pd.qcut(d.dose, values, labels=False), one=1.0)
    data["event"] = data.y > 0
    with pytest.warns(BalanceWarning, match="'one' is 1 in every row"):
        response = estimate(
            data, "dose", ["event", "one"], "age", continuous=True, sample_weight=np.arange(120) % 3
        )
    assert response.doses.tolist() == list(range(values)) and response.estimate.shape == (values, 2)
    assert np.all((response.band[0] >= 0) & (response.band[1] <= 1)) and np.allclose(
        response.estimate[:, 1], 1
    )


def test_copies_of_rows_in_clusters_add_nothing():
    data = table(60, noise=1).assign(person=range(60))
    once, often = (
        estimate(each, "dose", "y", "age", continuous=True, at=5, cluster="person")
        for each in (data, pd.concat([data] * 4))
    )
    assert often.std_error == pytest.approx(once.std_error, rel=0.3)


def test_plots(fit, curve):
    axes = Figure().subplots(4)
    assert curve.plot(axes[0]) is axes[0] and len(axes[0].figure.axes) == 5
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), curve.estimate)
    assert sum(bar.get_height() for bar in axes[0].figure.axes[4].patches) == 190
    assert "correlation" in fit.plot(ax=axes[1]).get_xlabel()
    before, after = (np.ptp(line.get_ydata()) for line in fit.plot(covariate="age", ax=axes[2]).lines)
    assert after < before / 5 and fit.plot("weights", ax=axes[3]).patches


def test_a_dose_that_the_covariates_nearly_fix_is_a_doubt():
    with pytest.warns(BalanceWarning, match="still has a correlation"):
        balance(table().assign(dose=lambda d: d.age + d.dose / 50), "dose", "age", continuous=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: balance(table(), "dose", "age"), "continuous=True"),
        (lambda fit: balance(table(), "site", "age", continuous=True), "must hold numbers"),
        (lambda fit: balance(table().assign(dose=[0, 1] * 100), "dose", "age", continuous=True), "no dose"),
        (lambda fit: balance(table(), "dose", "age", continuous=True, method="ipw"), "only to method='cfd'"),
        (
            lambda fit: balance(table(), "dose", "age", continuous=True, estimand="att"),
            "estimand= is not available",
        ),
        (
            lambda fit: balance(table(), "dose", "age", continuous=True, tune_on="y"),
            "tune_on= is not available",
        ),
        (lambda fit: estimate(table(), "site", "y", "age", at=1), "needs continuous=True"),
        (lambda fit: fit.effect("y"), "dose_response"),
        (lambda fit: fit.dose_response("y", at=[5, 20]), "20.0, outside the data's range"),
        (lambda fit: fit.dose_response("y", at=[np.nan]), "finite doses"),
        (lambda fit: fit.balance_table(denominator="pooled"), "applies to groups"),
        (lambda fit: balance(table(), "site", "age").dose_response("y"), "continuous=True"),
        (
            lambda fit: torchcfd.estimate_effect(
                *torch.ones(3, 9, 1), method=torchcfd.CFDWeights(continuous=True)
            ),
            "For a dose",
        ),
    ],
)
def test_errors(call, message, fit):
    with pytest.raises(ValueError, match=message):
        call(fit)
