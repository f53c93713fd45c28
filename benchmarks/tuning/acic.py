"""The error of the ATE on five instances of ACIC 2016: tuned and fixed weights, IPW and AIPW.

    python -m benchmarks.tuning acic

Reads acic2016_x.csv and acic2016_outcomes.csv from the folder TORCHCFD_DATA. Every setting of torchcfd is its
default. Finished rows are kept, so a second call resumes.
"""

import time

import numpy as np
import pandas as pd

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, required_data

OPTIONS = {
    "ipw": {"method": "ipw"},
    "aipw-boosting": None,
    "fixed": {},
    "tuned": {"tune_on": "y"},
    "tuned-held-out": {"tune_on": "y", "tune_objective": "held_out"},
}
AUGMENTED = ["fixed", "tuned"]


def boosted_aipw(x, z, y, seed):
    """Five-fold cross-fitting, with propensities clipped to [0.01, 0.99]."""
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
    from sklearn.model_selection import StratifiedKFold

    scores = np.zeros(len(y))
    options = {"max_iter": 300, "max_depth": 4, "early_stopping": True, "random_state": seed}
    for seen, unseen in StratifiedKFold(5, shuffle=True, random_state=seed).split(x, z):
        chances = HistGradientBoostingClassifier(**options).fit(x[seen], z[seen]).predict_proba(x[unseen])
        for group, sign in (0, -1), (1, 1):
            rows = seen[z[seen] == group]
            predicted = HistGradientBoostingRegressor(**options).fit(x[rows], y[rows]).predict(x[unseen])
            weights = (z[unseen] == group) / chances[:, group].clip(0.01, 0.99)
            scores[unseen] += sign * (predicted + weights * (y[unseen] - predicted))
    return scores.mean()


def add_arguments(parser):
    parser.add_argument("--methods", nargs="*", choices=list(OPTIONS), default=list(OPTIONS))


def main(options):
    covariates = required_data("acic2016_x.csv").set_index("unit")
    instances = dict(list(required_data("acic2016_outcomes.csv").set_index("unit").groupby("instance")))

    def measure(method, instance):
        rows = instances[instance]
        data = covariates.join(rows[["z", "y"]])
        truth = (rows.mu1 - rows.mu0).mean()
        start = time.process_time()
        if OPTIONS[method] is None:
            x = pd.get_dummies(covariates).to_numpy(float)
            error = boosted_aipw(x, data.z.to_numpy(), data.y.to_numpy(), instance) - truth
            return {"error": error, "seconds": time.process_time() - start}
        fit = torchcfd.balance(data, "z", list(covariates), seed=instance, **OPTIONS[method])
        record = {"seconds": time.process_time() - start, "error": fit.effect("y", None).estimate - truth}
        if method in AUGMENTED:
            record["augmented"] = fit.effect("y", None, outcome_model="kernel").estimate - truth
        return record

    def row(name, errors):
        each = " ".join(f"{error:+.3f}" for error in errors)
        return {"method": name, "mean absolute error": mean_and_error(errors.abs(), 3), "errors": each}

    records = Records(RESULTS / "tuning_acic.jsonl")
    table = []
    for method in options.methods:
        runs = pd.DataFrame([records.get((method, int(instance)), measure) for instance in instances])
        table.append(row(method, runs.error) | {"CPU seconds": f"{runs.seconds.mean():.1f}"})
        if method in AUGMENTED:
            table.append(row(f"{method}, augmented", runs.augmented) | {"CPU seconds": ""})
    print_table(table)
