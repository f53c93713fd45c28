"""The share of runs that reject at 5%, on samples that differ.

    python -m benchmarks.two_sample power [--designs blob] [--entrants auto trees] [--runs 100]

The images need Debian's dataset-fashion-mnist. Finished runs are kept, so a second call resumes.
"""

import warnings
import zlib

import numpy as np

from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.two_sample.designs import DESIGNS
from benchmarks.two_sample.entrants import CLASSIFIERS, ENTRANTS, HYPPO

# Biggs, Schrab and Gretton 2023, over 200 runs. No peer is run on these designs.
MMD_FUSE = {"mixture-1000": 0.38, "mixture-2000": 0.765, "mixture-3000": 0.97}


def measure(design, entrant, run):
    make, rows = DESIGNS[design]
    x, y = make(np.random.default_rng([zlib.crc32(design.encode()), run]), rows)
    return {"p": ENTRANTS[entrant](x, y, run)}


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument(
        "--entrants", nargs="+", choices=list(ENTRANTS), default=["auto", "gaussian", *CLASSIFIERS, *HYPPO]
    )
    parser.add_argument("--runs", type=int, default=100)


def main(options):
    warnings.simplefilter("ignore")
    records = Records(RESULTS / "two_sample_power.jsonl")
    groups = {"best classifier": CLASSIFIERS, "best of hyppo": HYPPO}
    lines = []
    for design in options.designs:
        line = {"design": design}
        rejections = {}
        for entrant in options.entrants:
            is_peer = any(entrant in group for group in groups.values())
            if is_peer and design in MMD_FUSE:
                continue
            rejections[entrant] = records.runs((design, entrant), options.runs, measure)["p"] <= 0.05
            if not is_peer:
                line[entrant] = mean_and_error(rejections[entrant], 2)
        for title, group in groups.items():
            best = max(
                group.keys() & rejections, key=lambda name: (rejections[name].mean(), name), default=None
            )
            line[title] = (
                f"{mean_and_error(rejections[best], 2)} ({best.removeprefix('hyppo-')})" if best else ""
            )
        lines.append(line | {"MMD-FUSE, published": MMD_FUSE.get(design, "")})
    print_table(lines)
