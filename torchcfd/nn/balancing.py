"""From rows and an estimand to the quadratic program, and from its solution to weights.

All of this is plain, traceable PyTorch in float64, so autograd carries the gradient to and from the solve.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel
from torchcfd.nn.moments import Columns, hold_moments
from torchcfd.nn.rows import Groups, Rows, check_values, group_totals, rank_labels, split_dose, target_masses
from torchcfd.nn.sampling import Limit, limit_freedom
from torchcfd.nn.settings import FOCAL_GROUP, Ridge, Settings
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.dose import margin_weights, with_dose
from torchcfd.operators.flatness import note_flatness
from torchcfd.operators.low_rank import approximate
from torchcfd.operators.operator import Operator, rows_at
from torchcfd.solvers.choice import DENSE_ROWS, SOLVERS, choose_solver
from torchcfd.solvers.implicit import Method, optimum
from torchcfd.solvers.problem import Problem
from torchcfd.support.ranks import ALONE, Ranks

DEFAULT_RANK = 512
_MERGED_ROWS = 5000  # from here a product costs far more than the search for equal rows


def _normalised(weights: Tensor) -> Tensor:
    total = weights.sum(1, keepdim=True)
    return weights / total.masked_fill(total == 0, 1)


def _focal_rows(z: Tensor, groups: Groups, settings: Settings, findings: Findings) -> Tensor:
    if settings.focal is not None:
        return (z == settings.focal) & (groups.label >= 0)
    findings.error(
        groups.number > 2,
        f"With more than two groups, estimand={settings.estimand!r} needs focal=, a label of z.",
    )
    return groups.label == FOCAL_GROUP[settings.estimand]


class _Target(NamedTuple):
    """The distribution to match, and the rows that are weighted toward it."""

    masses: Tensor  # (B, n + m): on the sample's n rows, and then on the m rows of any separate target
    weighted: Tensor  # (B, n): the rows to weight
    lacking: Tensor  # (B,): the problems that lack a group


def _target(rows: Rows, groups: Groups, settings: Settings, findings: Findings) -> _Target:
    weighted = groups.weight > 0
    if rows.target is not None:
        masses = torch.nn.functional.pad(target_masses(rows, torch.float64, findings), (weighted.shape[1], 0))
        return _Target(masses, weighted, groups.number < 1)
    if settings.estimand == "ate":
        return _Target(_normalised(groups.weight), weighted, groups.number < 2 - settings.continuous)
    if settings.estimand not in FOCAL_GROUP:
        raise ValueError(
            f"The layer has no target for estimand={settings.estimand!r}. Pass that population as target, "
            "with target_weight."
        )
    focal = _focal_rows(rows.z, groups, settings, findings)
    return _Target(_normalised(groups.weight * focal), weighted & ~focal, (groups.number < 2) | ~focal.any(1))


class _Spread(NamedTuple):
    """The size and variance of the kernel's values, which set the ridge and the solver's tolerances."""

    variance: Tensor  # (B,): v = mean k(x, x) − mean k(x, x′)
    scale: Tensor  # (B,): the size of the kernel's values, and so of their rounding errors
    flat: Tensor  # (B,): v is lost in rounding


def _spread(
    x: Tensor, pool: Tensor, diagonal: Tensor, mean: Tensor, bandwidth: Tensor | None, findings: Findings
) -> _Spread:
    """Measure the kernel on the rows' masses, `pool`, and check that it is finite, definite and not flat."""
    peak = (pool * diagonal).sum(1)
    variance = peak - mean
    scale = torch.maximum(variance, peak.abs()).detach()
    findings.error(
        ~variance.isfinite(),
        "The kernel's values are NaN or overflow. Check its parameters, and rescale x if it is huge.",
    )
    findings.error(
        variance < -1e-9 * scale, "The kernel is not positive definite: it grows with the distance."
    )
    one_row = rows_at(x, pool.argmax(1, keepdim=True))
    differ = ((x - one_row).abs().sum(2) * pool).sum(1) > 0
    alone = (pool.square() * diagonal).sum(1)
    narrow = (peak > 0) & ((mean - alone).abs() <= 1e-4 * alone)
    note_flatness(findings, differ & (variance <= 1e-6 * scale), differ & narrow, bandwidth)
    return _Spread(variance, scale.masked_fill(~(scale > 0), 1), variance <= 1e-13 * scale)


