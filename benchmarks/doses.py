"""The dose-response curve's error and coverage, beside weights from a normal propensity density.

    python -m benchmarks.doses [--runs 100] [--rows 500] [--designs nie heap]

The designs follow the papers that they are named after; `heap` and `skewed` are ours. The peer gets a cubic
spline with knots at the terciles. Finished runs are kept, so a second call resumes.
"""

import argparse
import functools
import warnings

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import expit, ndtr

import torchcfd
from benchmarks.common.records import RESULTS, Records, print_table

# Each design returns covariates, doses, the mean outcome as a function of the dose, and noise, or None for
# events.


def hirano_imbens(random, n):
    x = random.exponential(size=(n, 2))
    rate = x.sum(1)
    return x, random.exponential(1 / rate), lambda a: a + rate * np.exp(-a * rate), 1


def kennedy(random, n):
    x = random.standard_normal((n, 4))
    share = expit(-0.8 + x @ [0.1, 0.1, -0.1, 0.2])
    base = 1 + x @ [0.2, 0.2, 0.3, -0.1]
    slope = 0.1 - 0.1 * x[:, 0] + 0.1 * x[:, 2]
    return x, 20 * random.beta(share, 1 - share), lambda a: expit(base + a * slope - (0.13 * a) ** 3), None


def colangelo_lee(random, n):
    """With 20 covariates in place of 100."""
    x = random.standard_normal((n, 21))
    x = (x[:, 1:] + x[:, :-1]) / 2**0.5
    index = x @ np.arange(1, 21) ** -2.0
    dose = ndtr(3 * index) + 0.75 * random.standard_normal(n)
    return x, dose, lambda a: 1.2 * a + 1.2 * index + a * a + a * x[:, 0], 1


def fong(random, n):
    x = 0.8**0.5 * random.standard_normal((n, 10)) + 0.2**0.5 * random.standard_normal((n, 1))
    bend = (x[:, 1] + 0.5) ** 2
    dose = bend + 0.4 * x[:, 2:5].sum(1) + 3 * random.standard_normal(n)
    return x, dose, lambda a: 2 * bend + a + 0.5 * x[:, 3:6].sum(1), 5


def wu(random, n):
    x = np.c_[random.standard_normal((n, 4)), random.integers(-2, 3, n), random.uniform(-3, 3, n)]
    dose = 9 * (-0.8 + x @ [0.1, 0.1, -0.1, 0.2, 0.1, 0.1]) + 17 + 5 * random.standard_normal(n)
    base = -10 - x @ [2, 2, 3, -1, 2, 2]
    slope = 0.1 * (1 - x[:, 0] + x[:, 3] + x[:, 4] + x[:, 2] ** 2)
    return x, dose, lambda a: base - a * slope + 0.13**2 * a**3, 10


def nie(random, n):
    x = random.random((n, 6))
    one, _, three, four, five, six = x.T
    logit = (10 * np.sin(x[:, :3].max(1)) + x[:, 2:5].max(1) ** 3) / (1 + (one + five) ** 2)
    logit += np.sin(three / 2) * (1 + np.exp(four - three / 2)) + three**2 + 2 * np.sin(four) + 2 * five - 6.5
    height = 4 * np.maximum(one, six) ** 3 / (1 + 2 * three**2) * np.sin(four)
    return (
        x,
        expit(logit + random.normal(0, 0.5, n)),
        lambda a: np.cos(2 * np.pi * (a - 0.5)) * (a * a + height),
        0.5,
    )


def heap(random, n):
    x = random.standard_normal((n, 5))
    takes = random.random(n) < expit(0.4 + 0.8 * x[:, 0] - 0.5 * x[:, 1])
    dose = takes * np.exp(0.3 * x[:, 0] + 0.3 * np.abs(x[:, 2]) + random.normal(0, 0.5, n))
    base = x[:, 0] - x[:, 1] + x[:, 2] ** 2
    return x, dose, lambda a: base + 0.5 * (a > 0) + np.log1p(a) * (1 + 0.5 * x[:, 3]), 1


