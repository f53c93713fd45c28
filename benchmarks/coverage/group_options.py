"""Designs for the further options of groups. Each returns a result, and the truth in the same shape."""

import functools

import numpy as np
from scipy.special import expit
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import torchcfd

ROWS = 400


def _base(x):
    return x[:, 0] - 0.5 * x[:, 1] + 0.8 * x[:, 2] ** 2 + np.sin(2 * x[:, 3])


def _assigned(random, x):
    return random.random(len(x)) < expit(0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.8 * np.abs(x[:, 2]) - 0.64)


def _table(random):
    """The effect is 1. The square of a column confounds it, so a linear model is wrong."""
    x = random.standard_normal((ROWS, 4))
    z = _assigned(random, x)
    return {"x": x, "z": z, "y": _base(x) + z * (1 + 0.5 * x[:, 0]) + random.standard_normal(ROWS)}


def _with_model(random, model):
    return torchcfd.estimate(_table(random), "z", "y", "x", outcome_model=model), 1.0


def linear_model(random, method):
    return _with_model(random, LinearRegression())


def forest(random, method):
    return _with_model(random, RandomForestRegressor(20, min_samples_leaf=3))


def stack(random, method):
    return _with_model(random, ["process", LinearRegression(), RandomForestRegressor(10, min_samples_leaf=3)])


def moments(random, method):
    return torchcfd.estimate(_table(random), "z", "y", "x", moments=1), 1.0


def trial(random, method):
    """A hundred rows, a third of them treated, with skewed noise that is larger among those."""
    z = random.permutation(100) < 33
    y = z + (1 + z) * (random.gamma(4, 0.5, 100) - 2)
    return torchcfd.estimate({"z": z, "y": y}, "z", "y", []), 1.0


def band(random, method):
    """Six estimates at once: two correlated outcomes in three levels."""
    table = _table(random)
    table["site"] = random.integers(3, size=ROWS)
    table["other"] = table["y"] + table["z"] * table["site"] + random.standard_normal(ROWS)
    truth = np.array([[1, 1 + site] for site in range(3)])
    return _effect(table, method, "z", ["y", "other"], by="site"), truth


def _effect(table, method, treatment, outcome, instrument=None, **question):
    if method == "estimate":
        return torchcfd.estimate(table, treatment, outcome, "x", instrument, **question)
    fit = torchcfd.balance(table, treatment, "x", instrument)
    return fit.effect(outcome, method, draws=100, seed=0, **question)


def _people(random, rows):
    """Half comply. The always-takers have a higher risk, and the never-takers a lower one."""
    x = random.standard_normal((rows, 4))
    frailty = random.standard_normal(rows)
    willingness = 0.4 * x[:, 0] + frailty
    always = willingness > 1.1
    complies = ~always & (willingness > -0.4)
    risks = expit(0.5 * _base(x) + 0.5 * frailty - 1.2 + 0.8 * np.arange(2)[:, None])
    return x, always, complies, risks


@functools.cache
def _complier_risks():
    _, _, complies, risks = _people(np.random.default_rng(0), 2_000_000)
    return risks[:, complies].mean(1)


def _complier_effect(random, method, measure):
    x, always, complies, risks = _people(random, 1000)
    offered = _assigned(random, x)
    took = always | (complies & offered)
    table = {
        "x": x,
        "offered": offered,
        "took": took,
        "y": random.random(1000) < np.where(took, *risks[::-1]),
    }
    return _effect(table, method, "took", "y", "offered", measure=measure)


def complier_ratio(random, method):
    untreated, treated = _complier_risks()
    return _complier_effect(random, method, "ratio"), treated / untreated


def complier_odds_ratio(random, method):
    untreated, treated = _complier_risks() / (1 - _complier_risks())
    return _complier_effect(random, method, "odds_ratio"), treated / untreated
