"""Coverage with two-way clusters, with rare events along a curve, and with an instrument for an amount.

    python -m benchmarks.coverage hard-cases [--runs 100] [--designs firm-policy] [--methods subsampling]

For a curve it is that of the band. Finished runs are kept, so a second call resumes.
"""

import functools
import itertools
import warnings

import numpy as np
from scipy.special import expit

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table

METHODS = ["estimate", "influence", "subsampling"]

# Each design returns a table, the options that say what is asked, those of the interval, and the truth.


def panel(random, firms, years, by_firm=False, by_year=1.0):
    """Firms and years each move the covariates, the treatment, the outcome and the effect."""
    firm, year = np.indices((firms, years)).reshape(2, -1)
    of_firm = random.normal(size=(4, firms))[:, firm]
    of_year = by_year * random.normal(size=(4, years))[:, year]
    x = np.c_[of_firm[0], of_year[0], random.normal(size=len(firm))]
    if by_firm:
        t = of_firm[1] + 0.5 * x[:, 0] > 0
    else:
        t = of_firm[1] + of_year[1] + 0.4 * x.sum(1) + random.logistic(size=len(firm)) > 0
    effect = 1 + 0.4 * (of_firm[2] + of_year[2])
    y = 0.5 * x.sum(1) + effect * t + 0.7 * (of_firm[3] + of_year[3]) + random.normal(size=len(firm))
    return {"x": x, "t": t, "y": y, "firm": firm, "year": year}, {}, {"cluster": ["firm", "year"]}, 1.0


def rare_events(random, rows, slope):
    """The risk is about 2% at a dose of zero."""
    x = random.normal(size=rows)
    dose = 0.5 * x + random.normal(size=rows)
    y = random.random(rows) < expit(-3.9 + slope * (dose + x))
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)

    def truth(doses):
        return expit(-3.9 + slope * (doses[:, None] + nodes)) @ weights / weights.sum()

    return {"x": x, "t": dose, "y": y}, {"continuous": True}, {}, truth


def years_of_schooling(random):
    x, ability = random.normal(size=(2, 600))
    near = x + random.logistic(size=600) > 0
    years = np.round(12 + 1.5 * near + x + 2 * ability + random.normal(size=600))
    wage = 0.1 * years + 0.2 * x**2 + 0.2 * ability + 0.2 * random.normal(size=600)
    return {"x": x, "t": years, "y": wage, "near": near}, {"instrument": "near"}, {}, 0.1


DESIGNS = {
    "firms-and-years": functools.partial(panel, firms=30, years=30),
    "few-years": functools.partial(panel, firms=60, years=10),
    "firm-policy": functools.partial(panel, firms=40, years=15, by_firm=True),
    "rare-flat": functools.partial(rare_events, rows=400, slope=0.0),
    "rare-rising": functools.partial(rare_events, rows=900, slope=0.3),
    "years": years_of_schooling,
}


def measure(name, method, run):
    table, question, options, truth = DESIGNS[name](np.random.default_rng([list(DESIGNS).index(name), run]))
    if method == "estimate":
        result = torchcfd.estimate(table, "t", "y", "x", **question, **options)
    elif "continuous" in question:
        result = torchcfd.balance(table, "t", "x", **question).dose_response("y")
    else:
        fit = torchcfd.balance(table, "t", "x", **question)
        result = fit.effect("y", method, draws=100, seed=0, **options)
    truth = truth(result.doses) if callable(truth) else truth
    lower, upper = result.band
    return {
        "covered": bool(np.all((lower <= truth) & (truth <= upper))),
        "length": float(np.mean(upper - lower)),
        "squared_error": float(np.mean(np.square(result.estimate - truth))),
    }


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS[:1])
    parser.add_argument("--runs", type=int, default=100)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    records = Records(RESULTS / "hard_cases.jsonl")
    lines = []
    for name, method in itertools.product(options.designs, options.methods):
        runs = records.runs((name, method), options.runs, measure)
        length = runs["length"].mean() / (3.92 * runs["squared_error"].mean() ** 0.5)
        coverage = mean_and_error(100 * runs["covered"])
        lines.append({"design": name, "method": method, "coverage, %": coverage, "length": f"{length:.2f}"})
    print_table(lines)
