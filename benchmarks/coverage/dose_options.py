"""Designs in which a dose meets another option. Each returns a result, and the truth in the same shape."""

import functools

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

import torchcfd

ROWS = 500
_NOISE_OF_DOSE = 0.9


def _covariates(random, rows, shift=0.0):
    """Four normal columns, and a site that has two rows in five."""
    return random.standard_normal((rows, 4)) + shift * np.array([1, -1, 0, 1]), random.random(rows) < 0.4


@functools.cache
def _population(shift=0.0):
    return _covariates(np.random.default_rng(0), 200_000, shift)


def _expected_dose(x, site):
    return 0.5 * x[:, 0] - 0.3 * x[:, 1] + 0.3 * np.abs(x[:, 2]) + 0.4 * site - 0.4


def _mean(x, site, dose):
    base = x[:, 0] - 0.5 * x[:, 1] + 0.5 * x[:, 2] ** 2 + 0.5 * x[:, 3] + 0.5 * site
    return base + np.sin(dose) + dose * (0.3 + 0.2 * x[:, 0] + 0.5 * site)


def _positive_mean(x, site, dose):
    return np.exp(0.25 * _mean(x, site, dose))


def _risk(x, site, dose):
    return expit(0.5 * _mean(x, site, dose) - 1)


def _table(random, rows=ROWS):
    x, site = _covariates(random, rows)
    dose = _expected_dose(x, site) + _NOISE_OF_DOSE * random.standard_normal(rows)
    return {"x": x, "site": site, "dose": dose, "y": _mean(x, site, dose) + random.standard_normal(rows)}


def _true_curve(doses, mean=_mean, shift=0.0, in_site=None):
    x, site = _population(shift)
    rows = slice(None) if in_site is None else site == in_site
    x = x[rows][:50_000]
    site = site[rows][:50_000]
    return np.array([mean(x, site, dose).mean() for dose in doses])


def _curve(table, method, covariates=("x", "site"), design=None, **question):
    """`design` holds the options that `balance` takes."""
    design = design or {}
    if method == "weighted":
        fit = torchcfd.balance(table, "dose", covariates, continuous=True, **design)
        return fit.dose_response("y", **question)
    if design.pop("observed", None):
        design["missing_outcome"] = "weight"
    return torchcfd.estimate(table, "dose", "y", covariates, continuous=True, **design, **question)


def by(random, method):
    curve = _curve(_table(random), method, ["x"], by="site")
    return curve, np.stack([_true_curve(curve.doses, in_site=level) for level in curve.levels])


def target(random, method):
    """Three of the target's columns are shifted by 0.4 standard deviations."""
    x, site = _covariates(random, 300, shift=0.4)
    curve = _curve(_table(random), method, design={"target": {"x": x, "site": site}})
    return curve, _true_curve(curve.doses, shift=0.4)


def missing(random, method):
    """Three outcomes in ten are missing, and more at high doses and where the outcome is large."""
    table = _table(random)
    x = table["x"]
    is_missing = random.random(ROWS) < expit(-1 + 0.6 * x[:, 0] + 0.5 * x[:, 3] + 0.3 * table["dose"])
    table["y"] = np.where(is_missing, np.nan, table["y"])
    curve = _curve(table, method, design={"observed": "y"})
    return curve, _true_curve(curve.doses)


def ratio(random, method):
    """A positive outcome with gamma noise."""
    table = _table(random)
    table["y"] = _positive_mean(table["x"], table["site"], table["dose"]) * random.gamma(4, 1 / 4, ROWS)
    curve = _curve(table, method, measure="ratio", reference=0)
    return curve, _true_curve(curve.doses, _positive_mean) / _true_curve([0], _positive_mean)


def odds_ratio(random, method):
    table = _table(random)
    table["y"] = random.random(ROWS) < _risk(table["x"], table["site"], table["dose"])
    curve = _curve(table, method, measure="odds_ratio", reference=0, at=np.linspace(-1.5, 1.5, 12))
    risks = _true_curve([*curve.doses, 0], _risk)
    odds = risks / (1 - risks)
    return curve, odds[:-1] / odds[-1]


def pooled(random, method):
    """A fifth of a confounder's values are missing, and are imputed three times by a Bayesian regression."""
    table = _table(random, 300)
    x = table["x"]
    is_missing = random.random(300) < 0.2
    others = np.c_[np.ones(300), x[:, [0, 2, 3]], x[:, 2] ** 2, table["site"], table["dose"], table["y"]]
    known = others[~is_missing]
    slopes, (squares,) = np.linalg.lstsq(known, x[~is_missing, 1], rcond=None)[:2]
    curves = []
    for _ in range(3):
        variance = squares / random.chisquare(len(known) - len(slopes))
        drawn = random.multivariate_normal(slopes, variance * np.linalg.inv(known.T @ known))
        filled = x.copy()
        filled[is_missing, 1] = random.normal(others[is_missing] @ drawn, variance**0.5)
        curves.append(_curve(table | {"x": filled}, method))
    curve = torchcfd.pool(curves)
    return curve, _true_curve(curve.doses)


def sensitivity(random, method):
    """A hidden normal confounder. The interval is that of `sensitivity` at its true strength."""
    on_dose = 0.35
    on_outcome = 0.6
    doses = [-0.75, 0.75]
    table = _table(random)
    hidden = random.standard_normal(ROWS)
    table["dose"] = table["dose"] + on_dose * hidden
    noise = on_outcome * hidden + random.standard_normal(ROWS)
    table["y"] = _mean(table["x"], table["site"], table["dose"]) + noise

    # The Riesz representer's mean square is proportional to that of one over the dose's density.
    expected = _expected_dose(*_population())
    with_hidden = expected + on_dose * np.random.default_rng(1).standard_normal(len(expected))
    spread = np.hypot(_NOISE_OF_DOSE, on_dose)
    short = sum((1 / norm.pdf(dose, expected, spread)).mean() for dose in doses)
    long = sum((1 / norm.pdf(dose, with_hidden, _NOISE_OF_DOSE)).mean() for dose in doses)
    left = (on_outcome * _NOISE_OF_DOSE / spread) ** 2  # the dose itself reveals a part of the confounder
    bounds = _curve(table, method, at=doses).sensitivity(left / (1 + left), 1 - short / long, benchmarks=[])
    return bounds, np.diff(_true_curve(doses))[0]


def learner(random, method):
    """A linear model, which is wrong."""
    curve = _curve(_table(random), method, outcome_model=LinearRegression())
    return curve, _true_curve(curve.doses)


def moments(random, method):
    curve = _curve(_table(random), method, design={"moments": 1})
    return curve, _true_curve(curve.doses)


def trial(random, method):
    """The dose is assigned at random, and no covariate is given."""
    x, site = _covariates(random, ROWS)
    dose = random.uniform(-2, 2, ROWS)
    curve = _curve({"dose": dose, "y": _mean(x, site, dose) + random.standard_normal(ROWS)}, method, [])
    return curve, _true_curve(curve.doses)
