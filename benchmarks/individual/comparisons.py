"""The error of CounterfactualRegression's CATE estimates, against peers and against its own variants."""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.individual.designs import DATA
from benchmarks.individual.entrants import ABLATION, PEERS

DEVELOPMENT = 20  # IHDP's first replications, on which the design was chosen
RUNS = {"peers": {"ihdp": 100, "acic": 5}, "ablation": {"ihdp": 50, "acic": 5}}
SIMULATED_RUNS = 8


def measure(entrant, data, run):
    split = DATA[data](run)
    start = time.process_time()
    effects, more = (PEERS | ABLATION)[entrant](split, run)
    pehe = np.sqrt(np.mean((effects - np.diff(split.new_means)[:, 0]) ** 2))
    return {"pehe": float(pehe), "seconds": time.process_time() - start} | more


def results(section, entrants, data, options):
    records = Records(RESULTS / "individual" / f"{data}.jsonl")
    count = min(options.runs, RUNS[section].get(data, SIMULATED_RUNS))
    chosen = [each for each in entrants if each in options.entrants]
    with threadpool_limits(1):
        return {each: records.runs((each, data), count, measure) for each in chosen}


def peers(options):
    errors = []
    averages = []
    for data in options.data:
        by_entrant = results("peers", PEERS if data == "acic" else ["default", "boosting"], data, options)
        parts = {data: slice(None)}
        if len(by_entrant["default"]) > DEVELOPMENT + 1:
            parts |= {
                f"{data}, first {DEVELOPMENT}": slice(DEVELOPMENT),
                f"{data}, rest": slice(DEVELOPMENT, None),
            }
        for name, part in parts.items():
            cells = {
                each: mean_and_error(by_entrant[each].pehe[part], 3) if each in by_entrant else ""
                for each in PEERS
            }
            errors.append({"√PEHE": name} | cells)
        default_runs = by_entrant["default"]
        averages.append(
            {
                "data": data,
                "networks' share": mean_and_error(default_runs.share, 2),
                "absolute error of the ATE": mean_and_error(default_runs["ate error"].abs(), 3),
                "covered": f"{default_runs.covered.sum()} of {len(default_runs)}",
                "seconds": f"{default_runs.seconds.mean():.0f}",
            }
        )
    print_table(errors)
    print_table(averages)


def ablation(options):
    """Compare the networks without the Gaussian process. Ratios are geometric means of paired runs."""
    rows = []
    for data in options.data:
        by_variant = results("ablation", ABLATION, data, options)
        if len(by_variant["neither"]) > DEVELOPMENT + 1:
            data = f"{data}, after {DEVELOPMENT}"
            by_variant = {name: runs[DEVELOPMENT:] for name, runs in by_variant.items()}
        plain = by_variant.pop("neither").pehe
        row = {"data": data}
        row["neither: √PEHE"] = mean_and_error(plain, 3)
        for name, runs in by_variant.items():
            logs = np.log(runs.pehe / plain)
            row[f"{name} ÷ that"] = f"{np.exp(logs.mean()):.2f} ± {np.exp(logs.mean()) * logs.sem():.2f}"
        rows.append(row)
    print_table(rows)
