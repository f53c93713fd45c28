"""The paper's Table 1: bias and standard deviation, or the coverage and length of intervals.

    python -m benchmarks.paper table1
    python -m benchmarks.paper table1 --methods energy --sizes 200 400 --runs 200 --inference paper bootstrap

Finished runs are kept, so a second call resumes, and a larger --runs adds to them. The paper's figures are
printed alongside if the folder TORCHCFD_DATA holds paper_table1.csv.
"""

import itertools
import warnings

import torch

import torchcfd
from benchmarks.common.intervals import (
    DESIGNS,
    KERNELS,
    PARAMETRIC,
    coverage_cells,
    interval_record,
    ridge_option,
    sample_of,
    spread_and_error,
    weighting,
)
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, reference_data
from torchcfd.samples.masses import group_masses

BATCH_PAIRS = 2**21


def estimates(method, ridge, design, n, runs):
    """Solve several runs as one batch."""
    samples = [sample_of(design, n, run) for run in runs]
    x, z, y, treatment = (
        torch.stack([getattr(sample, name) for sample in samples]) for name in ("x", "z", "y", "treatment")
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcfd.ConvergenceWarning)  # counted in the table
        solution = weighting(method, ridge).solve(x, z)
    means = group_masses(solution.weights, z, 2, method != "ipw") @ torch.stack([y, treatment], -1)
    on_outcome, on_treatment = (means[:, 1] - means[:, 0]).T
    errors = on_outcome / on_treatment - samples[0].late
    pairs = zip(errors.tolist(), solution.converged.tolist(), strict=True)
    return [{"error": error, "converged": converged} for error, converged in pairs]


def interval(inference, draws, method, ridge, design, n, run):
    data = sample_of(design, n, run)
    options = {"method": weighting(method, ridge), "inference": inference, "draws": draws, "seed": run}
    return interval_record(data.late, data.x, data.z, data.y, treatment=data.treatment, **options)


def published(paper, method, design, n, column):
    line = [] if paper is None else paper.query("method == @method and design == @design and n == @n")
    return line[column].item() if len(line) and column in line and line[column].notna().all() else ""


def spread_row(records, paper, cell, count):
    method, _, design, n = cell
    runs = records.batched_runs(cell, count, estimates, max(1, BATCH_PAIRS // n**2))
    errors = 100 * runs["error"]
    theirs = published(paper, method, design, n, "sd_x100")
    return {
        "bias × 100": mean_and_error(errors),
        "paper's bias": published(paper, method, design, n, "bias_x100"),
        "sd × 100": spread_and_error(errors),
        "paper's sd": theirs,
        "ratio": theirs and f"{errors.std() / theirs:.2f}",
        "sd from quartiles": f"{(errors.quantile(0.75) - errors.quantile(0.25)) / 1.349:.1f}",
        "largest error": f"{errors.abs().max():.0f}",
        "unconverged": int((~runs["converged"]).sum()),
    }


def coverage_row(records, paper, cell, count):
    inference, _, method, _, design, n = cell
    runs = records.runs(cell, count, interval)
    inference = "subsampling" if inference == "paper" else inference  # the paper's name for it
    return coverage_cells(runs) | {
        "median length": f"{(runs['upper'] - runs['lower']).median():.2f}",
        "paper's coverage": published(paper, method, design, n, f"coverage_{inference}"),
        "paper's length": published(paper, method, design, n, f"length_{inference}"),
        "failed draws, %": f"{100 * runs['failed'].mean():.2f}",
    }


def add_arguments(parser):
    parser.add_argument("--methods", nargs="+", choices=KERNELS + PARAMETRIC, default=KERNELS + PARAMETRIC)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100, 200, 400, 800, 1600])
    parser.add_argument("--runs", type=int, default=500)
    parser.add_argument("--ridge", type=ridge_option, default="paper", help="'paper' or a number")
    parser.add_argument("--inference", nargs="+", choices=["paper", "bootstrap", "subsampling", "influence"])
    parser.add_argument("--draws", type=int, default=500)


def main(options):
    if options.runs < 2:
        raise SystemExit("--runs must be at least 2.")

    records = Records(RESULTS / "table1.jsonl")
    paper = reference_data("paper_table1.csv")
    for inference in options.inference or [None]:
        rows = []
        for method, design, n in itertools.product(options.methods, options.designs, options.sizes):
            cell = method, options.ridge if method in KERNELS else None, design, n
            if inference is None:
                figures = spread_row(records, paper, cell, options.runs)
            else:
                figures = coverage_row(records, paper, (inference, options.draws, *cell), options.runs)
            rows.append({"method": method, "design": design, "n": n} | figures)
        print(f"{inference or 'Estimates'}: ridge {options.ridge}, {options.runs} runs\n")
        print_table(rows)
