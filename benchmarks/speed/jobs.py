"""From the 401(k) table to an effect and its interval. Every solver must get the weights within 1e-3."""

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import peers
from benchmarks.speed.measure import duration, error, pension, timed
from torchcfd.inference.draws import draw_rows, paper_sizes

KERNELS = ["energy", "gaussian", "laplacian", "matern", "student"]


def fit(table, covariates, **options):
    return torchcfd.balance(table, "p401", covariates, "e401", scale="minmax", **options)


def _tensors(table, covariates):
    x = torch.tensor(table[covariates].to_numpy(float))
    return (x - x.amin(0)) / (x.amax(0) - x.amin(0)), torch.tensor(table.e401.to_numpy())


def _with_exact(x, z, kernel):
    return x, z, kernel, torchcfd.cfd_weights(x, z, kernel, solver="active_set")


def _measure_job(kernel, table, covariates, device):
    def job():
        found = fit(table, covariates, kernel=kernel, device=device)
        found.effect("net_tfa", inference=None)
        return found.solution

    x, z = _tensors(table, covariates)
    ours, solution = timed(job, 5)
    exact = _with_exact(x, z, kernel)[-1]
    row = {"kernel": kernel, "torchcfd": f"{duration(ours)} (error {error(solution.weights, exact):.0e})"}
    for name, peer in (("PIQP", peers.by_piqp), ("OSQP", peers.by_osqp), ("qpth", peers.by_qpth)):
        row[name] = ""
        if kernel == "energy" or name == "PIQP":
            tol = peers.loosest_tolerance(peer, [_with_exact(x[:600], z[:600], kernel)])
            while True:  # only the run that is accurate enough counts
                seconds, weights = timed(
                    lambda peer=peer, tol=tol: peer(x.to(device), z.to(device), kernel, tol)
                )
                if error(weights, exact) <= 1e-3 or tol < 1e-10:
                    break
                tol /= 10
            row[name] = f"{duration(seconds)}, {seconds / ours:.0f}× (error {error(weights, exact):.0e})"
    return row


def whole_job(options):
    table, covariates = pension(200 if options.quick else 4000)
    print_table([_measure_job(kernel, table, covariates, options.device) for kernel in KERNELS])


def subsampling(options):
    table, covariates = pension(1500 if options.quick else None)
    (x, z), draws = _tensors(table, covariates), 20 if options.quick else 500
    found = fit(table, covariates, device=options.device)
    ours, _ = timed(lambda: found.effect("net_tfa", "paper", draws=draws, seed=0), 2)
    by_size = [torch.tensor(draw_rows(len(x), size, draws, 0)) for size in paper_sizes(len(x))]
    tol = peers.loosest_tolerance(
        peers.by_osqp, [_with_exact(x[rows[0]], z[rows[0]], "energy") for rows in by_size]
    )
    loop, _ = timed(
        lambda: [peers.by_osqp(x[rows], z[rows], "energy", tol) for each in by_size for rows in each]
    )
    row = {"solves": len(by_size) * draws, "torchcfd": duration(ours)}
    print_table([row | {"OSQP loop": f"{duration(loop)}, {loop / ours:.0f}× (tolerance {tol:.0e})"}])
