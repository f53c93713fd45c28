"""``solver="static"``: the program of ``balancing.py``, on a stored matrix and with its checks deferred."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfd.checks.deferred import Deferred, Watch
from torchcfd.kernels import Kernel
from torchcfd.kernels.base import beside
from torchcfd.nn.rows import Rows
from torchcfd.nn.settings import FOCAL_GROUP, Settings
from torchcfd.nn.static_rows import NOT_FINITE, StaticRows, backend_for, read_rows, watch_flatness
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import entries, multiply
from torchcfd.operators.dose import margin_weights, with_dose
from torchcfd.operators.operator import Operator
from torchcfd.solvers import memory
from torchcfd.solvers.static import solve
from torchcfd.support.devices import without_autocast

_FLAT = {torch.float32: 1e-6, torch.float64: 1e-13}  # below this share of the kernel's size, v is rounding
_LACKING = Watch(
    "A group to balance was lacking in {} problems (z has a single level, or no focal rows), so their "
    "weights were ones and carried no gradient. In training, larger or stratified batches avoid this.",
    is_once=True,
)
_UNCONVERGED = Watch(
    "solver='static' did not converge on {} problems. Their weights were feasible, but not optimal. Use a "
    "larger ridge, raise max_iter, or give x in float64. A kernel of your own must be positive definite.",
    "ConvergenceWarning",
    tolerated=0.02,
)


class _Design(NamedTuple):
    pool: Tensor  # (B, n, 1): equal masses on all rows
    target: Tensor  # (B, n + m, 1)
    weighted: Tensor | None  # (B, n, 1): one for the rows to weight, or None for all that are present
    lacking: Tensor  # (B, 1, 1)


def _focal_rows(rows: StaticRows, settings: Settings, deferred: Deferred) -> Tensor:
    if settings.focal is not None:
        return rows.z == settings.focal
    deferred.error(
        rows.groups[:, 0, 0] > 2,
        f"With more than two groups, estimand={settings.estimand!r} needs focal=, a label of z.",
    )
    return rows.z == (rows.z.amax if FOCAL_GROUP[settings.estimand] else rows.z.amin)(1, keepdim=True)


def _design(rows: StaticRows, settings: Settings, deferred: Deferred) -> _Design:
    n = rows.z.shape[1]
    present = rows.present
    pool = (
        torch.full_like(rows.shares, 1 / n)
        if present is None
        else present / present.sum(1, True).clamp(min=1)
    )
    if rows.target is not None:
        return _Design(pool, pad(rows.target, (0, 0, n, 0)), None, rows.groups < 1)
    if settings.estimand == "ate":
        return _Design(pool, pool, None, rows.groups < 2 - settings.continuous)
    focal = _focal_rows(rows, settings, deferred)[..., None]
    target = rows.shares * focal
    lacking = (rows.groups < 2) | (target.sum(1, keepdim=True) == 0)
    return _Design(pool, target, (~(focal | lacking)).to(pool.dtype), lacking)


class _Matrix(NamedTuple):
    values: Tensor  # (B, n, n + m), or (B, n, n) for a dose
    target: Tensor | None  # as in `solve.Inputs`
    of_target: Tensor | None
    peak: Tensor  # (B, 1, 1): the mean of the diagonal
    variance: Tensor  # (B, 1, 1): v


def _matrix(gram: Operator, rows: StaticRows, design: _Design, continuous: bool) -> _Matrix:
    n = rows.z.shape[1]
    pool = design.pool
    if continuous:
        target = None if rows.target is None else design.target[..., 0]
        margins = margin_weights(rows.points.shape[2])
        gram = with_dose(gram, rows.z, pool[..., 0], margins, target=target).gram
    has_target = rows.target is not None and not continuous
    values = entries(gram.block(slice(n), slice(None)) if has_target else gram)
    if continuous:
        peak = (values.diagonal(dim1=1, dim2=2)[..., None] * pool).sum(1, keepdim=True)
        return _Matrix(values, None, None, peak, peak)
    of_target = None if rows.target is None else multiply(gram.on_rows(slice(n, None)), rows.target)
    peak = values[:, :1, :1]  # every kernel is translation-invariant
    square = values[..., :n] if has_target else values
    mean = square.mean((1, 2), True) if rows.present is None else (square * pool * pool.mT).sum((1, 2), True)
    return _Matrix(values, design.target, of_target, peak, peak - mean)


def _relative_ridge(settings: Settings, rows: StaticRows, variance: Tensor, deferred: Deferred) -> Any:
    """As a multiple of v."""
    ridge = settings.ridge
    if isinstance(ridge, str):
        count = rows.z.shape[1] if rows.present is None else rows.present.sum(1, keepdim=True).clamp(min=1)
        return (rows.sizes / count**2).square() / variance.clamp(min=1e-30)
    if not isinstance(ridge, Tensor):
        return float(ridge)
    is_learned = ridge.requires_grad or isinstance(ridge, torch.nn.Parameter)
    ridge = beside(ridge, variance).reshape(())
    is_valid = ridge.isfinite() if is_learned else ridge.isfinite() & (ridge >= 0)
    deferred.error(~is_valid.expand(len(variance)), "ridge is negative, NaN or infinite.")
    return ridge.abs()


def _refuse(rows: Rows) -> None:
    if rows.weight is not None:
        raise ValueError(
            "solver='static' cannot take sample_weight. To keep the weights from undoing it takes an "
            "eigendecomposition, which waits for the device. Use solver='auto', or mask= to leave rows out."
        )
    x = rows.x
    if x.device.type != "cpu" or torch.compiler.is_compiling():
        return
    if shortage := memory.shortage("static", x.shape[1], solve.MATRICES // 2, x.device):
        raise MemoryError(f"{shortage} Use solver='matrix_free', which stores no matrix.")


def balance_statically(kernel: Kernel, settings: Settings, given: Rows, caller: str) -> dict[str, Any]:
    """Return the fields of a `Solution` with one batch dimension."""
    _refuse(given)
    deferred = Deferred(caller)
    rows = read_rows(given, settings.continuous, deferred)
    design = _design(rows, settings, deferred)
    n = rows.z.shape[1]
    counted = None
    if rows.present is not None or rows.target is not None:
        counted = pad(design.pool[..., 0] > 0, (0, rows.points.shape[1] - n))
    gram, bandwidth = bind(kernel, rows.points, backend_for(settings.backend, given.x.device), counted)
    with without_autocast(given.x.device):
        matrix = _matrix(gram, rows, design, settings.continuous)
        if not settings.continuous:
            watch_flatness(kernel, matrix.values[..., :n], rows, deferred)
        fields = _solved(matrix, rows, design, settings, deferred)
    fields["weights"] = fields["weights"].to(given.x.dtype)
    return fields | {"solver": "static", "backend": gram.backend, "bandwidth": bandwidth}


def _solved(
    matrix: _Matrix, rows: StaticRows, design: _Design, settings: Settings, deferred: Deferred
) -> dict[str, Any]:
    variance = matrix.variance
    rounding = _FLAT[variance.dtype] * matrix.peak.detach().abs()
    is_flat = variance <= rounding
    unit = variance.detach().masked_fill(is_flat, 1)
    relative = _relative_ridge(settings, rows, variance, deferred)
    ridge = (variance / unit * relative).masked_fill(
        is_flat, 1
    )  # where all rows are alike, any ridge will do

    same = rows.same
    start = rows.shares
    groups = rows.groups
    if design.weighted is not None:
        same = same * design.weighted
        start = start * design.weighted
        groups = start.sum(1, keepdim=True).round()
    three_way = bool(settings.three_way) and settings.estimand == "ate" and not settings.continuous
    rounds = int(settings.max_iter or (solve.ROUNDS if settings.cap is None else solve.ROUNDS_WITH_CAP))
    inputs = solve.Inputs(matrix.values, ridge, matrix.target, matrix.of_target, unit, same, start, groups)
    masses, value, residual, _, _ = solve.static_masses(*inputs, three_way, settings.cap, rounds)

    weights = masses * rows.sizes
    if settings.cap is not None:  # rounding may have put a weight just above its bound
        weights = weights - (weights - settings.cap).clamp(min=0).detach()
    is_unchanged = design.lacking if design.weighted is None else design.weighted == 0
    weights = torch.where(is_unchanged, 1.0 if rows.present is None else rows.present, weights)[..., 0]
    converged = residual <= float(settings.tol or solve.TOLERANCE)

    deferred.error(~(value.detach() < torch.inf), NOT_FINITE)
    deferred.error((variance < -rounding)[:, 0, 0], "The kernel is not positive definite.")
    assert deferred.invalid is not None
    converged = converged & ~deferred.invalid
    deferred.watch(design.lacking[:, 0, 0], _LACKING)
    deferred.watch(converged == deferred.invalid, _UNCONVERGED)
    spoiled = deferred.nan_where_invalid(weights)
    return {
        "weights": weights + spoiled[:, None],
        "objective": torch.addcmul(spoiled, value, unit[:, 0, 0]),
        "residual": residual,
        "converged": converged,
        "iterations": torch.full_like(converged, rounds, dtype=torch.int64),
    }
