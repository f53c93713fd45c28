"""The time from the 401(k) table to an effect. Every solver must come within 1e-3 of the exact weights."""

import functools

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import peers
from benchmarks.speed.measure import duration, error, in_turns, pension, pension_tensors, timed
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
    """Tighten the peer's tolerance until its weights are within 1e-3, and return a call at that tolerance."""
    tol = peers.loosest_tolerance(peer, [_with_exact(x[:600], z[:600], kernel)]) * 10
    while error(peer(x, z, kernel, tol), exact) > 1e-3 and tol >= 1e-10:
        tol /= 10
    return functools.partial(peer, x, z, kernel, tol)


def _ours(table, covariates, **options):
    balanced = fit(table, covariates, **options)
    balanced.effect("net_tfa", inference=None)
    return balanced.solution


def _measure_job(kernel, names, options, turns=2):
    rows = 200 if options.quick else 4000
    x, z = (each.to(options.device) for each in pension_tensors(rows))
    exact = _with_exact(x, z, kernel)[-1]
    calls = [functools.partial(_ours, *pension(rows), kernel=kernel, device=options.device)]
    calls += [at_equal_accuracy(peers.SOLVERS[name], x, z, kernel, exact) for name in names]
    (ours, solution), *others = in_turns(calls, turns, [4] + [1] * len(names))
    row = {"kernel": kernel, "torchcfd": f"{duration(ours)} (error {error(solution.weights, exact):.0e})"}
    for name, (seconds, weights) in zip(names, others, strict=True):
        row[name] = f"{duration(seconds)}, {seconds / ours:.0f}× (error {error(weights, exact):.0e})"
    return row


def in_products(options):
    """The yardstick is one float32 product with the same rows' Gram matrix."""
    rows = 200 if options.quick else 4000
    x = pension_tensors(rows)[0].float().to(options.device)
    job = functools.partial(fit, *pension(rows), device=options.device)
    (product, _), (ours, balanced) = in_turns(
        [lambda: torchcfd.gram("energy", x) @ x[:, 0], job], 15, [10, 1]
    )
    row = {"one product": duration(product), "balance": duration(ours), "ratio": f"{ours / product:.0f}"}
    print_table([row | {"passes": int(balanced.solution.iterations)}])


def whole_job(options):
    print_table([_measure_job(kernel, ["proxsuite", "PIQP"], options) for kernel in KERNELS])


def against_slow_solvers(options):
    print_table([_measure_job("energy", ["OSQP", "qpth", "moreau"], options, 1)])


def against_statspai(options):
    """statspai scales the columns and sets the ridge differently, so only the times are compared."""
    import statspai

    rows = []
    for size in [200] if options.quick else [4000, None]:
        table, covariates = pension(size)
        job = functools.partial(_ours, table, covariates, device=options.device)
        weigh = functools.partial(statspai.weightit, table, "e401", covariates, method="energy")
        (ours, _), (theirs, _) = in_turns([job, weigh], 3 if size else 1, [4, 1])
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
