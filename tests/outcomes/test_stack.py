import numpy as np
import pytest
from scipy.optimize import minimize
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import torchcfd
from tests.release.grid import table
from torchcfd.outcomes.stack import least_squares_shares


@pytest.mark.parametrize("seed", range(5))
def test_the_shares_are_those_of_a_general_solver(seed):
    random = np.random.default_rng(seed)
    residuals = random.normal(size=(50, 1)) * random.uniform(0.5, 3, 4) + random.normal(size=(50, 4))
    best = minimize(
        lambda shares: np.square(residuals @ shares).mean(),
        np.full(4, 0.25),
        bounds=[(0, 1)] * 4,
        constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1},
        tol=1e-14,
    )
    for unit in (1e-150, 1, 1e150):
        np.testing.assert_allclose(least_squares_shares(unit * residuals), best.x, atol=1e-5)


def test_models_that_all_fit_perfectly_still_get_shares():
    assert least_squares_shares(np.zeros((10, 3))).sum() == pytest.approx(1)


def test_the_model_that_is_right_takes_the_whole_share():
    data = table(120)
    data["y"] = data["age"] + data["took"] * (1 + data["income"])
    models = [DummyRegressor(), LinearRegression(), "process"]
    effect = torchcfd.estimate(data, "took", "y", ["age", "income"], outcome_model=models)
    assert effect.outcome_model == "DummyRegressor + LinearRegression + Gaussian process"
    assert effect.estimate == pytest.approx(1 + data["income"].mean(), abs=1e-8)
    np.testing.assert_allclose(effect.individual().estimate, 1 + data["income"], atol=1e-7)
    augmented = torchcfd.balance(data, "took", ["age", "income"]).effect("y", None, outcome_model=models)
    assert augmented.estimate == pytest.approx(effect.estimate, abs=1e-8)
