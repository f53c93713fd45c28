"""The time from the 401(k) table to an effect. Every solver must come within 1e-3 of the exact weights."""

import functools

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import peers
from benchmarks.speed.measure import duration, error, pension, pension_tensors, timed
from torchcfd.inference.draws import draw_rows, paper_sizes

KERNELS = ["energy", "gaussian", "laplacian", "matern", "student"]


def fit(table, covariates, **options):
    return torchcfd.balance(table, "p401", covariates, "e401", scale="minmax", **options)


def _with_exact(x, z, kernel):
    return (
        x,
        z,
        kernel,
        torchcfd.cfd_weights(x, z, kernel, solver="active_set", continuous=z.is_floating_point()),
    )


def at_equal_accuracy(peer, x, z, kernel, exact):
    """Tighten the peer's tolerance until its weights are within 1e-3. Only that last run is timed."""
    tol = peers.loosest_tolerance(peer, [_with_exact(x[:600], z[:600], kernel)]) * 10
    while True:
        seconds, weights = timed(lambda tol=tol: peer(x, z, kernel, tol))
        if error(weights, exact) <= 1e-3 or tol < 1e-10:
            return seconds, error(weights, exact)
        tol /= 10


def _ours(table, covariates, **options):
    def job():
        balanced = fit(table, covariates, **options)
        balanced.effect("net_tfa", inference=None)
        return balanced.solution

    return timed(job, 7)


def _measure_job(kernel, names, options):
    rows = 200 if options.quick else 4000
    x, z = (each.to(options.device) for each in pension_tensors(rows))
    ours, solution = _ours(*pension(rows), kernel=kernel, device=options.device)
    exact = _with_exact(x, z, kernel)[-1]
    row = {"kernel": kernel, "torchcfd": f"{duration(ours)} (error {error(solution.weights, exact):.0e})"}
    for name in names:
        seconds, missed = at_equal_accuracy(peers.SOLVERS[name], x, z, kernel, exact)
        row[name] = f"{duration(seconds)}, {seconds / ours:.0f}× (error {missed:.0e})"
    return row


def whole_job(options):
    print_table([_measure_job(kernel, ["proxsuite", "PIQP"], options) for kernel in KERNELS])


def against_slow_solvers(options):
    print_table([_measure_job("energy", ["OSQP", "qpth", "moreau"], options)])


def against_statspai(options):
    """statspai scales the columns and sets the ridge differently, so only the times are compared."""
    import statspai

    rows = []
    for size in [200] if options.quick else [4000, None]:
        table, covariates = pension(size)
        ours, _ = _ours(table, covariates, device=options.device)
        weigh = functools.partial(statspai.weightit, table, "e401", covariates, method="energy")
        theirs, _ = timed(weigh, 2 if size else 1)
        row = {"rows": f"{len(table):,}", "torchcfd": duration(ours)}
        rows.append(row | {"statspai": f"{duration(theirs)}, {theirs / ours:.0f}×"})
    print_table(rows)


def subsampling(options):
    table, covariates = pension(1500 if options.quick else None)
    x, z = pension_tensors(len(table) if options.quick else None)
    draws = 20 if options.quick else 500
    balanced = fit(table, covariates, device=options.device)
    ours, _ = timed(lambda: balanced.effect("net_tfa", "paper", draws=draws, seed=0), 2)
    by_size = [torch.tensor(draw_rows(len(x), size, draws, 0)) for size in paper_sizes(len(x))]
    tol = peers.loosest_tolerance(
        peers.by_osqp, [_with_exact(x[rows[0]], z[rows[0]], "energy") for rows in by_size]
    )
    loop, _ = timed(
        lambda: [peers.by_osqp(x[rows], z[rows], "energy", tol) for each in by_size for rows in each]
    )
    row = {"solves": len(by_size) * draws, "torchcfd": duration(ours)}
    print_table([row | {"OSQP loop": f"{duration(loop)}, {loop / ours:.0f}× (tolerance {tol:.0e})"}])