def _ridge(ridge: Ridge, spread: _Spread, size: Tensor, n: Tensor, findings: Findings) -> Tensor:
    """Return ρ for each row, given its group's `size` and the problem's `n`."""
    if isinstance(ridge, str):
        absolute = (size / n.clamp(min=1).square()).square()
    else:
        if isinstance(ridge, Tensor):
            if ridge.requires_grad and ridge.device != size.device:
                raise ValueError(
                    f"ridge is on {ridge.device}, but x is on {size.device}. Call .to() on the layer."
                )
            learned = ridge.requires_grad or isinstance(ridge, torch.nn.Parameter)
            ridge = ridge.to(size).reshape(())
            findings.finite(ridge, "ridge")
            if not learned:
                findings.error(ridge < 0, "ridge must not be negative.")
            ridge = ridge.abs()
        absolute = (ridge * spread.variance)[:, None].expand_as(size)
    # Below the floor a Cholesky factorisation fails. Where all rows are alike, any ridge gives equal masses.
    scale = spread.scale[:, None]
    return torch.where(spread.flat[:, None], scale, torch.maximum(absolute, 1e-10 * scale))


class _BoundKernel(NamedTuple):
    """The kernel as the solver will see it. It covers the rows and, unless there is a dose, the target."""

    gram: Operator
    bandwidth: Tensor | None
    limit: Limit | None  # under sampling weights
    error: Tensor | None  # of a low-rank approximation
    undosed: tuple[Tensor, Tensor] | None  # with a dose: the diagonal and the mean of the covariates' kernel


def _program(
    x: Tensor, groups: Groups, target: _Target, bound: _BoundKernel, settings: Settings
) -> tuple[Problem, Tensor]:
    """Return the problem, and the constant (B,) to add to its value to get the objective."""
    n = x.shape[1]
    pool = _normalised(groups.weight)
    findings = Findings()
    gram = bound.gram
    limit = bound.limit
    padded = torch.nn.functional.pad(pool, (0, target.masses.shape[1] - n))
    has_target = padded.shape != pool.shape
    is_pooled = not has_target and settings.estimand == "ate"
    masses = torch.stack([target.masses] if is_pooled else [target.masses, padded], 2)
    embeddings = torch.zeros_like(masses)  # a dose's matrix is centred on the target, whose embedding is zero
    if bound.undosed is None:
        embeddings = multiply(gram, masses, merging=n > _MERGED_ROWS and not gram.is_factored)
    embedding = embeddings[..., 0]
    of_pool = embeddings[:, :n, -1]
    if has_target and bound.undosed is None:
        findings.error(~embedding.isfinite(), "The kernel's values overflow on target. Rescale it as x is.")
        gram = gram.on_first(n)
    diagonal = gram.diagonal() if limit is None else gram.diagonal() - limit.added[:, None]
    mean = (pool * of_pool).sum(1)
    spread = _spread(x.detach(), pool, *(bound.undosed or (diagonal, mean)), bound.bandwidth, findings)
    if bound.undosed is not None:
        variance = (pool * diagonal).sum(1)
        findings.error(
            ~variance.isfinite(),
            "The dose overflows, or the kernel's values overflow on target. Rescale z, or target as x is."
            if has_target
            else "The dose overflows. Rescale z.",
        )
        scale = variance.detach().clamp(min=math.prod(margin_weights(x.shape[2])))
        spread = _Spread(variance, scale, variance <= 1e-13 * scale)
    counted = (groups.weight > 0).double().sum(1, keepdim=True)
    ridge = _ridge(settings.ridge, spread, groups.size, counted, findings)
    if limit is not None:
        ridge = (ridge + limit.ridge[:, None]) * limit.stress[:, None] / groups.relative.clamp(min=1e-9)
        spread = spread._replace(scale=spread.scale + limit.added, variance=spread.variance + limit.added)

    weighted = target.weighted & ~target.lacking[:, None]
    group = rank_labels(groups.label, weighted)
    count = (group.amax(1) + 1).double()
    coupled = float(settings.three_way and settings.estimand == "ate" and not settings.continuous)
    least = ridge.masked_fill(~weighted, math.inf).amin(1).nan_to_num(posinf=0.0)
    return Problem(
        gram,
        between=-coupled,
        embedding=findings.before(embedding[:, :n]),
        ridge=ridge,
        upper=torch.full_like(pool, math.inf) if settings.cap is None else groups.masses * settings.cap,
        group=group,
        start=groups.masses * weighted,
        centre=of_pool - mean[:, None] / 2,
        within=1 + coupled * (count - 1).clamp(min=0),
        scale=spread.scale,
        curvature=torch.maximum(least, torch.maximum(1e-4 * spread.variance, 1e-6 * spread.scale)),
    ), count * (target.masses * embedding).sum(1)


