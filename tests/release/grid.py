"""A grid of options, through every call that gives an interval.

To record this version's numbers: python -m tests.release.grid
"""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import torch
from sklearn.linear_model import Ridge

import torchcfd

FOLDER = Path(__file__).with_name("stored")
COVARIATES = ["age", "income", "sex"]
FIGURES = ["estimate", "interval", "std_error", "bias", "first_stage", "degrees_of_freedom", "means"]
FIGURES += ["mean_intervals", "heterogeneity", "subsample_size", "missing_information", "explained"]
FIGURES += ["importance", "doses", "bounds", "robustness_value", "benchmarks"]


def table(rows=200, seed=0):
    random = np.random.default_rng(seed)
    age, income, noise = random.normal(size=(3, rows))
    sex = random.choice(["f", "m"], rows)
    offered = age + 2 * random.logistic(size=rows) > 0
    took = random.random(rows) < np.where(offered, 0.85, 0.1)
    hours = 0.5 * age + random.normal(size=rows)
    y = 5 + age + took * (1 + (sex == "f")) + np.sin(hours) + noise
    return {
        "age": age,
        "income": income,
        "sex": sex,
        "offered": offered,
        "took": took,
        "arm": random.choice(["a", "b", "c"], rows),
        "hours": hours,
        "packs": hours.clip(min=0),
        "people": random.uniform(1, 3, rows),
        "school": np.arange(rows) // 5,
        "y": y,
        "gappy": np.where(random.random(rows) < 0.2, np.nan, y),
        "passed": y > 5.5,
        "rare": np.arange(rows) % 30 == 0,
    }


# The options of `balance`, and then those of `fit.effect`. `estimate` takes both.
QUESTIONS = {
    "plain": ({}, {}),
    "att": ({"estimand": "att"}, {}),
    "atc, bounded": ({"estimand": "atc", "max_weight": 3}, {"level": 0.9}),
    "instrument": ({"instrument": "offered"}, {}),
    "instrument, by, clusters": ({"instrument": "offered"}, {"by": "sex", "cluster": "school"}),
    "instrument, two outcomes": ({"instrument": "offered"}, {"outcome": ["y", "passed"]}),
    "three groups": ({"treatment": "arm"}, {"outcome": ["y", "passed"], "reference": "b"}),
    "sampled": ({"sample_weight": "people"}, {}),
    "target": ({"target": table(80, 1), "target_weight": "people"}, {}),
    "fixed target, by": ({"target": table(80, 1)}, {"fixed_target": True, "by": "sex"}),
    "survey": ({"treatment": None, "target": table(80, 1)}, {"outcome": "passed"}),
    "ratio": ({}, {"measure": "ratio"}),
    "odds ratio, by": ({}, {"outcome": "passed", "measure": "odds_ratio", "by": "sex"}),
    "clusters": ({}, {"cluster": "school"}),
    "by": ({}, {"by": "sex"}),
    "missing": ({"observed": "gappy"}, {"outcome": "gappy"}),
    "missing, att, by": ({"observed": "gappy", "estimand": "att"}, {"outcome": "gappy", "by": "sex"}),
    "rare": ({}, {"outcome": "rare"}),
    "rare ratio": ({}, {"outcome": "rare", "measure": "ratio"}),
    "low rank": ({"solver": "low_rank"}, {}),
}
INTERVALS = {
    "none": {"inference": None},
    "influence": {"inference": "influence"},
    "subsampling": {"inference": "subsampling", "draws": 30, "sizes": [16, 18, 20]},
    "paper": {"inference": "paper", "draws": 30, "sizes": [16, 18, 20]},
    "bootstrap": {"inference": "bootstrap", "draws": 20},
    "kernel": {"inference": "influence", "outcome_model": "kernel"},
    "learner": {"inference": "influence", "outcome_model": Ridge()},
}
METHODS = {
    "ipw": {"method": "ipw"},
    "horvitz-thompson": {"method": "ipw", "normalized": False},
    "cbps": {"method": "cbps"},
    "entropy": {"method": "entropy"},
    "moments": {"moments": 1},
    "tuned": {"tune_on": "y", "seed": 0},
    "strata": {"by": "sex"},
}
DOSES = {
    "plain": ({}, {}),
    "heap": ({"treatment": "packs"}, {}),
    "reference": ({}, {"at": [-1, 0, 1], "reference": 0, "level": 0.9}),
    "clusters": ({}, {"cluster": "school"}),
    "sampled": ({"sample_weight": "people"}, {}),
    "two outcomes": ({}, {"outcome": ["y", "passed"], "at": [-0.5, 0, 0.5]}),
    "rare": ({}, {"outcome": "rare"}),
}


