"""The level and the power of `validate`, and the regret and the coverage of `policy` and `projection`.

The peers are EconML's `DRTester` with a causal forest, trained on one half and tested on the other, and its
`DRPolicyTree`. They run only where the effect varies. Finished runs are kept, so a second call resumes.
"""

import functools
import warnings
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torchcfd
from benchmarks.common.data import coin, expit
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table

COLUMNS = 5
COST = 0.5
TESTS = "calibration", "rate", "qini"


class Design(NamedTuple):
    odds: Callable
    baseline: Callable
    effect: Callable | None = None  # None for a constant, which equals the cost


DESIGNS = {
    "constant-trial": Design(lambda x: 0 * x[0], lambda x: x[0] + np.sin(2 * x[1])),
    "constant-confounded": Design(
        lambda x: 1.2 * x[0] + np.abs(x[1]) - 0.8 + 0.5 * x[2],
        lambda x: 2 * x[0] + 2 * np.abs(x[1]) + x[0] * x[2] + np.sin(2 * x[2]),
    ),
    "linear": Design(
        lambda x: 0.8 * x[0] - 0.5 * x[2], lambda x: x[0] + np.abs(x[2]), lambda x: 0.5 + 0.25 * (x[0] + x[1])
    ),
    "subgroup": Design(
        lambda x: 0.6 * x[0] + 0.6 * x[1],
        lambda x: x[0] - x[3] ** 2 / 2,
        lambda x: 0.2 + (x[1] > 0) * (x[2] > -0.3),
    ),
    "both-ends": Design(
        lambda x: 1.2 * x[0] + 0.5 * x[2],
        lambda x: 2 * x[0] + x[0] * x[2],
        lambda x: 0.7 * np.abs(x[1]) + 0.2 * x[0],
    ),
}


def effect_at(design, x):
    return np.full(len(x), COST) if design.effect is None else design.effect(x.T)


@functools.cache
def population():
    return np.random.default_rng(0).normal(size=(200_000, COLUMNS))


def draw(name, rows, run):
    design = DESIGNS[name]
    random = np.random.default_rng([zlib.crc32(name.encode()), run])
    x = random.normal(size=(rows, COLUMNS))
    treated = coin(random, expit(design.odds(x.T)))
    return x, treated, design.baseline(x.T) + treated * effect_at(design, x) + random.normal(size=rows)


def regret(design, decisions):
    gains = effect_at(design, population()) - COST
    return float(gains.clip(min=0).mean() - np.mean(gains * decisions))


def ours(name, rows, run):
    design = DESIGNS[name]
    x, treated, y = draw(name, rows, run)
    effect = torchcfd.estimate({"x": x, "treated": treated, "y": y}, "treated", "y", "x")
    validation = effect.validate()
    rule = effect.policy(cost=COST)
    decisions = rule.predict({"x": population()})
    truth = effect_at(design, population())
    value = np.mean((truth - COST) * decisions)
    slopes = np.linalg.lstsq(np.c_[np.ones(len(truth)), population()], truth, rcond=None)[0]
    lower, upper = effect.projection().interval
    return {test: getattr(validation, test).p_value for test in TESTS} | {
        "groups": validation.groups.heterogeneity.p_value,
        "regret": regret(design, decisions),
        "value": bool(rule.value.interval[0] <= value <= rule.value.interval[1]),
        "projection": ((lower <= slopes) & (slopes <= upper)).tolist(),
    }


def econml(name, rows, run):
    from econml.dml import CausalForestDML
    from econml.policy import DRPolicyTree
    from econml.validate import DRTester
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.linear_model import LogisticRegression

    x, treated, y = draw(name, rows, run)
    # Every design's propensity is logistic where the effect varies, so the peer's model of it is right.
    propensity = LogisticRegression()
    outcome = RandomForestRegressor(50, min_samples_leaf=5, random_state=0)
    first, second = slice(rows // 2), slice(rows // 2, None)
    forest = CausalForestDML(
        model_y=outcome, model_t=propensity, discrete_treatment=True, random_state=0, n_jobs=1
    )
    forest.fit(y[first], treated[first], X=x[first])
    tester = DRTester(model_regression=outcome, model_propensity=propensity, cate=forest)
    tester.fit_nuisance(x[second], treated[second], y[second], x[first], treated[first], y[first])
    results = tester.evaluate_all(x[second], x[first], n_bootstrap=20)
    tree = DRPolicyTree(max_depth=2, model_regression=outcome, model_propensity=propensity, random_state=0)
    tree.fit(y - COST * treated, treated, X=x)
    # Its p-values for the curves are one tail of the absolute statistic, and doubling makes them two-sided.
    return {
        "calibration": float(results.blp.pvals[0]),
        "rate": 2 * float(results.toc.pvals[0]),
        "qini": 2 * float(results.qini.pvals[0]),
        "regret": regret(DESIGNS[name], tree.predict(population())),
    }


def measure(name, rows, entrant, run):
    return (ours if entrant == "torchcfd" else econml)(name, rows, run)


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=600)


def main(options):
    warnings.simplefilter("ignore")
    lines = []
    for name in options.designs:
        records = Records(RESULTS / "benefit" / f"{name}.jsonl")
        for entrant in ["torchcfd"] + ["EconML"] * (DESIGNS[name].effect is not None):
            runs = records.runs((name, options.rows, entrant), options.runs, measure)
            line = {"design": name, "entrant": entrant}
            for test in (*TESTS, "groups"):
                line[f"{test} rejects, %"] = mean_and_error(100 * (runs[test] < 0.05)) if test in runs else ""
            line["regret"] = mean_and_error(runs["regret"], 3)
            line |= dict.fromkeys(["value covered, %", "projection covered, %", "its worst term"], "")
            if "value" in runs:
                by_term = 100 * np.array(runs["projection"].tolist())
                line["value covered, %"] = mean_and_error(100 * runs["value"])
                line["projection covered, %"] = mean_and_error(by_term.mean(1))
                line["its worst term"] = f"{by_term.mean(0).min():.0f}"
            lines.append(line)
    print_table(lines)
