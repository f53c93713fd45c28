"""The method written out plainly, with SciPy's distances and PIQP. It shares no code with the package."""

import itertools

import numpy as np
import piqp
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.special import gamma, kv

KERNELS = ["energy", "gaussian", "laplacian", "matern", "student"]


def sample(n, d=3, groups=2, seed=0, batch=()):
    """Confounded rows in float64, with every group present."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(*batch, n, d, generator=generator, dtype=torch.float64)
    score = x[..., 0] + torch.randn(*batch, n, generator=generator, dtype=torch.float64)
    return x, score.argsort(-1).argsort(-1) * groups // n


def relative_error(actual, expected):
    actual, expected = (torch.as_tensor(each).detach().cpu() for each in (actual, expected))
    return float((actual - expected).norm() / expected.norm())


def matern_function(r, nu):
    u = np.maximum(np.sqrt(2 * nu) * r, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * u**nu * kv(nu, u)


def median_bandwidth(x, kernel):
    distances = pdist(np.asarray(x), "cityblock" if kernel in ("laplacian", "student") else "euclidean")
    return np.median(distances[distances > 0]) if (distances > 0).any() else 1.0


def kernel_matrix(x, y, kernel, bandwidth, nu=2.5):
    x = np.asarray(x)
    y = np.asarray(y)
    if kernel == "energy":
        return -cdist(x, y)
    if kernel == "gaussian":
        return np.exp(-cdist(x, y, "sqeuclidean") / bandwidth**2)
    if kernel == "laplacian":
        return np.exp(-cdist(x, y, "cityblock") / bandwidth)
    if kernel == "matern":
        return matern_function(cdist(x, y) / bandwidth, nu)
    return matern_function(np.abs(x[:, None] - y[None]) / bandwidth, nu).prod(2)


def unexplained_variance(features, s, z):
    """The relative variance of s that is left when each row's log s is predicted from the other rows."""
    same = z[:, None] == z
    within = np.eye(len(s)) - same / same.sum(1)
    relative = s * same.sum(1) / (same @ s)
    features = within @ features
    squares = np.square(features).sum(0)
    damping = np.diag(1e-6 * squares + 1e-12 * squares.max() + 1e-300)
    rest = within - features @ np.linalg.solve(features.T @ features + damping, features.T)
    ratios = np.exp((rest @ np.log(relative.clip(1e-6)) / rest.diagonal().clip(1e-9)).clip(-14, 14))
    return min(np.var(ratios / ratios.mean()), np.var(relative))