def _bind(
    kernel: Kernel,
    points: Tensor,
    dose: Tensor | None,
    groups: Groups,
    target: _Target,
    settings: Settings,
    ranks: Ranks,
) -> _BoundKernel:
    """Bind the kernel to the points, and apply any dose, sampling weights and low-rank approximation."""
    pool = _normalised(groups.weight)
    error = None
    limit = None
    undosed = None
    n = pool.shape[1]
    padded = torch.nn.functional.pad(pool, (0, points.shape[1] - n))
    gram, bandwidth = bind(kernel, points, settings.backend, padded > 0)
    if dose is not None:
        exact = settings.solver != "low_rank"
        margins = margin_weights(points.shape[2])
        separate = target.masses if points.shape[1] > n else None
        dosed = with_dose(gram.sharded(ranks if exact else ALONE), dose, pool, margins, exact, separate)
        undosed = gram.diagonal()[:, :n], dosed.mean
        gram = dosed.gram.sharded(ALONE)
    if groups.is_sampled:
        limit = limit_freedom(gram, groups, pool, dose is not None)
        gram = limit.gram
    if settings.solver == "low_rank":
        rank = int(settings.rank or DEFAULT_RANK)
        counted = padded + target.masses > 0 if dose is None else pool > 0
        gram, error = approximate(gram, counted, rank, ranks, dose is not None)
    return _BoundKernel(gram, bandwidth, limit, error, undosed)


def _weights(masses: Tensor, weighted: Tensor, groups: Groups, cap: float | None) -> Tensor:
    """Turn masses into weights with mean one in each group. Rows that are not `weighted` keep theirs."""
    mean = group_totals(groups.weight, groups.label) / groups.size.clamp(min=1)
    unchanged = groups.weight / mean.clamp(min=1e-300)
    weights = torch.where(weighted, masses * groups.size, unchanged)
    # Rounding may have put a weight just above its bound. Clip it without changing the gradient.
    return weights if cap is None else weights - (weights - cap * unchanged).clamp(min=0).detach()


def balance_rows(
    kernel: Kernel, settings: Settings, rows: Rows, ranks: Ranks, caller: str, columns: Columns
) -> dict[str, Any]:
    """Return the fields of a `Solution` with one batch dimension.

    If `caller` is not empty, the warning that a group is lacking is given only once for that name.
    """
    n = rows.x.shape[1]
    findings = Findings()
    solver = choose_solver(settings.solver, n, settings.cap is not None, rows.x.device)
    rows, dose = split_dose(rows, torch.float64, findings) if settings.continuous else (rows, None)
    x, groups = check_values(rows, torch.float64, "sample_weight", findings)
    target = _target(rows, groups, settings, findings)
    findings.warning(
        target.lacking,
        "A problem lacks a group to balance (z has a single level, or no focal rows), so its weights are "
        "ones and carry no gradient. In training, larger or stratified batches avoid this.",
        once_for=caller,
    )
    points = findings.before(x if rows.target is None else torch.cat([x, rows.target.double()], 1))
    bound = _bind(kernel, points, dose, groups, target, settings, ranks)
    # Share the work, unless the solver is a fallback for lack of memory, which other ranks may not need.
    if solver == "matrix_free" and (settings.solver != "auto" or n > DENSE_ROWS):
        bound = bound._replace(gram=bound.gram.sharded(ranks))
    problem, constant = _program(x, groups, target, bound, settings)
    if settings.moments:
        moments, unmet = hold_moments(problem, points, dose, groups, target.masses, settings, columns)
        problem = replace(problem, moments=moments)
    tol = float(settings.tol or SOLVERS[solver].TOLERANCE)
    dtype = working_dtype(rows.x)
    result = optimum(problem, Method(solver, tol, int(settings.max_iter or SOLVERS[solver].MAX_ITER)))
    weights = _weights(result.masses, problem.group >= 0, groups, settings.cap).to(rows.x.dtype)
    objective = (result.value + constant) / (1 if bound.limit is None else bound.limit.stress)
    return {
        "weights": weights.masked_fill(unmet[:, None], math.nan) if settings.moments else weights,
        "objective": objective.to(dtype),
        "residual": result.residual.to(dtype),
        "converged": result.residual <= tol,
        "iterations": result.iterations,
        "solver": solver,
        "backend": bound.gram.backend,
        "bandwidth": None if bound.bandwidth is None else bound.bandwidth.to(dtype),
        "approximation_error": None if bound.error is None else bound.error.to(dtype),
    }
