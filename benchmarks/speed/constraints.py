"""Weights for a dose, and the cost of exact moments and of a cap."""

import functools

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import jobs, peers
from benchmarks.speed.measure import (
    duration,
    error,
    in_fresh_process,
    in_turns,
    pension,
    pension_tensors,
    timed,
)
from benchmarks.speed.tables import kinds_of_table


def _standardised(rows, device):
    """The 401(k) table, with income as the dose."""
    table, covariates = pension(rows)
    x = torch.tensor(
        table[[name for name in covariates if name != "inc"] + ["inc"]].to_numpy(float), device=device
    )
    x = x / x.std(0)
    return x[:, :-1].contiguous(), x[:, -1].contiguous()


def _simulated(rows, device):
    x = torch.randn(rows, 11, generator=torch.Generator().manual_seed(0), dtype=torch.float64).to(device)
    return x[:, 1:].contiguous(), 0.8 * x[:, 0] + 0.2 * x[:, 1:6].sum(1) + 0.25 * x[:, 6].square()


def _large(rows, device):
    seconds, solution = timed(lambda: torchcfd.CFDWeights(continuous=True).solve(*_simulated(rows, device)))
    assert solution.converged
    return seconds, int(solution.iterations)


def doses(options):
    lines = []
    rows = 200 if options.quick else 4000
    for name, make in (("the 401(k) table, by income", _standardised), ("ten normal columns", _simulated)):
        x, dose = make(rows, options.device)
        job = functools.partial(torchcfd.cfd_weights, x, dose, continuous=True)
        exact = torchcfd.cfd_weights(x, dose, continuous=True, solver="active_set")
        peer = jobs.at_equal_accuracy(peers.by_osqp, x, dose, "energy", exact)
        (ours, weights), (seconds, theirs) = in_turns([job, peer], 1, [4, 1])
        missed = error(theirs, exact)
        line = {"table": name, "torchcfd": f"{duration(ours)} (error {error(weights, exact):.0e})"}
        lines.append(line | {"OSQP": f"{duration(seconds)}, {seconds / ours:.0f}× (error {missed:.0e})"})
    print_table(lines)


def dose_memory(options):
    rows = 300 if options.quick else 50_000
    (seconds, passes), _, total = in_fresh_process(_large, rows, options.device)
    print_table(
        [{"rows": f"{rows:,}", "time": duration(seconds), "passes": passes, "MB in all": f"{total:.0f}"}]
    )


def moments(options):
    lines = []
    kinds = [{}, {"moments": 1}, {"moments": 1, "moment_tolerance": 0.001}, {"moments": 2}]
    for rows, treatment in (
        [(300, "e401")]
        if options.quick
        else [(600, "e401"), (1500, "e401"), (4000, "e401"), (None, "e401"), (4000, "age")]
    ):
        table, covariates = pension(rows)
        shared = {
            "covariates": [name for name in covariates if name != treatment],
            "continuous": treatment == "age",
        }

        def job(kind, table=table, treatment=treatment, shared=shared):
            return timed(lambda: torchcfd.balance(table, treatment, device=options.device, **shared, **kind))[
                0
            ]

        plain, *others = (
            torch.tensor([[job(kind) for kind in kinds] for _ in range(1 if options.quick else 5)])
            .amin(0)
            .tolist()
        )
        line = {"rows": f"{len(table):,}", "treatment": treatment, "plain": duration(plain)}
        names = "means", "means within 0.001", "means and squares"
        lines.append(line | {name: f"{each / plain:.2f}×" for name, each in zip(names, others, strict=True)})
    print_table(lines)


def caps(options):
    """The time of the solve under each `max_weight`, over that of the plain solve."""
    small, large = (100, 300) if options.quick else (1500, 4000)
    cases = {"the 401(k) table": pension_tensors(large), **dict(kinds_of_table(large))}
    lines = []
    for name, kernel, rows in [
        ("the 401(k) table", "energy", small),
        ("the 401(k) table", "energy", large),
        ("the 401(k) table", "gaussian", large),
        ("two", "energy", large),
        ("ten", "energy", large),
    ]:
        x, z = (each[:rows].to(options.device) for each in cases[name])
        limits = None, 3, 2, 1.5, 1.2, 1.05
        calls = [functools.partial(torchcfd.CFDWeights(kernel, max_weight=cap).solve, x, z) for cap in limits]
        runs = in_turns(calls, 1 if options.quick else 5)
        line = {"table": name, "kernel": kernel, "rows": f"{rows:,}"}
        for cap, (seconds, solution) in zip(limits, runs, strict=True):
            assert solution.converged
            cost = duration(seconds) if cap is None else f"{seconds / runs[0][0]:.1f}×"
            line[str(cap or "no cap")] = f"{cost} ({int(solution.iterations)})"
        lines.append(line)
    print_table(lines)