def damped(gram, x, z, s):
    """The kernel under sampling weights as in docs/method.md, and what is added to the ridge."""
    n = len(x)
    pool = s / s.sum()
    centred = x - x.mean(0)
    centred = centred / (np.abs(centred).max() or 1)
    radius = np.square(centred).sum(1)
    side = centred @ np.log(np.arange(2, 2 + x.shape[1]))
    keys = np.c_[radius / (radius.max() or 1), side].astype(np.float32)
    distinct = np.unique(keys, axis=0, return_index=True)[1]
    count = min(len(distinct), 32 + int(2 * n**0.5), 128)
    rows = distinct[(2 * np.arange(count) + 1) * len(distinct) // (2 * count)]
    centring = np.eye(len(gram)) - np.isin(np.arange(len(gram)), rows) / count
    around = centring @ gram @ centring.T
    inner = around[np.ix_(rows, rows)]
    size = inner.diagonal().mean() + 1e-6 * abs(
        gram[rows[0], rows].mean() - gram[np.ix_(rows, rows)].mean() / 2
    )
    root = np.linalg.cholesky(inner + (1e-6 * size or 1) * np.eye(count))
    features = np.linalg.solve(root, around[rows]).T
    mean = pool @ features[:n]
    variance = max(pool @ around.diagonal()[:n] - mean @ mean, 1e-300)
    features = features - mean
    u = min(unexplained_variance(each, s, z) for each in (features[:n], centred))
    q = max(n * u, 1) ** 0.5
    kept = 1 / (1 + 10 * (q - 1) ** 2 / q)

    _, roots, directions = np.linalg.svd(
        np.sqrt(pool / variance)[:, None] * features[:n], full_matrices=False
    )
    shares = np.square(roots)
    first, tenth = np.interp([n / (2 * q), n / 10], np.arange(count + 1), np.r_[shares, 0])
    last = max(min(first, max(0.1 * shares @ shares, tenth)), 1e-9)
    ridge = 0.3 * max(1 - np.sum(shares / (1 + (last / shares.clip(1e-30)) ** 4)), 0) + 0.01
    cut = last * max((n * last / ridge) ** 0.25 - 1, 1e-3)
    smooth = features @ directions.T * (shares / (shares + cut)) ** 2
    return kept * gram + (1 - kept) * smooth @ smooth.T, (1 - kept) * ridge * variance


class Program:
    """The objective as a sum of squared distances between linear images of the masses."""

    def __init__(
        self,
        x,
        z,
        kernel="energy",
        *,
        estimand="ate",
        focal=None,
        three_way=True,
        ridge=0.01,
        max_weight=None,
        sample_weight=None,
        target=None,
        target_weight=None,
    ):
        x = np.asarray(x, float)
        z = np.asarray(z)
        n = len(x)
        labels = list(np.unique(z))
        s = np.ones(n) if sample_weight is None else np.asarray(sample_weight, float)
        points = x if target is None else np.vstack([x, np.asarray(target, float)])
        gram = kernel_matrix(points, points, kernel, median_bandwidth(x, kernel))
        aim = np.zeros(len(points))
        if target is not None:
            aim[n:] = 1 if target_weight is None else np.asarray(target_weight)
        elif estimand == "ate":
            aim[:] = s
        else:
            focal = labels[-1 if estimand == "att" else 0] if focal is None else focal
            aim[:] = s * (z == focal)
            labels.remove(focal)
        aim /= aim.sum()
        self.size = np.array([(z == label).sum() for label in z])
        self.base = s / np.array([s[z == label].sum() for label in z])
        self.rows = np.isin(z, labels)
        self.members = np.array([z[self.rows] == label for label in labels], float)
        self.peak = gram[0, 0]
        self.variance = self.peak - s @ gram[:n, :n] @ s / s.sum() ** 2
        rho = self.size**2 / float(n) ** 4 if ridge == "paper" else np.full(n, ridge * self.variance)
        if sample_weight is not None:
            gram, added = damped(gram, x, z, s)
            rho = (rho + added) / (self.base * self.size)
        block = gram[:n, :n][np.ix_(self.rows, self.rows)]
        contrasts = list(self.members)
        if three_way and estimand == "ate":
            contrasts += [first - second for first, second in itertools.combinations(self.members, 2)]
        self.quadratic = sum(np.outer(each, each) * block for each in contrasts) + np.diag(rho[self.rows])
        self.linear = -(gram @ aim)[:n][self.rows]
        self.constant = len(labels) * aim @ gram @ aim
        self.upper = (np.inf if max_weight is None else max_weight) * self.base[self.rows]

    def objective(self, weights):
        a = (np.asarray(weights, float) / self.size)[self.rows]
        a = a / (self.members @ a @ self.members)  # rounding to float32 leaves the constraints
        return a @ self.quadratic @ a + 2 * self.linear @ a + self.constant

    def solve(self):
        n = len(self.linear)
        size = len(self.size)
        # On the constraints, projecting changes only the linear term, and it makes the matrix convex.
        projector = np.eye(n) - self.members.T @ (self.members / self.members.sum(1, keepdims=True))
        offset = (np.eye(n) - projector) @ self.base[self.rows]
        scale = self.variance if self.variance > 0 else 1.0
        solver = piqp.DenseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, 1e-13)
        solver.setup(
            np.asfortranarray(projector @ self.quadratic @ projector / scale),
            size * projector @ (self.linear + self.quadratic @ offset) / scale,
            np.asfortranarray(self.members),
            np.full(len(self.members), float(size)),
            x_l=np.zeros(n),
            x_u=size * self.upper,
        )
        solver.solve()
        masses = self.base.copy()
        masses[self.rows] = solver.result.x / size
        return masses * self.size


def reference_weights(x, z, kernel="energy", **options):
    """Return the weights and the objective."""
    program = Program(x, z, kernel, **options)
    weights = program.solve()
    return torch.from_numpy(weights), program.objective(weights)
