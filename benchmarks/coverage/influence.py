"""Coverage of the influence interval in the paper's design, under poor overlap, and on IHDP.

    python -m benchmarks.coverage influence
    python -m benchmarks.coverage influence --studies overlap --runs 100

The weights use the energy kernel. IHDP is read from the folder TORCHCFD_DATA.
Finished runs are kept, so a second call resumes.
"""

import functools
import itertools

import torch

from benchmarks.common.intervals import DESIGNS, coverage_cells, covered, interval_record, sample_of
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, required_data

STUDIES = ["design", "overlap", "ihdp"]
# The kind of interval, and the outcome model.
KINDS = {
    "influence": ("influence", None),
    "augmented": ("influence", "kernel"),
    "subsampling": ("subsampling", None),
}


def simulated(inference, model, design, n, strength, run):
    data = sample_of(design, n, run, strength)
    options = {"treatment": data.treatment, "inference": inference, "outcome_model": model, "seed": run}
    return interval_record(data.late, data.x, data.z, data.y, **options)


@functools.cache
def ihdp_tables():
    covariates = required_data("ihdp_x.csv")
    outcomes = required_data("ihdp_outcomes.csv")
    covariates = covariates.set_index("unit")
    return covariates / covariates.std(), outcomes


def ihdp(inference, model, fixed, run):
    """All replications share their units, so the truth is the mean effect over those units."""
    covariates, outcomes = ihdp_tables()
    rows = outcomes[outcomes["rep"] == run + 1]
    x, z, y = (torch.tensor(part.to_numpy()) for part in (covariates.loc[rows["unit"]], rows["t"], rows["y"]))
    truth = (rows["mu1"] - rows["mu0"]).mean()
    # As a fixed target, the units add no sampling error: the interval is for the same mean as the truth.
    options = {"target": x, "fixed_target": True} if fixed else {}
    return interval_record(truth, x, z, y, inference=inference, outcome_model=model, seed=run, **options)


def row(kind, runs):
    quiet = runs[~runs["warned"]]
    return {
        "interval": kind[0] + (", augmented" if kind[1] else ""),
        **coverage_cells(runs),
        "exact length": f"{2 * runs['error'].abs().quantile(0.95):.2f}",
        "bias": mean_and_error(runs["error"], 2),
        "warned, %": f"{100 * runs['warned'].mean():.0f}",
        "coverage if not warned, %": f"{100 * covered(quiet).mean():.0f}" if len(quiet) >= 20 else "",
    }


def add_arguments(parser):
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--sizes", nargs="+", type=int, default=[400, 1600], help="for the paper's design")
    parser.add_argument("--strengths", nargs="+", type=float, default=[3.0, 6.0], help="for poor overlap")
    parser.add_argument("--runs", type=int, default=200, help="IHDP has at most 100")
    parser.add_argument("--kinds", nargs="+", choices=list(KINDS), default=["influence", "augmented"])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)


def main(options):
    records = Records(RESULTS / "influence.jsonl")
    kinds = [KINDS[name] for name in options.kinds]
    cells = {
        "design": itertools.product(options.designs, options.sizes, [1.0], kinds),
        "overlap": itertools.product(options.designs, [400], options.strengths, kinds),
    }
    for study in options.studies:
        if study == "ihdp":
            rows = [
                {"units": "fixed" if fixed else "sampled"}
                | row(kind, records.runs((*kind, fixed), min(options.runs, 100), ihdp))
                for fixed, kind in itertools.product([False, True], kinds)
            ]
        else:
            rows = [
                {"design": design, "n": n, "strength": f"{strength:g}"}
                | row(kind, records.runs((*kind, design, n, strength), options.runs, simulated))
                for design, n, strength, kind in cells[study]
            ]
        print(f"{study}\n")
        print_table(rows)
