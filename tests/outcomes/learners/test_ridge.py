"""The penalised models, against scikit-learn's and statsmodels'."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from sklearn.linear_model import Ridge

from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import Coefficients, SparseColumns, left_out, regress
from torchcfd.outcomes.learners.task import Task

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(400, 3))
PREDICTOR = X @ [0.6, -0.4, 0.2]
WEIGHTS = RANDOM.uniform(0.5, 1.5, 400)
CASES = {
    "logit": (RANDOM.logistic(size=400) < PREDICTOR, Likelihood.bernoulli, sm.families.Binomial()),
    "poisson": (RANDOM.poisson(np.exp(PREDICTOR)), lambda y: Likelihood.tweedie(y, 1), sm.families.Poisson()),
    "gamma": (
        RANDOM.gamma(2, np.exp(PREDICTOR)),
        lambda y: Likelihood.tweedie(y, 2),
        sm.families.Gamma(sm.families.links.Log()),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_with_no_penalty_it_is_the_glm(name):
    y, likelihood_of, family = CASES[name]
    likelihood = likelihood_of(y.astype(float))
    y = likelihood.standardised(y)
    found = regress(Task(X, y, WEIGHTS, likelihood, treatments=3))
    expected = sm.GLM(y, sm.add_constant(X), family, var_weights=WEIGHTS).fit(
        scale=1.0 if name == "logit" else "X2"
    )
    np.testing.assert_allclose(found.values, expected.params, atol=2e-3)
    np.testing.assert_allclose(found.std_errors, expected.bse, rtol=0.02)


def test_a_factors_levels_are_shrunk_as_a_mixed_model_shrinks_them():
    random = np.random.default_rng(1)
    level = random.integers(60, size=400)
    y = PREDICTOR + 0.7 * random.normal(size=60)[level] + random.normal(size=400)
    indicators = SparseColumns(sparse.csr_matrix(np.eye(60)[level]), np.zeros(60, int))
    found = regress(Task(X, y, None, Likelihood("identity", 0, 1), treatments=3), indicators)
    mixed = sm.MixedLM(y, sm.add_constant(X), level).fit()
    assert found.penalties[-1] == pytest.approx(mixed.scale / mixed.cov_re[0, 0], rel=0.05)
    np.testing.assert_allclose(found.values[4:], np.ravel([*mixed.random_effects.values()]), atol=0.02)


def test_rows_are_left_out_as_by_refitting():
    y = PREDICTOR + np.random.default_rng(2).normal(size=400)
    task = Task(X, y, None, Likelihood("identity", 0, 1))
    found = regress(task, start=Coefficients(np.zeros(4), np.array([0, 30.0, 30, 30]), np.zeros(4)))
    refitted = [Ridge(30).fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(10)]
    np.testing.assert_allclose(left_out(task, found)[:10], refitted, rtol=1e-6)
