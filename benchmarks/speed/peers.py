"""The same weights from other solvers, each given the best-posed form of the problem that we know.

The matrix is centred, so it is convex, and scaled so that the variables and its entries are near one.
"""

import numpy as np
import osqp
import piqp
import torch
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


def program(x, z, kernel="energy"):
    """Return Q, A and the map from a solution to weights, for min uᵀQu / 2 with A u = n and u ≥ 0."""
    gram, n = gram_matrix(x, kernel), z.shape[-1]
    means = gram.mean(-1, keepdim=True)
    gram = gram - means - means.mT + means.mean(-2, keepdim=True)
    variance = gram.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    same, members = z[..., None] == z[..., None, :], torch.stack([z == 0, z == 1], -2).to(x.dtype)
    quadratic = gram / variance * (3 * same - 1) + 0.01 * torch.eye(n, dtype=x.dtype, device=x.device)
    return quadratic, members, same.sum(-1).to(x.dtype) / n


def by_osqp(x, z, kernel, tol):
    quadratic, members, share = (each.numpy() for each in program(x.cpu(), z.cpu(), kernel))
    n, solver = len(z), osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(np.triu(quadratic)),
        np.zeros(n),
        sparse.vstack([sparse.csc_matrix(members), sparse.identity(n)], format="csc"),
        np.r_[n, n, np.zeros(n)],
        np.r_[n, n, np.full(n, np.inf)],
        eps_abs=tol,
        eps_rel=tol,
        max_iter=200_000,
        verbose=False,
    )
    return torch.tensor(solver.solve().x * share)


def by_piqp(x, z, kernel, tol):
    quadratic, members, share = (each.numpy() for each in program(x.cpu(), z.cpu(), kernel))
    n, solver = len(z), piqp.DenseSolver()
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
    zeros, identity = quadratic.new_zeros(batch, n), torch.eye(n).to(quadratic).expand(batch, n, n)
    solver = QPFunction(eps=tol, verbose=-1, check_Q_spd=False)
    return solver(quadratic, zeros, -identity, zeros, members, quadratic.new_full((batch, 2), n)) * share


def loosest_tolerance(peer, problems, accuracy=1e-3):
    """The loosest power of ten at which a peer's weights are within `accuracy` on (x, z, kernel, exact)."""
    for tol in 10.0 ** -np.arange(1, 11):
        if all(
            (peer(x, z, kernel, tol).cpu() - exact.cpu()).norm() <= accuracy * exact.norm()
            for x, z, kernel, exact in problems
        ):
            break
    return float(tol)