def _estimate(design, question, data=None):
    options = {"treatment": "took", "outcome": "y", "covariates": COVARIATES} | design | question
    if options.pop("observed", None):
        options["missing_outcome"] = "weight"
    return torchcfd.estimate(data or table(), outcome_model="process", **options)  # release 0.2's only one


def _fit(design):
    return torchcfd.balance(table(), **{"treatment": "took", "covariates": COVARIATES} | design)


def _effect(design, question):
    if "sizes" in question and "cluster" not in question:
        question = question | {"sizes": [60, 70, 80]}
    return _fit(design).effect(**{"outcome": "y", "seed": 0} | question)


def _dose_response(design, question):
    return _fit(design).dose_response(**{"outcome": "y"} | question)


def _on_tensors(options):
    data = torchcfd.simulate(200, seed=0)
    options = {"seed": 0, "treatment": data.treatment} | options
    if "sizes" in options:
        options["sizes"] = [40, 50, 60]
    return torchcfd.estimate_effect(data.x[:, :4], data.z, data.y, **options)


def _pooled(design, question):
    tables = [table() | {"income": table(seed=seed)["income"]} for seed in range(3)]
    return torchcfd.pool(_estimate(design, question, each) for each in tables)


def _individual(design, question):
    return _estimate(design, question).individual(table(5, 2))


def _sensitivity(call, design, question):
    return call(design, question).sensitivity(0.1, 0.05, benchmarks=["age"])


def cases():
    calls = {}
    for name, (design, question) in QUESTIONS.items():
        calls[f"estimate: {name}"] = _estimate, design, question
        for kind, interval in INTERVALS.items():
            calls[f"effect: {name}; {kind}"] = _effect, design, question | interval
    for name, design in METHODS.items():
        for kind in ("influence", "subsampling", "kernel"):
            calls[f"effect: {name}; {kind}"] = _effect, design, INTERVALS[kind]
    for kind, interval in INTERVALS.items():
        calls[f"tensors: {kind}"] = _on_tensors, interval
    for name, (design, question) in DOSES.items():
        design = {"treatment": "hours", "continuous": True} | design
        calls[f"curve: {name}"] = _estimate, design, question
        calls[f"weighted curve: {name}"] = _dose_response, design, question
    for name in ("plain", "odds ratio, by", "clusters", "rare"):
        calls[f"pooled: {name}"] = _pooled, *QUESTIONS[name]
    for name in ("plain", "instrument", "three groups", "survey", "by", "missing"):
        calls[f"individual: {name}"] = _individual, *QUESTIONS[name]
    for name in ("plain", "ratio", "sampled", "missing, att, by", "three groups"):
        design, question = QUESTIONS[name]
        calls[f"sensitivity: {name}"] = _sensitivity, _estimate, design, question
        calls[f"weighted sensitivity: {name}"] = _sensitivity, _effect, design, question | INTERVALS["none"]
    return {name: functools.partial(*call) for name, call in calls.items()}


def _flattened(value):
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list | tuple):
        return [number for part in value for number in _flattened(part)]
    return [float(f"{number:.10g}") for number in np.ravel(value)]


def figures(result):
    """Every number that a result shows, by the name of its attribute."""
    names = FIGURES + ["band"] * isinstance(result, torchcfd.DoseResponse)
    values = {name: getattr(result, name, None) for name in names}
    numbers = {name: _flattened(value) for name, value in values.items() if value is not None}
    if getattr(result, "overall", None) is not None:
        numbers |= {f"overall {name}": value for name, value in figures(result.overall).items()}
    return numbers


def record(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        numbers = figures(call())
    return {"figures": numbers, "warnings": sorted({str(each.message) for each in caught})}


if __name__ == "__main__":
    torch.set_num_threads(1)
    lines = [f"{json.dumps(name)}: {json.dumps(record(call))}" for name, call in cases().items()]
    with open(FOLDER / f"{torchcfd.__version__}-numbers.json", "x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