def skewed(random, n):
    x = random.standard_normal((n, 6))
    dose = np.exp(0.5 * x[:, 0] + 0.4 * np.sin(2 * x[:, 1]) + 0.8 * random.standard_normal(n))
    base = 2 * x[:, 0] + np.sin(2 * x[:, 1]) + x[:, 2] * x[:, 3]
    return x, dose, lambda a: base + 2 * np.sqrt(a), 1


PUBLISHED = [hirano_imbens, kennedy, colangelo_lee, fong, wu, nie]
DESIGNS = {each.__name__: each for each in (*PUBLISHED, heap, skewed)}


@functools.cache
def population(design):
    return DESIGNS[design](np.random.default_rng(0), 200_000)[2]


def by_normal_density(x, dose, y, doses):
    design = np.c_[np.ones(len(x)), x]
    left = dose - design @ np.linalg.lstsq(design, dose, rcond=None)[0]
    whole = dose - dose.mean()
    logs = (np.square(left / left.std()) - np.square(whole / whole.std())) / 2
    inner = np.quantile(np.unique(dose), [1 / 3, 2 / 3])
    knots = np.r_[[dose.min()] * 4, inner, [dose.max()] * 4]
    roots = np.exp((logs - logs.max()) / 2)
    basis, shown = (BSpline.design_matrix(each, knots, 3).toarray() for each in (dose, doses))
    return shown @ np.linalg.lstsq(roots[:, None] * basis, roots * y, rcond=None)[0]


def measure(design, rows, run):
    random = np.random.default_rng([list(DESIGNS).index(design), rows, run])
    x, dose, mean, noise = DESIGNS[design](random, rows)
    y = (
        random.random(rows) < mean(dose)
        if noise is None
        else mean(dose) + noise * random.standard_normal(rows)
    )
    table = {"x": x, "dose": dose, "y": y}
    curves = {
        "balance": torchcfd.balance(table, "dose", "x", continuous=True).dose_response("y"),
        "estimate": torchcfd.estimate(table, "dose", "y", "x", continuous=True),
    }
    doses = curves["balance"].doses
    truth = np.array([population(design)(each).mean() for each in doses])
    found = {"peer": np.square(by_normal_density(x, dose, y, doses) - truth).mean()}
    for name, curve in curves.items():
        inside, within = (
            (lower <= truth) & (truth <= upper) for lower, upper in (curve.interval, curve.band)
        )
        found |= {name: np.square(curve.estimate - truth).mean(), f"{name} pointwise": inside.mean()}
        found |= {
            f"{name} band": float(within.all()),
            f"{name} length": np.diff(curve.interval, axis=0).mean(),
        }
    return found


def _line(design, runs):
    peer = runs.peer.mean() ** 0.5
    line = {"design": design, "peer's RMSE": peer}
    for name in ("estimate", "balance"):
        rmse = runs[name].mean() ** 0.5
        line |= {
            f"{name}: RMSE ÷ peer's": rmse / peer,
            f"{name}: length": runs[f"{name} length"].mean() / 3.92 / rmse,
        }
        line |= {f"{name}: {kind}, %": 100 * runs[f"{name} {kind}"].mean() for kind in ("pointwise", "band")}
    return line


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=500)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    records = Records(RESULTS / "doses.jsonl")
    lines = [
        _line(name, records.runs((name, options.rows), options.runs, measure)) for name in options.designs
    ]
    published = [line for line in lines if DESIGNS[line["design"]] in PUBLISHED] or lines
    columns = {name: [line[name] for line in published] for name in list(lines[0])[1:]}
    means = {
        name: np.mean(each) if "%" in name else np.exp(np.log(each).mean()) for name, each in columns.items()
    }
    lines.append({"design": "mean of the published", **means})
    print_table(
        [
            {
                name: each if name == "design" else format(each, ".1f" if "%" in name else ".2f")
                for name, each in line.items()
            }
            for line in lines
        ]
    )


if __name__ == "__main__":
    main()
