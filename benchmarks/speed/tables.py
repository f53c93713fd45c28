"""Exact energy weights on common kinds of table, optionally against another installation of torchcfd."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import torch

from benchmarks.common.records import print_table
from benchmarks.speed.measure import duration, error, pension_tensors

# It reads a file's name, and writes the result to that file.
_WORKER = """
import sys, time, torch, torchcfd

def solve(x, z, kernel="energy", backward=False):
    solution = torchcfd.CFDWeights(kernel).solve(x.clone().requires_grad_(backward), z)
    if backward:
        solution.weights.square().sum().backward()
    assert solution.converged.all()
    return int(solution.iterations.max()), solution.weights.detach().cpu()

def estimate(x, z, y):
    return (float(torchcfd.estimate({"x": x, "z": z, "y": y}, "z", "y", "x").estimate),)

for line in sys.stdin:
    name, arguments, repeats = torch.load(line.strip())
    best = float("inf")
    for _ in range(repeats):
        start = time.perf_counter()
        result = globals()[name](*arguments)
        best = min(best, time.perf_counter() - start)
    torch.save((best, *result), line.strip())
    print("done", flush=True)
"""


@contextlib.contextmanager
def taking_turns(baseline):
    """Yield a function that times one of the worker's jobs here and under any `baseline` interpreter.

    It returns each one's best time, followed by the job's results.
    """
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        file = Path(folder, "job.pt")
        workers = [
            stack.enter_context(subprocess.Popen([python, "-c", _WORKER], cwd=where, **pipes))
            for python, where in [(sys.executable, None), (baseline, folder)]
            if python
        ]

        def once(worker, *job):
            torch.save(job, file)
            print(file, file=worker.stdin, flush=True)
            if "done\n" not in iter(worker.stdout.readline, ""):
                raise RuntimeError(f"{worker.args[0]} failed.")
            return torch.load(file)

        def race(name, *arguments, repeats=1, turns=5):
            runs = [[once(worker, name, arguments, repeats) for worker in workers] for _ in range(turns)]
            return [min(each, key=lambda run: run[0]) for each in zip(*runs, strict=True)]

        yield race


def kinds_of_table(n):
    generator = torch.Generator().manual_seed(0)

    def draw(kind, width):
        return kind(n, width, generator=generator, dtype=torch.float64)

    levels = torch.tensor([62, 2, 2, 3, 3])
    shares = torch.tensor([0.5, 0.3, 0.2, 0.4, 0.1])
    for name, x in {
        "one normal column": draw(torch.randn, 1),
        "two": draw(torch.randn, 2),
        "ten": draw(torch.randn, 10),
        "an age in years and four small factors": (draw(torch.rand, 5) * levels).floor(),
        "three skewed and five binary columns": torch.cat(
            [draw(torch.randn, 3).exp(), draw(torch.rand, 5) < shares], 1
        ),
    }.items():
        x = (x - x.mean(0)) / x.std(0)
        yield name, (x, draw(torch.rand, 1)[:, 0] < (0.8 * x[:, 0].clamp(-3, 3)).sigmoid())


def against_baseline(options):
    cases = [("the 401(k) table", pension_tensors(300 if options.quick else None))]
    rows = []
    with taking_turns(options.baseline) as race:
        for name, (x, z) in [*cases, *kinds_of_table(300 if options.quick else 20_000)]:
            (seconds, passes, weights), *others = race("solve", x.to(options.device), z.to(options.device))
            rows.append(
                {"table": name, "rows": f"{len(x):,}", "torchcfd": f"{duration(seconds)}, {passes} passes"}
            )
            for theirs, passes, expected in others:
                rows[-1]["baseline"] = f"{duration(theirs)}, {passes} passes"
                rows[-1] |= {
                    "speed-up": f"{theirs / seconds:.1f}×",
                    "weights differ by": f"{error(weights, expected):.0e}",
                }
    print_table(rows)
