import pickle

import numpy as np
import pytest

import torchcfd

RANDOM = np.random.default_rng(0)
X, LUCK, NOISE = RANDOM.normal(size=(3, 300))
DOSE = X + LUCK
HALF = np.arange(300) % 2


def curve(dose, y, covariates="x", **options):
    data = {"x": X, "dose": dose, "y": y, "half": HALF}
    return torchcfd.estimate(data, "dose", "y", covariates, continuous=True, **options)


def assert_near(slope, truth, longest):
    assert np.all(np.abs(slope.estimate - truth) < 3 * slope.std_error) and np.all(slope.std_error < longest)


def test_it_is_the_mean_derivative_at_the_rows_own_doses():
    """The curve itself is flat, since x has a mean of zero. A row's slope is x times its dose."""
    result = curve(DOSE, 2 * X + X * DOSE**2 / 2 + NOISE / 5, fixed_target=True)
    assert_near(result.slope, np.mean(X * DOSE), 0.06)
    assert "derivative" in str(result.slope) and "Average slope: one more unit of dose" in str(result)
    assert repr(pickle.loads(pickle.dumps(result)).slope) == repr(result.slope)
    assert torchcfd.pool([result] * 2).slope.estimate == pytest.approx(result.slope.estimate)


def test_a_line_has_the_error_of_least_squares():
    y = 3 * X + 2 * DOSE + NOISE
    design = np.c_[DOSE, X, np.ones(300)]
    expected = np.linalg.lstsq(design, y, rcond=None)[0][0]
    error = np.linalg.inv(design.T @ design)[0, 0] ** 0.5
    fit = torchcfd.balance({"x": X, "dose": DOSE}, "dose", "x", continuous=True)
    for slope in (curve(DOSE, y).slope, fit.dose_response(y).slope):
        assert slope.estimate == pytest.approx(expected, abs=error / 2)
        assert slope.std_error == pytest.approx(error, rel=0.25)


def test_by_subgroup():
    result = curve(DOSE, X + (1 + 2 * HALF) * DOSE + NOISE / 2, by="half", cluster=np.arange(300) // 3)
    assert_near(result.slope, [1, 3], 0.1)
    assert result.slope.heterogeneity.p_value < 1e-6 and result.slope.levels == (0, 1)
    assert result.overall.slope.estimate == pytest.approx(result.slope.estimate.mean())


def test_few_values_take_a_difference():
    dose = np.array([0.0, 5, 10, 20])[np.digitize(DOSE, [-1, 0, 1])]
    slope = curve(dose, X + dose**2 / 20 + NOISE / 5, fixed_target=True).slope
    steps = {0: 5 / 20, 5: 15 / 20, 10: 30 / 20, 20: 30 / 20}
    assert_near(slope, np.mean([steps[each] for each in dose]), 0.02)
    assert "few values" in str(slope)


def test_a_heap_takes_a_difference_across_any_gap():
    dose = np.where(DOSE < 0, 0, 10 + 3 * DOSE)
    slope = curve(dose, X + dose / 2 + NOISE / 5).slope
    assert_near(slope, 0.5, 0.05)
    assert "heap at 0" in str(slope)


def test_weights_missing_outcomes_and_other_units():
    y = np.where(np.arange(300) % 5 > 0, X + (1 + 2 * HALF) * DOSE + NOISE / 2, np.nan)
    slope = curve(1e3 * DOSE, y, ["x", "half"], sample_weight=1 + 2 * HALF, missing_outcome="weight").slope
    assert_near(slope, 2.5e-3, 2e-4)


def test_no_events_leave_an_interval_of_some_width(few_steps):
    with pytest.warns(torchcfd.BalanceWarning, match="few events"):
        slope = curve(DOSE, 0 * X).slope
    assert slope.interval[0] < -1e-3 and slope.interval[1] > 1e-3 and slope.doubts


def test_a_target_has_no_slope(few_steps):
    result = curve(DOSE, DOSE + NOISE, target={"x": X[:100]})
    assert not hasattr(result, "slope")
    with pytest.raises(ValueError, match="whose rows have no doses"):
        _ = result.slope
