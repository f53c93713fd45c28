"""Time and memory as the sample grows. Each memory figure comes from a process of its own."""

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import jobs, layer, peers
from benchmarks.speed.measure import duration, error, in_fresh_process, pension, timed

PEERS = {name: peers.SOLVERS[name] for name in ("proxsuite", "PIQP", "OSQP", "qpth")}


def _whole_table(rows, device):
    return timed(lambda: jobs.fit(*pension(rows), device=device).effect("net_tfa", inference=None))[0]


def _large_batch(rows, device):
    return timed(lambda: layer.step(torchcfd.CFDWeights(), *layer.embeddings(rows, device=device)))[0]


def memory(options):
    cases = {
        "the whole 401(k) table": (_whole_table, 300 if options.quick else None),
        "forward and backward, 20,000 rows of width 16": (_large_batch, 300 if options.quick else 20_000),
    }
    rows = []
    for name, case in cases.items():
        seconds, above, total = in_fresh_process(*case, options.device)
        rows.append(
            {
                "": name,
                "time": duration(seconds),
                "MB above imports": f"{above:.0f}",
                "MB in all": f"{total:.0f}",
            }
        )
    print_table(rows)


def _solve(n, solver, device):
    data = torchcfd.simulate(n, seed=0, device=device)
    seconds, solution = timed(lambda: torchcfd.CFDWeights(solver=solver).solve(data.x, data.z))
    assert solution.converged
    missed = solution.approximation_error
    return seconds, int(solution.iterations), None if missed is None else float(missed)


def exact(options):
    n = 2500 if options.quick else 100_000
    (seconds, passes, _), _, total = in_fresh_process(_solve, n, "matrix_free", options.device)
    x = torchcfd.simulate(n, seed=0, dtype=torch.float32, device=options.device).x
    product = timed(lambda: torchcfd.gram("energy", x) @ x[:, 0], 3)[0]
    row = {"rows": f"{n:,}", "time": duration(seconds), "passes": passes, "MB in all": f"{total:.0f}"}
    print_table(
        [row | {"one float32 product": duration(product), "time in products": f"{seconds / product:.0f}"}]
    )


def low_rank(options):
    rows = []
    first = None
    for n in (600, 6000) if options.quick else (100_000, 1_000_000):
        (seconds, passes, missed), _, total = in_fresh_process(_solve, n, "low_rank", options.device)
        first = first or seconds
        row = {"rows": f"{n:,}", "time": f"{duration(seconds)}, {seconds / first:.1f}×", "passes": passes}
        rows.append(row | {"MB in all": f"{total:.0f}", "approximation error": f"{missed:.3f}"})
    print_table(rows)

    n, seeds = (1000, 1) if options.quick else (50_000, 6)
    print_table([_beside_exact(n, seed, options.device) for seed in range(seeds)])


def _beside_exact(n, seed, device):
    data = torchcfd.simulate(n, seed=seed, device=device)
    exact, approximate = (
        torchcfd.cfd_weights(data.x, data.z, solver=name) for name in ("matrix_free", "low_rank")
    )
    effect = torchcfd.estimate_effect(
        data.x, data.z, data.y, weights=exact, treatment=data.treatment, inference="influence", seed=0
    )
    estimate = float(torchcfd.weighted_effect(data.y, data.z, approximate, treatment=data.treatment))
    imbalances = [1e5 * torchcfd.CFDLoss()(data.x, data.z, weights) for weights in (None, exact, approximate)]
    return {
        "seed": seed,
        "true imbalance × 10⁵: unweighted, exact, low rank": ", ".join(f"{each:.1f}" for each in imbalances),
        "weights differ by": f"{error(approximate, exact):.2f}",
        "exact LATE": f"{effect.estimate:.3f} ± {effect.std_error:.3f}",
        "low-rank LATE": f"{estimate:.3f}",
        "gap in standard errors": f"{abs(estimate - effect.estimate) / effect.std_error:.2f}",
    }


def _point(name, n, device):
    def solve(data):
        if name in PEERS:
            return PEERS[name](data.x, data.z, "energy", tol)
        return torchcfd.cfd_weights(data.x, data.z, solver="low_rank" if "low" in name else "auto")

    small, data = (torchcfd.simulate(rows, seed=0, device=device) for rows in (200, n))
    if name in PEERS:
        tol = peers.loosest_tolerance(
            PEERS[name], [(small.x, small.z, "energy", torchcfd.cfd_weights(small.x, small.z))]
        )
    solve(small)
    return timed(lambda: solve(data))[0]


def curves(options):
    from matplotlib.figure import Figure

    sizes = {
        "torchcfd": [500, 1000, 3000, 10_000, 30_000, 100_000],
        "torchcfd, low rank": [10_000, 100_000, 1_000_000],
    }
    sizes |= dict.fromkeys(PEERS, (500, 1000, 3000))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    time_axes, memory_axes = figure.subplots(1, 2)
    for name, counts in sizes.items():
        counts = [300] if options.quick else counts
        seconds, megabytes, _ = zip(
            *(in_fresh_process(_point, name, n, options.device) for n in counts), strict=True
        )
        style = "o-" if name.startswith("torchcfd") else "s--"
        time_axes.loglog(counts, seconds, style, label=name)
        memory_axes.loglog(counts, megabytes, style)
    time_axes.set(xlabel="rows", ylabel="seconds", title="Time")
    memory_axes.set(xlabel="rows", ylabel="MB above the imports", title="Peak memory")
    time_axes.legend(frameon=False, loc="lower right")
    figure.savefig(options.figure, dpi=130)
    print(f"Drawn in {options.figure}")
