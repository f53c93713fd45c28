"""The same weights from other solvers, each given the best-posed form of the problem that we know.

The matrix is centred, so it is convex, and scaled so that the variables and its entries are near one.
"""

import functools

import moreau
import moreau.torch
import numpy as np
import osqp
import piqp
import torch
from proxsuite import proxqp
from proxsuite.torch import qplayer
from qpth.qp import QPFunction
from scipy import sparse


def gram_matrix(x, kernel):
    order = 1 if kernel in ("laplacian", "student") else 2
    distances = torch.cdist(x, x, order, compute_mode="donot_use_mm_for_euclid_dist")
    if kernel == "energy":
        return -distances
    bandwidth = float(np.median(distances[distances > 0].cpu().numpy()))
    if kernel != "matern" and kernel != "student":
        return (-((distances / bandwidth) ** order)).exp()
    gram = 1
    for gaps in [distances] if kernel == "matern" else ((column[:, None] - column).abs() for column in x.T):
        u = 5**0.5 * gaps / bandwidth
        gram = gram * (1 + u + u * u / 3) * (-u).exp()
    return gram


def _centred(gram):
    means = gram.mean(-1, keepdim=True)
    return gram - means - means.mT + means.mean(-2, keepdim=True)


def _dose_program(x, dose, kernel):
    of_x = _centred(gram_matrix(x, kernel))
    of_dose = _centred(-(dose[:, None] - dose).abs())
    share = 1 / (1 + x.shape[1] ** 0.5)
    quadratic = of_x * of_dose + (1 - share) * of_x + share * of_dose
    quadratic = quadratic / quadratic.diagonal().mean() + 0.01 * torch.eye(len(x), dtype=x.dtype)
    return quadratic, torch.ones_like(dose)[None], torch.ones_like(dose)


def program(x, z, kernel="energy"):
    """Return Q, A and the map from a solution to weights, for min uᵀQu / 2 with A u = n and u ≥ 0."""
    if z.is_floating_point():
        return _dose_program(x, z, kernel)
    gram = _centred(gram_matrix(x, kernel))
    n = z.shape[-1]
    variance = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    same = z[..., None] == z[..., None, :]
    members = torch.stack([z == 0, z == 1], -2).to(x.dtype)
    quadratic = gram / variance * (3 * same - 1) + 0.01 * torch.eye(n, dtype=x.dtype, device=x.device)
    return quadratic, members, same.sum(-1).to(x.dtype) / n


def by_osqp(x, z, kernel, tol):
    quadratic, members, share = (each.numpy() for each in program(x.cpu(), z.cpu(), kernel))
    n = len(z)
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(np.triu(quadratic)),
        np.zeros(n),
        sparse.vstack([sparse.csc_matrix(members), sparse.identity(n)], format="csc"),
        np.r_[[n] * len(members), np.zeros(n)],
        np.r_[[n] * len(members), np.full(n, np.inf)],
        eps_abs=tol,
        eps_rel=tol,
        max_iter=200_000,
        verbose=False,
    )
    return torch.tensor(solver.solve().x * share)


def by_piqp(x, z, kernel, tol):
    quadratic, members, share = (each.numpy() for each in program(x.cpu(), z.cpu(), kernel))
    n = len(z)
    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tol
    solver.setup(quadratic.T, np.zeros(n), np.asfortranarray(members), np.full(2, float(n)), x_l=np.zeros(n))
    solver.solve()
    return torch.tensor(solver.result.x * share)


def by_qpth(x, z, kernel="energy", tol=1e-12):
    """Batched and differentiable, by qpth's own backward pass."""
    if x.ndim == 2:
        return by_qpth(x[None], z[None], kernel, tol)[0]
    batch, n = z.shape
    quadratic, members, share = program(x.double(), z, kernel)
    zeros = quadratic.new_zeros(batch, n)
    identity = torch.eye(n).to(quadratic).expand(batch, n, n)
    solver = QPFunction(eps=tol, verbose=-1, check_Q_spd=False)
    return solver(quadratic, zeros, -identity, zeros, members, quadratic.new_full((batch, 2), n)) * share


def by_proxsuite(x, z, kernel, tol):
    """Use proxsuite's dense solver, with the bounds as box constraints."""
    quadratic, members, share = (each.numpy() for each in program(x.cpu(), z.cpu(), kernel))
    n = len(z)
    solver = proxqp.dense.QP(n, 2, 0, True)
    solver.settings.eps_abs = tol
    box = np.zeros(n), np.full(n, 1e20)
    solver.init(quadratic, np.zeros(n), members, np.full(2, float(n)), None, None, None, *box)
    solver.solve()
    return torch.tensor(solver.results.x * share)


def by_proxsuite_layer(x, z, kernel="energy", tol=1e-6):
    batch, n = z.shape
    quadratic, members, share = program(x.double().cpu(), z.cpu(), kernel)
    zeros = quadratic.new_zeros(batch, n)
    identity = torch.eye(n).to(quadratic).expand(batch, n, n)
    solver = qplayer.QPFunction(eps=tol, omp_parallel=True)
    sums = quadratic.new_full((batch, 2), n)
    return solver(quadratic, zeros, members, sums, identity, zeros, zeros + 1e20)[0] * share


@functools.cache
def _moreau_solver(batch, n, tol):
    """The solver is cached, as a layer would cache it. Its constraints are the two sums, then the bounds."""
    columns = torch.arange(n)
    tolerances = {"tol_gap_abs": tol, "tol_gap_rel": tol, "tol_feas": tol}
    return moreau.torch.Solver(
        n=n,
        m=n + 2,
        P_row_offsets=n * torch.arange(n + 1),
        P_col_indices=columns.repeat(n),
        A_row_offsets=torch.cat([torch.tensor([0, n]), 2 * n + torch.arange(n + 1)]),
        A_col_indices=columns.repeat(3),
        cones=moreau.Cones(num_zero_cones=2, num_nonneg_cones=n),
        settings=moreau.Settings(
            device="cpu", batch_size=batch, ipm_settings=moreau.IPMSettings(**tolerances)
        ),
    )


def by_moreau(x, z, kernel="energy", tol=1e-8):
    """Batched and differentiable. moreau chooses its algorithm itself."""
    if x.ndim == 2:
        return by_moreau(x[None], z[None], kernel, tol)[0]
    batch, n = z.shape
    quadratic, members, share = program(x.double().cpu(), z.cpu(), kernel)
    quadratic, zeros = (quadratic + quadratic.mT) / 2, quadratic.new_zeros(batch, n)
    entries = torch.cat([members.flatten(1), zeros - 1], 1)
    sums = torch.cat([zeros[:, :2] + n, zeros], 1)
    return _moreau_solver(batch, n, tol).solve(quadratic.flatten(1), entries, zeros, sums).x * share


SOLVERS = {"proxsuite": by_proxsuite, "PIQP": by_piqp, "OSQP": by_osqp, "qpth": by_qpth, "moreau": by_moreau}
LAYERS = {"qpth": by_qpth, "moreau": by_moreau, "proxsuite": by_proxsuite_layer}


def loosest_tolerance(peer, problems, accuracy=1e-3):
    """The loosest power of ten at which a peer's weights are within `accuracy` on (x, z, kernel, exact)."""
    for tol in 10.0 ** -np.arange(1, 11):
        if all(
            (peer(x, z, kernel, tol).cpu() - exact.cpu()).norm() <= accuracy * exact.norm()
            for x, z, kernel, exact in problems
        ):
            break
    return float(tol)
