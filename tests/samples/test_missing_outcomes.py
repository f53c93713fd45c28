import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from tests.cases.applied import COVARIATES, table, weighted_means
from tests.reference import reference_weights, relative_error
from torchcfd import balance, estimate

DATA = table()
OBSERVED = DATA.incomplete.notna()


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_observed_rows_are_weighted_toward_all(estimand):
    fit = balance(DATA, "z", COVARIATES, observed="incomplete", estimand=estimand)
    x = DATA[COVARIATES] / DATA[COVARIATES].std()
    target = x if estimand == "ate" else x[DATA.z == 1]
    expected = reference_weights(x[OBSERVED], DATA.z[OBSERVED], target=target, three_way=estimand == "ate")[0]
    assert (
        relative_error(fit.weights[OBSERVED].to_numpy(), expected) < 1e-5 and not fit.weights[~OBSERVED].any()
    )
    assert fit.effect("incomplete", None).estimate == pytest.approx(
        np.diff(weighted_means(DATA, fit.weights, "incomplete"))[0]
    )


def test_a_flag_serves_and_all_true_changes_nothing():
    by_gaps, by_flag, everyone, plain = (
        balance(DATA.assign(seen=OBSERVED), "z", COVARIATES, observed=each).weights
        for each in ("incomplete", "seen", "y", None)
    )
    assert by_gaps.equals(by_flag) and everyone.equals(plain)


@pytest.mark.parametrize("inference", ["subsampling", "influence", "bootstrap"])
def test_what_the_rows_without_an_outcome_hold_is_never_read(inference):
    fit = balance(DATA, "z", COVARIATES, observed="incomplete")
    effect, other = (
        fit.effect(each, inference, draws=20, seed=0) for each in ("incomplete", DATA.incomplete.fillna(1e9))
    )
    assert effect.interval == other.interval and effect.lost == (~OBSERVED).sum()
    for printed in (fit, effect):
        assert f"missing in {effect.lost} of 240 rows" in str(printed) and "at random" in " ".join(
            str(printed).split()
        )


def test_models_carry_the_effect_to_the_rows_without_an_outcome():
    data = DATA.assign(incomplete=(DATA.income + DATA.z * (1 + 3 * DATA.age)).where(OBSERVED))
    truth = 1 + 3 * data.age.mean()
    assert abs(3 * data.age[OBSERVED].mean() + 1 - truth) > 0.5
    fit = balance(data, "z", COVARIATES, observed="incomplete")
    assert fit.effect("incomplete", "influence", outcome_model=LinearRegression()).estimate == pytest.approx(
        truth
    )
    effect = estimate(data, "z", "incomplete", COVARIATES, missing_outcome="weight")
    assert effect.estimate == pytest.approx(truth, abs=0.02) and "missing at" in " ".join(str(effect).split())
    assert effect.std_error == pytest.approx(3 * data.age.std() / 240**0.5, rel=0.05)
    np.testing.assert_allclose(effect.individual().estimate, 1 + 3 * data.age, atol=0.2)


def test_a_survey_needs_no_treatment():
    data = DATA.assign(incomplete=DATA.age.where(OBSERVED))
    effect = estimate(data, outcome="incomplete", covariates=data.columns[:2], missing_outcome="weight")
    assert effect.estimand == "Mean" and effect.estimate == pytest.approx(data.age.mean(), abs=0.01)
    assert "toward all rows" in str(
        balance(data, covariates="age", observed="incomplete")
    ) and "over all rows" in str(effect)


def test_errors():
    with pytest.raises(ValueError, match="missing_outcome='weight'"):
        estimate(DATA, "z", "incomplete", COVARIATES)
    with pytest.raises(ValueError, match="missing values"):
        balance(DATA, "z", COVARIATES, observed=DATA.age > -1).effect("incomplete")
    with pytest.raises(ValueError, match="no row with an outcome of z = 1"):
        estimate(DATA, "z", DATA.y.mask(DATA.z == 1), COVARIATES, missing_outcome="weight")
    with pytest.raises(ValueError, match="infinite"):
        estimate(DATA, "z", DATA.incomplete.mask(DATA.age < -1, np.inf), COVARIATES, missing_outcome="weight")
