"""`estimate` with an outcome model of the user's, whose residuals the process corrects."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from torchcfd import estimate

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


def table(rows=240):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.uniform(-2, 2, (rows, 2)), columns=["a", "b"])
    data["site"] = random.choice(["north", "south"], rows)
    data["t"] = data.a.abs() + random.logistic(size=rows) > 1
    data["noise"] = random.normal(size=rows) / 10
    return data


DATA = table()
COVARIATES = ["a", "b", "site"]


def test_the_process_is_the_default_under_all_its_names():
    data = DATA.assign(y=DATA.a + DATA.t + DATA.noise)
    default = estimate(data, "t", "y", "a")
    for name in ("auto", "process", ["process"], "kernel"):
        assert repr(estimate(data, "t", "y", "a", outcome_model=name)) == repr(default)


def test_a_learner_that_is_exactly_right_gives_the_exact_effect():
    data = DATA.assign(y=DATA.a - DATA.b + DATA.t * (1 + DATA.b))
    effect = estimate(data, "t", "y", COVARIATES, outcome_model=LinearRegression())
    assert effect.estimate == pytest.approx(1 + DATA.b.mean(), abs=1e-9)
    assert effect.std_error == pytest.approx(DATA.b.std(ddof=0) / 240**0.5, rel=1e-6)
    np.testing.assert_allclose(effect.individual().estimate, 1 + DATA.b, atol=1e-9)
    assert effect.outcome_model == "LinearRegression" and "LinearRegression" in str(effect)
    assert list(effect.importance)[-1] == "site" and effect.explained == pytest.approx(1)


@pytest.mark.parametrize("learner", [LinearRegression(), DummyRegressor()])
def test_a_learner_that_is_wrong_is_corrected(learner):
    data = DATA.assign(y=3 * DATA.a**2 + DATA.t + DATA.noise)
    assert data.groupby("t").y.mean().diff().iloc[1] > 2.5
    effect = estimate(data, "t", "y", COVARIATES, outcome_model=learner)
    assert effect.interval[0] < 1 < effect.interval[1] and effect.std_error < 0.1


def test_a_learner_that_picks_columns_by_name_predicts_new_rows_too():
    data = DATA.assign(y=DATA.a + DATA.t * (1 + 2 * (DATA.site == "north")))
    columns = make_column_transformer((OneHotEncoder(), ["site"]), ("passthrough", ["a"]))
    effect = estimate(data, "t", "y", COVARIATES, outcome_model=make_pipeline(columns, LinearRegression()))
    new_rows = {"site": ["south", "north"], "b": [0, 0], "a": [1, 1]}
    np.testing.assert_allclose(effect.individual(new_rows).estimate, [1, 3], atol=1e-6)
    np.testing.assert_allclose(effect.individual().estimate, 1 + 2 * (DATA.site == "north"), atol=1e-6)


def test_a_classifier_serves_an_instrument():
    random = np.random.default_rng(1)
    data = DATA.assign(took=DATA.t & (random.random(240) < 0.8))
    data["y"] = random.random(240) < 0.3 + 0.3 * data.took
    plain = estimate(data, "took", "y", COVARIATES, "t")
    effect = estimate(data, "took", "y", COVARIATES, "t", outcome_model=LogisticRegression())
    assert effect.estimate == pytest.approx(plain.estimate, abs=plain.std_error / 2)
    assert effect.std_error == pytest.approx(plain.std_error, rel=0.15)


def test_moments_bind_the_weights_of_estimate():
    data = DATA.assign(y=DATA.a + DATA.t + DATA.noise)
    held = estimate(data, "t", "y", COVARIATES, moments=2).fit.balance_table(powers=2)
    free = estimate(data, "t", "y", COVARIATES).fit.balance_table(powers=2)
    assert np.abs(held["difference_after"]).max() < 1e-7 < 1e-3 < np.abs(free["difference_after"]).max()


@pytest.mark.parametrize(
    ("model", "message"),
    [(None, "cannot be None"), ([], "empty list"), (["process", "forest"], "got 'forest'")],
)
def test_what_is_no_model_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        estimate(DATA, "t", "noise", "a", outcome_model=model)
