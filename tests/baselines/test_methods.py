"""IPW, CBPS and entropy balancing, against other solvers and their defining equations."""

import numpy as np
import pytest
import torch
from pytest import approx
from scipy import optimize
from sklearn.linear_model import LogisticRegression

from tests.cases.basic import (
    COVARIATES,
    METHODS,
    assert_feasible,
    assert_same,
    fit_of,
    make_table,
    weights_of,
)
from torchcfd import ConvergenceWarning
from torchcfd.baselines.methods import COMPARISONS


def standardized(data):
    x = data[COVARIATES]
    return ((x - x.mean()) / x.std()).to_numpy()


def unit_mean(values, groups):
    return values / groups.map({label: values[groups == label].mean() for label in set(groups)}).to_numpy()


@pytest.mark.parametrize(
    ("treatment", "estimand", "focal"),
    [
        ("treated", "ate", None),
        ("treated", "att", 1),
        ("treated", "atc", 0),
        ("arm", "ate", None),
        ("arm", "att", "mid"),
    ],
)
def test_ipw_against_scikit_learn(data, treatment, estimand, focal):
    x = standardized(data)
    groups = data[treatment]
    model = LogisticRegression(C=1e12, tol=1e-12, max_iter=1000).fit(x, groups, data.s)
    chances = model.predict_proba(x)
    classes = list(model.classes_)
    propensity = chances[np.arange(len(x)), [classes.index(label) for label in groups]]
    expected = data.s.to_numpy() * (1 if focal is None else chances[:, classes.index(focal)]) / propensity
    weights = weights_of(
        data, treatment=treatment, method="ipw", estimand=estimand, focal=focal, sample_weight="s"
    )
    assert_same(weights, unit_mean(expected, groups), 1e-5)


def test_horvitz_thompson(data):
    x = standardized(data)
    z = data.treated
    chance = LogisticRegression(C=1e12, tol=1e-12).fit(x, z).predict_proba(x)[:, 1]
    effect = fit_of(data, method="ipw", normalized=False).effect("y", inference=None)
    assert effect.estimate == approx((z * data.y / chance - (1 - z) * data.y / (1 - chance)).mean(), abs=1e-5)


def test_cbps_against_a_root_finder(data):
    design = np.c_[np.ones(len(data)), standardized(data)]
    z = data.treated.to_numpy()

    def inverse(beta):
        return 1 + np.exp((1 - 2 * z) * (design @ beta))

    root = optimize.root(lambda beta: ((2 * z - 1) * inverse(beta)) @ design, np.zeros(4), tol=1e-12)
    assert_same(weights_of(data, method="cbps"), unit_mean(inverse(root.x), data.treated))


def test_entropy_against_the_primal_problem(data):
    x = standardized(data)
    treated = data.treated == 1
    controls = np.c_[np.ones((~treated).sum()), x[~treated]]
    goal = np.r_[1, x[treated].mean(0)] * len(controls)
    primal = optimize.minimize(
        lambda w: (w @ np.log(w), np.log(w) + 1),
        np.ones(len(controls)),
        jac=True,
        bounds=[(1e-9, None)] * len(controls),
        constraints=optimize.LinearConstraint(controls.T, goal, goal),
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert_same(weights_of(data, method="entropy", estimand="att")[~treated], primal.x, 1e-5)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("method", ["cbps", "entropy"])
@pytest.mark.parametrize("options", [{}, {"estimand": "att", "focal": "mid"}, {"target": make_table(seed=1)}])
def test_means_are_matched_exactly(data, method, options):
    table = fit_of(data, [*COVARIATES, "region"], "arm", method=method, **options).balance_table()
    assert table["difference_before"].max() > 0.3 and table["difference_after"].max() < 1e-7


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("method", METHODS[1:])
def test_separated_groups_are_reported(data, method):
    data["age"] += 100 * data.treated
    with pytest.warns(ConvergenceWarning, match="method='cfd'"):
        fit = fit_of(data, method=method)
    assert not fit.solution.converged
    assert_feasible(fit.weights, data.treated)


@pytest.mark.parametrize("method", COMPARISONS)
def test_a_batch_is_its_problems_one_by_one(method):
    tables = [make_table(seed=seed) for seed in range(3)]
    x = torch.tensor(np.stack([standardized(table) for table in tables]))
    z = torch.tensor(np.stack([table.treated for table in tables]))
    assert_same(
        COMPARISONS[method]().solve(x, z).weights, [weights_of(table, method=method) for table in tables]
    )
