"""Conditional average treatment effects (CATE) from CounterfactualRegression.

    python -m benchmarks.individual            # every section
    python -m benchmarks.individual peers      # against other estimators
    python -m benchmarks.individual ablation   # with each part of the objective on or off
    python -m benchmarks.individual speed      # the time of a fit

IHDP and ACIC are read from the folder TORCHCFD_DATA. Finished runs are kept in a file for each kind of data,
so a second call resumes, and calls with different --data can run side by side. Every section but `speed`
uses one thread.
"""

import warnings

import torch

from benchmarks.common.commands import new_parser, parse_sections
from benchmarks.individual import comparisons, timing
from benchmarks.individual.designs import DATA
from benchmarks.individual.entrants import ABLATION, PEERS

SECTIONS = {"peers": comparisons.peers, "ablation": comparisons.ablation, "speed": timing.speed}


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--data", nargs="+", choices=list(DATA), default=list(DATA))
    parser.add_argument("--entrants", nargs="+", choices=[*PEERS, *ABLATION], default=[*PEERS, *ABLATION])
    parser.add_argument("--runs", type=int, default=100, help="at most")
    options = parse_sections(parser, SECTIONS)
    threads = torch.get_num_threads()
    warnings.simplefilter("ignore")  # every run counts, warned of or not
    for name in options.sections:
        torch.set_num_threads(threads if name == "speed" else 1)
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
