"""Each row's own effect: CounterfactualRegression beside its peers, and its parts one at a time.

    python -m benchmarks.individual peers ablation speed

IHDP and ACIC are read from the folder TORCHCFD_DATA. Finished runs are kept in a file for each kind of data,
so a second call resumes, and calls with different --data can run side by side. They use one thread.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.individual.data import DATA
from benchmarks.individual.entrants import ABLATION, PEERS
from torchcfd.models import CounterfactualRegression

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
        found = results("peers", PEERS if data == "acic" else ["default", "boosting"], data, options)
        parts = {data: slice(None)}
        if len(found["default"]) > DEVELOPMENT + 1:
            parts |= {
                f"{data}, first {DEVELOPMENT}": slice(DEVELOPMENT),
                f"{data}, rest": slice(DEVELOPMENT, None),
            }
        for name, part in parts.items():
            cells = {
                each: mean_and_error(found[each].pehe[part], 3) if each in found else "" for each in PEERS
            }
            errors.append({"√PEHE": name} | cells)
        own = found["default"]
        averages.append(
            {
                "data": data,
                "networks' share": mean_and_error(own.share, 2),
                "absolute error of the ATE": mean_and_error(own["ate error"].abs(), 3),
                "covered": f"{own.covered.sum()} of {len(own)}",
                "seconds": f"{own.seconds.mean():.0f}",
            }
        )
    print_table(errors)
    print_table(averages)


def ablation(options):
    """The networks alone. Ratios are geometric means of paired runs."""
    rows = []
    for data in options.data:
        found = results("ablation", ABLATION, data, options)
        if len(found["neither"]) > DEVELOPMENT + 1:
            data = f"{data}, after {DEVELOPMENT}"
            found = {name: runs[DEVELOPMENT:] for name, runs in found.items()}
        plain = found.pop("neither").pehe
        row = {"data": data}
        row["neither: √PEHE"] = mean_and_error(plain, 3)
        for name, runs in found.items():
            logs = np.log(runs.pehe / plain)
            row[f"{name} ÷ that"] = f"{np.exp(logs.mean()):.2f} ± {np.exp(logs.mean()) * logs.sem():.2f}"
        rows.append(row)
    print_table(rows)


def speed(options):
    """On all cores. The layer's share is the time that goes when its calls are taken out."""
    split = DATA["ihdp"](0)
    seconds = {}

    class Bare(CounterfactualRegression):
        def _objective(self, shape):
            objective = super()._objective(shape)
            objective.weights = None
            objective.imbalance = None
            objective.__dict__["imbalance"] = lambda embedding, *_: embedding.new_zeros(len(embedding))
            return objective

    steps = 700 if options.runs > 2 else 20
    for name, model in (
        ("a whole fit", CounterfactualRegression(steps=steps)),
        ("the networks", CounterfactualRegression(steps=steps, process=False)),
        ("those without the layer", Bare(steps=steps, process=False)),
    ):
        times = []
        for _ in range(2):
            start = time.perf_counter()
            model.fit(split.x, split.z, split.y)
            times.append(time.perf_counter() - start)
        seconds[name] = min(times)
    share = 1 - seconds["those without the layer"] / seconds["the networks"]
    print_table(
        [{name: f"{each:.1f} s" for name, each in seconds.items()} | {"the layer's share": f"{share:.0%}"}]
    )


def main():
    sections = {"peers": peers, "ablation": ablation, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="+", choices=list(sections))
    parser.add_argument("--data", nargs="+", choices=list(DATA), default=list(DATA))
    parser.add_argument("--entrants", nargs="+", choices=[*PEERS, *ABLATION], default=[*PEERS, *ABLATION])
    parser.add_argument("--runs", type=int, default=100, help="at most")
    options = parser.parse_args()
    threads = torch.get_num_threads()
    warnings.simplefilter("ignore")  # every run counts, warned of or not
    for name in options.sections:
        torch.set_num_threads(threads if name == "speed" else 1)
        sections[name](options)


if __name__ == "__main__":
    main()
