"""The time that `estimate` takes from a table to an interval, against DoubleML and against `balance`."""

import cProfile
import functools
import pstats

import numpy as np
import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed.measure import duration, in_fresh_process, in_turns, pension, timed
from benchmarks.speed.tables import taking_turns

_CHECKS = ("inspect_numbers", "inspect_labels", "check_categories", "gaps_of", "warn_of_overlap")


def _double_ml(table, covariates, learners):
    """Five folds, on as many cores as we use. Nobody takes part without eligibility."""
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor
    from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

    options = {"n_jobs": torch.get_num_threads(), "random_state": 0}
    regressor, classifier = RandomForestRegressor, RandomForestClassifier
    if learners == "LightGBM":  # as in the league
        options |= {"n_estimators": 200, "num_leaves": 24, "learning_rate": 0.05, "verbose": -1}
        regressor, classifier = LGBMRegressor, LGBMClassifier
    model = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData(table, "net_tfa", "p401", covariates, "e401"),
        regressor(**options),
        classifier(**options),
        classifier(**options),
        subgroups={"always_takers": False, "never_takers": True},
    )
    return model.fit().coef[0]


def against_double_ml(options):
    table, covariates = pension(300 if options.quick else None)

    def ours(**settings):
        arguments = table, "p401", "net_tfa", covariates, "e401"
        return torchcfd.estimate(*arguments, device=options.device, **settings).estimate

    calls = {"estimate": ours, "estimate, low rank": functools.partial(ours, solver="low_rank")}
    for learners in "LightGBM", "random forests":
        calls[f"DoubleML with {learners}"] = functools.partial(_double_ml, table, covariates, learners)
    runs = in_turns(list(calls.values()), 1 if options.quick else 3)
    print_table(
        [
            {
                "": name,
                "time": duration(seconds),
                "÷ estimate": f"{seconds / runs[0][0]:.2f}",
                "LATE": f"{late:,.0f}",
            }
            for name, (seconds, late) in zip(calls, runs, strict=True)
        ]
    )


def on_few_rows(options):
    data = torchcfd.simulate(60 if options.quick else 300, seed=0)
    with taking_turns(options.baseline) as race:
        runs = race("estimate", data.x, data.z, data.y, turns=1 if options.quick else 15)
    print_table(
        [
            {
                "": name,
                "time": f"{duration(seconds)}, {seconds / runs[0][0]:.1f}×",
                "estimate": f"{value:.9f}",
            }
            for name, (seconds, value) in zip(("torchcfd", "baseline"), runs, strict=False)
        ]
    )


def _on_simulation(job, n, device):
    data = torchcfd.simulate(n, seed=0)
    table = {"x": data.x, "z": data.z, "took": data.treatment, "y": data.y}
    if job == "balance":
        seconds, fit = timed(lambda: torchcfd.balance(table, "took", "x", "z", device=device))
        return seconds, f"{fit.effect('y', None).estimate:.3f}"
    solver = "low_rank" if "low" in job else "auto"
    seconds, effect = timed(
        lambda: torchcfd.estimate(
            table, "took", "y", "x", "z", outcome_model="process", solver=solver, device=device
        )
    )
    return seconds, f"{effect.estimate:.3f} ± {effect.std_error:.3f}"


def at_scale(options):
    rows = []
    first = None
    for job in ("balance", "estimate", "estimate, low rank"):
        n = 300 if options.quick else 100_000
        (seconds, late), _, total = in_fresh_process(_on_simulation, job, n, options.device)
        first = first or seconds
        time = f"{duration(seconds)}, {seconds / first:.2f}×"
        rows.append({"": job, "time": time, "MB in all": f"{total:.0f}", "LATE, which is 1": late})
    print_table(rows)


def _in_checks(call):
    """Return the time of a call, and the part of it that is spent looking for faults in the data."""
    profile = cProfile.Profile()
    seconds, _ = timed(lambda: profile.runcall(call))
    by_function = pstats.Stats(profile).get_stats_profile().func_profiles
    return seconds, sum(by_function[name].cumtime for name in _CHECKS if name in by_function)


def cost_of_checks(options):
    """The large tables repeat the 401(k) rows, with noise on income, and are weighted by IPW to save time."""
    table, covariates = pension(300 if options.quick else None)
    rows = []
    for n in [len(table), *([600] if options.quick else [100_000, 1_000_000])]:
        data = table
        method = "cfd"
        if n > len(table):
            data = table.sample(n, replace=True, random_state=0)
            method = "ipw"
            data["inc"] = data.inc * np.random.default_rng(0).uniform(0.99, 1.01, n)
        call = functools.partial(torchcfd.balance, data, "p401", covariates, "e401", method=method)
        whole, checks = min(_in_checks(call) for _ in range(2))
        share = f"{checks / (whole - checks):.1%} of {duration(whole - checks)}" if method == "cfd" else ""
        row = {"rows": f"{n:,}", "checks": duration(checks), "µs a row": f"{1e6 * checks / n:.1f}"}
        rows.append(row | {"added to balance": share})
    print_table(rows)
