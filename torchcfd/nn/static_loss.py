"""`CFDLoss` with ``backend="static"``: on a stored matrix, and with its checks deferred."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfd.checks.deferred import Deferred
from torchcfd.kernels import Kernel
from torchcfd.nn.rows import Rows
from torchcfd.nn.static_rows import NOT_FINITE, StaticRows, as_masses, backend_for, read_rows, watch_flatness
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import entries
from torchcfd.operators.dose import margin_weights, with_dose


def _masses(given: Rows, rows: StaticRows, deferred: Deferred) -> Tensor:
    if given.weight is None:
        return rows.shares
    weights = given.weight[..., None].to(rows.same.dtype)
    if rows.present is not None:
        weights = weights.masked_fill(rows.present == 0, 0)
    totals = (rows.same * weights.mT).sum(2, keepdim=True)
    return as_masses(
        weights, "weights", totals if rows.present is None else totals + (1 - rows.present), deferred
    )


def _contrasts(rows: StaticRows) -> Tensor:
    """The factors on the kernel that sum CFD² over all pairs of groups. A target is one more group."""
    if rows.target is None:
        return rows.same * rows.groups - 1
    n = rows.same.shape[1]
    m = rows.target.shape[1]
    same = pad(rows.same, (0, m, 0, m))
    same[:, n:, n:] = 1
    return same * (rows.groups + 1) - 1


def static_loss(kernel: Kernel, given: Rows, continuous: bool, caller: str) -> Tensor:
    deferred = Deferred(caller)
    rows = read_rows(given, continuous, deferred)
    masses = _masses(given, rows, deferred)
    n = rows.z.shape[1]
    counted = None if rows.present is None and rows.target is None else rows.shares[..., 0] > 0
    if counted is not None and rows.target is not None:
        counted = torch.cat([counted, (rows.target[..., 0] > 0) & (not continuous)], 1)
    gram, _ = bind(kernel, rows.points, backend_for("auto", given.x.device), counted)
    if continuous:
        target = None if rows.target is None else pad(rows.target[..., 0], (n, 0))
        margins = margin_weights(rows.points.shape[2])
        matrix = entries(with_dose(gram, rows.z, rows.shares[..., 0], margins, target=target).gram)
    else:
        matrix = entries(gram)
        watch_flatness(kernel, matrix[:, :n, :n], rows, deferred)
        matrix = matrix * _contrasts(rows)
        masses = masses if rows.target is None else torch.cat([masses, rows.target], 1)
    loss = ((matrix * masses.mT).sum(2, keepdim=True) * masses).sum((1, 2))
    deferred.error(~(loss.detach().abs() < torch.inf), NOT_FINITE)
    return loss + deferred.nan_where_invalid(loss)
