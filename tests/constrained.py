"""Doses and moments written out plainly, for PIQP and SciPy. It shares no code with the package."""

import numpy as np
import piqp
import torch
from scipy.optimize import linprog

from tests.reference import Program, kernel_matrix, median_bandwidth


def dosed(n, d=3, seed=0, batch=()):
    """Rows in float64, and a dose that depends on them."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(*batch, n, d, generator=generator, dtype=torch.float64)
    noise = torch.randn(*batch, n, generator=generator, dtype=torch.float64)
    return x, 0.5 * x[..., 0] + 0.2 * x[..., -1].square() + 0.8 * noise


def centred(matrix, pool):
    centring = np.eye(len(pool)) - pool
    return centring @ matrix @ centring.T


def dose_matrix(x, dose, kernel="energy", pool=None, margins=True):
    """`kernel` is a name, or the Gram matrix of x."""
    x = np.asarray(x)
    dose = np.asarray(dose)[:, None]
    pool = np.full(len(x), 1 / len(x)) if pool is None else pool
    gram = kernel_matrix(x, x, kernel, median_bandwidth(x, kernel)) if isinstance(kernel, str) else kernel
    of_x = centred(gram, pool)
    of_dose = centred(-np.abs(dose - dose.T), pool)
    share = 1 / (1 + x.shape[1] ** 0.5)
    return of_x * of_dose + margins * ((1 - share) * of_x + share * of_dose)


def _solve(quadratic, linear, sums, upper, rows, limits):
    """Minimise aᵀQa + 2 linearᵀa with |rows a| ≤ limits. The variables are n times the masses."""
    n = len(linear)
    exact = limits == 0
    solver = piqp.DenseSolver()
    for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
        setattr(solver.settings, name, 1e-11)
    equal = np.vstack([sums, rows[exact]])
    ranges = {"G": np.asfortranarray(rows[~exact]), "h_l": -n * limits[~exact], "h_u": n * limits[~exact]}
    solver.setup(
        np.asfortranarray(quadratic),
        n * linear,
        np.asfortranarray(equal),
        np.r_[np.full(len(sums), float(n)), np.zeros(exact.sum())],
        **(ranges if (~exact).any() else {}),
        x_l=np.zeros(n),
        x_u=n * upper,
    )
    solver.solve()
    return solver.result.x / n


def powers(x, order):
    columns = [
        each**k for k in range(1, order + 1) for each in np.asarray(x).T if k == 1 or len(set(each)) > 2
    ]
    return np.reshape(columns, (-1, len(x))).T


def variance(values, two_valued):
    return np.where(two_valued, values.var(0), values.var(0, ddof=1))


def dose_weights(x, dose, kernel="energy", *, ridge=0.01, max_weight=np.inf, moments=0, moment_tolerance=0):
    quadratic = dose_matrix(x, dose, kernel)
    n = len(x)
    quadratic = quadratic / quadratic.diagonal().mean() + ridge * np.eye(n)
    of_x, of_dose = (powers(each, moments) for each in (x, np.asarray(dose)[:, None]))
    of_x, of_dose = (
        (f - f.mean(0)) / variance(f, [len(set(c)) < 3 for c in f.T]) ** 0.5 for f in (of_x, of_dose)
    )
    rows = np.c_[of_x, of_dose, of_x * of_dose[:, :1] if moments else of_x].T
    limits = np.r_[np.zeros(len(rows) - of_x.shape[1]), np.full(of_x.shape[1], float(moment_tolerance))]
    return torch.tensor(
        n * _solve(quadratic, np.zeros(n), np.ones((1, n)), np.full(n, max_weight / n), rows, limits)
    )


def targeted_dose_matrix(x, dose, target, kernel="energy", target_weight=None, pool=None):
    """Q with x centred on the target. `kernel` is a name, or the Gram matrix of x and then the target."""
    n = len(x)
    points = np.r_[x, target]
    dose = np.asarray(dose)
    pool = np.full(n, 1 / n) if pool is None else pool
    masses = np.ones(len(target)) if target_weight is None else np.asarray(target_weight)
    if isinstance(kernel, str):
        kernel = kernel_matrix(points, points, kernel, median_bandwidth(x, kernel))
    of_x = centred(kernel, np.r_[np.zeros(n), masses / masses.sum()])[:n, :n]
    of_dose = centred(-np.abs(dose[:, None] - dose), pool)
    share = 1 / (1 + points.shape[1] ** 0.5)
    return of_x * of_dose + (1 - share) * of_x + share * of_dose


def standardised_powers(values, sample, weights, order):
    """The powers of `values`, less their weighted means in `sample`, over their standard deviations there."""
    both = powers(np.r_[values, sample], order)
    two_valued = [len(set(column)) < 3 for column in both.T]
    masses = weights / weights.sum()
    both = both - masses @ both[len(values) :]
    squares = masses @ both[len(values) :] ** 2
    return both[: len(values)] / np.where(two_valued, squares, squares / (1 - masses @ masses)) ** 0.5


def targeted_dose_weights(
    x,
    dose,
    target,
    kernel="energy",
    *,
    target_weight=None,
    ridge=0.01,
    max_weight=np.inf,
    moments=0,
    moment_tolerance=0,
):
    n = len(x)
    quadratic = targeted_dose_matrix(x, dose, target, kernel, target_weight)
    quadratic = quadratic / quadratic.diagonal().mean() + ridge * np.eye(n)
    rows = np.zeros((0, n))
    limits = np.zeros(0)
    if moments:
        column = np.asarray(dose)[:, None]
        weights = np.ones(len(target)) if target_weight is None else np.asarray(target_weight)
        of_x = standardised_powers(x, target, weights, moments)
        of_dose = standardised_powers(column, column, np.ones(n), moments)
        rows = np.c_[of_x, of_dose, of_x * of_dose[:, :1]].T
        limits = np.r_[np.zeros(len(rows) - of_x.shape[1]), np.full(of_x.shape[1], float(moment_tolerance))]
    masses = _solve(quadratic, np.zeros(n), np.ones((1, n)), np.full(n, max_weight / n), rows, limits)
    return torch.tensor(n * masses)


def group_features(x, z, order, estimand):
    """Each row's features less the target's means, in the units of the tolerance."""
    f = powers(x, order)
    z = np.asarray(z)
    two_valued = [len(set(each)) < 3 for each in f.T]
    target = f if estimand == "ate" else f[z == z.max()]
    pooled = np.mean([variance(f[z == label], two_valued) for label in set(z)], 0) / 4
    spread = pooled if estimand == "ate" else variance(target, two_valued)
    f = f - target.mean(0)
    return f / np.where(spread > 1e-20, spread, np.square(f).mean(0)) ** 0.5


def moment_weights(x, z, kernel="energy", *, moments=1, moment_tolerance=0, **options):
    program = Program(x, z, kernel, **options)
    members = program.members
    features = group_features(x, z, moments, options.get("estimand", "ate"))
    projector = np.eye(members.shape[1]) - members.T @ (members / members.sum(1, keepdims=True))
    quadratic = projector @ program.quadratic @ projector / program.variance
    linear = projector @ (program.linear + program.quadratic @ program.base[program.rows]) / program.variance
    rows = np.vstack([member * features[program.rows].T for member in members])
    masses = program.base.copy()
    limits = np.full(len(rows), float(moment_tolerance))
    masses[program.rows] = _solve(quadratic, linear, members, program.upper, rows, limits)
    return torch.tensor(masses * program.size)


def least_tolerance(x, z, order=1, estimand="ate", max_weight=np.inf):
    features = group_features(x, z, order, estimand)
    z = np.asarray(z)
    tolerances = []
    for label in set(z) - ({z.max()} if estimand == "att" else set()):
        of_group = features[z == label].T
        m, n = of_group.shape
        last = np.eye(of_group.shape[1] + 1)[-1]
        bounds = [(0, max_weight / n)] * n + [(0, None)]
        ranges = np.c_[np.r_[of_group, -of_group], -np.ones(2 * m)]
        tolerances.append(linprog(last, ranges, np.zeros(2 * m), [1 - last], [1], bounds).fun)
    return max(tolerances)
