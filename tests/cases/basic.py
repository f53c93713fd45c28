"""A small confounded study, and shorthands that the tests share."""

import numpy as np
import pandas as pd

from torchcfd.study import balance

COVARIATES = ["age", "income", "married"]
METHODS = ["cfd", "ipw", "cbps", "entropy"]


def make_table(rows=120, seed=0):
    """The treatment adds 2 to y."""
    random = np.random.default_rng(seed)
    age = random.normal(40, 10, rows).round()
    income = random.lognormal(10, 0.5, rows)
    married = random.integers(0, 2, rows)
    region = random.choice(["north", "south", "west"], rows)
    score = (age - 40) / 15 + 0.5 * married - 0.4
    treated = (score + random.logistic(size=rows) > 0).astype(int)
    return pd.DataFrame(
        {
            "treated": treated,
            "arm": np.array(["low", "mid", "high"])[np.digitize(score + random.logistic(size=rows), [-1, 1])],
            "age": age,
            "income": income,
            "married": married,
            "region": region,
            "s": random.uniform(0.5, 2, rows),
            "y": 2 * treated + age / 10 + married + random.normal(0, 0.3, rows),
        }
    )


def fit_of(data, covariates=COVARIATES, treatment="treated", **options):
    return balance(data, treatment, covariates, **options)


def weights_of(*arguments, **options):
    return np.asarray(fit_of(*arguments, **options).weights)


def estimate(fit, outcome="y", **options):
    return fit.effect(outcome, inference=None, **options).estimate


def assert_same(first, second, tolerance=1e-6):
    np.testing.assert_allclose(np.asarray(first, float), np.asarray(second, float), rtol=0, atol=tolerance)


def assert_feasible(weights, groups):
    weights = np.asarray(weights)
    groups = np.asarray(groups)
    assert np.isfinite(weights).all() and weights.min() >= 0
    for label in np.unique(groups):
        assert_same(weights[groups == label].mean(), 1, 1e-10)


def prose(report):
    """The printed form, without its line breaks."""
    return " ".join(str(report).split())
