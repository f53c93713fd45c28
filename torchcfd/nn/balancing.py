"""From rows and an estimand to the quadratic program, and from its solution to weights.

All of this is plain, traceable PyTorch in float64, so autograd carries the gradient to and from the solve.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.tensors import Findings, working_dtype
from torchcfd.support.ranks import Ranks
from torchcfd.kernels import Kernel
from torchcfd.nn.rows import Groups, Rows, check_values, group_totals, rank_labels
from torchcfd.nn.sampling import limit_freedom, relative_weights
from torchcfd.nn.settings import Ridge, Settings
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.flatness import note_flatness
from torchcfd.operators.low_rank import approximate
from torchcfd.solvers import Solution
from torchcfd.solvers.choice import SOLVERS, choose_solver
from torchcfd.solvers.implicit import optimal_masses

DEFAULT_RANK = 512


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
    return groups.label == (1 if settings.estimand == "att" else 0)


def _aim(rows: Rows, groups: Groups, settings: Settings, findings: Findings) -> tuple[Tensor, Tensor, Tensor]:
    """Return the target's masses on the rows and then the target's rows, the rows to weight, and which
    problems lack a group."""
    weighted = groups.weight > 0
    if rows.target is not None:
        if settings.estimand != "ate":
            raise ValueError(
                f"target= and estimand={settings.estimand!r} both name a target. Give one of them."
            )
        findings.finite(rows.target, "target")
        masses = torch.ones_like(rows.target[..., 0], dtype=torch.float64)
        if rows.target_weight is not None:
            masses = rows.target_weight.double()
            findings.weights(masses, "target_weight")
            findings.error(masses.sum(1) == 0, "target_weight is all zero. At least one must be positive.")
        return (
            torch.cat([torch.zeros_like(groups.weight), _normalised(masses)], 1),
            weighted,
            groups.number < 1,
        )
    if settings.estimand == "ate":
        return _normalised(groups.weight), weighted, groups.number < 2
    focal = _focal_rows(rows.z, groups, settings, findings)
    return _normalised(groups.weight * focal), weighted & ~focal, (groups.number < 2) | ~focal.any(1)


class _Sizes(NamedTuple):
    variance: Tensor  # (B,): v = mean k(x, x) − mean k(x, x′)
    scale: Tensor  # (B,): the size of the kernel's values, and so of their rounding errors
    flat: Tensor  # (B,): v is lost in rounding


def _sizes(
    x: Tensor, pool: Tensor, diagonal: Tensor, mean: Tensor, bandwidth: Tensor | None, findings: Findings
) -> _Sizes:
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
    one_row = x.gather(1, pool.argmax(1)[:, None, None].expand(-1, 1, x.shape[2]))
    differ = ((x - one_row).abs().sum(2) * pool).sum(1) > 0
    alone = (pool.square() * diagonal).sum(1)
    narrow = (peak > 0) & ((mean - alone).abs() <= 1e-4 * alone)
    note_flatness(findings, differ & (variance <= 1e-6 * scale), differ & narrow, bandwidth)
    return _Sizes(variance, scale.masked_fill(~(scale > 0), 1), variance <= 1e-13 * scale)


def _ridge(ridge: Ridge, sizes: _Sizes, size: Tensor, n: Tensor, findings: Findings) -> Tensor:
    """Return ρ for each row, given its group's `size` and the problem's `n`."""
    if isinstance(ridge, str):
        absolute = (size / n.clamp(min=1).square()).square()
    else:
        if isinstance(ridge, Tensor):
            if ridge.requires_grad and ridge.device != size.device:
                raise ValueError(
                    f"ridge is on {ridge.device}, but x is on {size.device}. Call .to() on the layer."
                )
            learned, ridge = (
                ridge.requires_grad or isinstance(ridge, torch.nn.Parameter),
                ridge.to(size).reshape(()),
            )
            findings.finite(ridge, "ridge")
            if not learned:
                findings.error(ridge < 0, "ridge must not be negative.")
            ridge = ridge.abs()
        absolute = (ridge * sizes.variance)[:, None].expand_as(size)
    # Below the floor a Cholesky factorisation fails. Where all rows are alike, any ridge gives equal masses.
    scale = sizes.scale[:, None]
    return torch.where(sizes.flat[:, None], scale, torch.maximum(absolute, 1e-10 * scale))


def balance_rows(
    kernel: Kernel, settings: Settings, rows: Rows, ranks: Ranks | None, caller: str
) -> Solution:
    """Solve a flat batch. A `caller` with a name is told only once that a problem lacks a group."""
    n, findings = rows.x.shape[1], Findings()
    solver = choose_solver(settings.solver, n, rows.x.device)
    x, groups = check_values(rows, torch.float64, "sample_weight", findings)
    aim, weighted, lacking = _aim(rows, groups, settings, findings)
    findings.warning(
        lacking,
        "A problem lacks a group to balance (z has a single level, or no focal rows), so its weights are "
        "ones and carry no gradient. In training, larger or stratified batches avoid this.",
        once_for=caller,
    )
    pool, points = _normalised(groups.weight), findings.before(x)
    padded = torch.nn.functional.pad(pool, (0, aim.shape[1] - n))
    if rows.target is not None:
        points = torch.cat([points, rows.target.double()], 1)
    gram, bandwidth = bind(kernel, points, settings.backend, padded > 0)
    error, limit = None, None
    if rows.weight is not None:
        limit = limit_freedom(gram, groups, pool)
        gram = limit.gram
    if solver == "low_rank":
        gram, error = approximate(gram, padded + aim > 0, int(settings.rank or DEFAULT_RANK))
    elif solver == "matrix_free":
        gram = gram.sharded(ranks)

    pooled_aim = rows.target is None and settings.estimand == "ate"
    embeddings = multiply(gram, torch.stack([aim] if pooled_aim else [aim, padded], 2))
    embedding, of_pool = embeddings[..., 0], embeddings[:, :n, -1]
    mean, findings = (pool * of_pool).sum(1), Findings()
    if rows.target is not None:
        findings.error(~embedding.isfinite(), "The kernel's values overflow on target. Rescale it as x is.")
        gram = gram.map_points(lambda each: each[:, :n])
    diagonal = gram.diagonal() if limit is None else gram.diagonal() - limit.added[:, None]
    sizes = _sizes(x.detach(), pool, diagonal, mean, bandwidth, findings)
    counted = (groups.weight > 0).double()
    size = group_totals(counted, groups.label)
    ridge = _ridge(settings.ridge, sizes, size, counted.sum(1, keepdim=True), findings)
    if limit is not None:
        ridge = (
            (ridge + limit.ridge[:, None]) * limit.stress[:, None] / relative_weights(groups).clamp(min=1e-9)
        )
        sizes = sizes._replace(scale=sizes.scale + limit.added, variance=sizes.variance + limit.added)

    weighted = weighted & ~lacking[:, None]
    group = rank_labels(groups.label, weighted)
    count = (group.amax(1) + 1).double()
    coupled = float(settings.three_way and settings.estimand == "ate")
    upper = torch.full_like(pool, math.inf)
    if settings.max_weight is not None and settings.max_weight < math.inf:
        upper = groups.masses * float(settings.max_weight)
    least = ridge.masked_fill(~weighted, math.inf).amin(1).nan_to_num(posinf=0.0)
    fixed = [
        group,
        groups.masses * weighted,
        of_pool - mean[:, None] / 2,
        1 + coupled * (count - 1).clamp(min=0),
        sizes.scale,
        torch.maximum(least, torch.maximum(1e-4 * sizes.variance, 1e-6 * sizes.scale)),
    ]
    tol = float(settings.tol or SOLVERS[solver].TOLERANCE)
    masses, value, _, residual, iterations = optimal_masses(
        *gram.pack(),
        findings.before(embedding[:, :n]),
        ridge,
        upper,
        [each.detach() for each in fixed],
        -coupled,
        solver,
        tol,
        int(settings.max_iter or SOLVERS[solver].MAX_ITER),
    )
    unchanged = groups.weight / (group_totals(groups.weight, groups.label) / size.clamp(min=1)).clamp(
        min=1e-300
    )
    weights = torch.where(weighted, masses * size, unchanged)
    if settings.max_weight is not None and settings.max_weight < math.inf:
        # Rounding may have put a weight a hair above its bound. Mend that without touching the gradient.
        weights = weights - (weights - float(settings.max_weight) * unchanged).clamp(min=0).detach()
    objective, dtype = value + count * (aim * embedding).sum(1), working_dtype(rows.x)
    objective = objective if limit is None else objective / limit.stress
    return Solution(
        weights.to(rows.x.dtype),
        objective.to(dtype),
        residual.to(dtype),
        residual <= tol,
        iterations,
        solver,
        gram.backend,
        None if bandwidth is None else bandwidth.to(dtype),
        None if error is None else error.to(dtype),
    )
