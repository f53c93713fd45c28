"""Keeps the solver from undoing sampling weights.

The right mass is sᵢ·g(xᵢ) with g smooth. The penalty Σ aᵢ²/sᵢ gives that form, but a rough kernel lets g fit
1/s row by row. If u is the relative variance of s that x leaves unexplained, each degree of freedom of g
shifts an estimate by up to √(u/n) standard errors. So all but about √(n/u) of the kernel's directions are
damped. Nothing is damped once u is below 1/n.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.nn.rows import Groups, group_totals
from torchcfd.operators.low_rank import nystrom
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import LinearTerm

_MOST_LANDMARKS = 128
_MOST_ENTRIES = 2**25
_DIRECTIONS = 0.5  # times √(n/u): the number of directions that are kept
_DAMPING = 10.0  # times √(n u): the factor by which the other directions are damped
_MISSED = 0.3  # the share of their variance that joins the ridge
_LEAST_RIDGE = 0.01
_MAIN = 0.1


class Limit(NamedTuple):
    """The kernel with its minor directions damped.

    In place of damping those, the main directions are amplified, so the objective is `stress` times larger.
    """

    gram: Operator
    stress: Tensor  # (B,), at least one
    added: Tensor  # (B,): what the amplification adds to v
    ridge: Tensor  # (B,): to add to ρ before that is multiplied by `stress`


def _landmarks(points: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Return (B, m) rows, evenly spaced by their distance from the centre, and which of them are in use.

    The choice does not depend on the order of rows or columns, nor on rows that are not `counted`.
    """
    n = counted.shape[1]
    rows = counted.sum(1, keepdim=True)
    points = points.detach() / points.detach().abs().amax((1, 2), keepdim=True).clamp(min=1e-300)
    direction = torch.arange(2, 2 + points.shape[2], device=points.device).to(points.dtype).log()
    side, by_side = (points * direction).sum(2).float().sort(dim=1, stable=True)
    radii = points.square().sum(2).masked_fill(~counted, torch.inf)
    radii = radii / radii.nan_to_num(posinf=0.0).amax(1, keepdim=True).clamp(min=1e-300)
    radius, order = radii.float().gather(1, by_side).sort(dim=1, stable=True)
    differs = (radius.diff(dim=1) != 0) | (side.gather(1, order).diff(dim=1) != 0)
    rank = torch.nn.functional.pad(differs.long(), (1, 0)).cumsum(1)  # equal rows share one
    distinct = rank.gather(1, (rows - 1).clamp(min=0)) + 1
    most = min(n, _MOST_LANDMARKS, 32 + int(2 * n**0.5), max(32, _MOST_ENTRIES // n))
    count = torch.minimum(distinct, 32 + (2 * rows.double().sqrt()).long()).clamp(max=most)
    slots = torch.arange(most, device=points.device)
    wanted = (2 * torch.minimum(slots, count - 1) + 1) * distinct // (2 * count)
    return by_side.gather(1, order).gather(1, torch.searchsorted(rank, wanted)), slots < count


def _unexplained(features: Tensor, groups: Groups) -> Tensor:
    """Return u, (B,), from the leave-one-out residuals of log s on the groups and the features (B, n, k)."""
    counted = (groups.weight > 0).double()
    relative = groups.relative
    size = groups.size.clamp(min=1)
    rows = counted.sum(1).clamp(min=1)
    columns = torch.cat([features, relative.clamp(min=1e-6).log()[..., None]], 2) * counted[..., None]
    columns = (columns - group_totals(columns, groups.label) / size[..., None]) * counted[..., None]
    features = columns[..., :-1]
    logs = columns[..., -1]
    moments = features.mT @ features
    squares = moments.diagonal(dim1=1, dim2=2)
    damping = torch.diag_embed(1e-6 * squares + 1e-12 * squares.amax(1, keepdim=True) + 1e-300)
    root = torch.linalg.cholesky_ex(moments + damping)[0]
    basis = torch.linalg.solve_triangular(root.mT, features, upper=True, left=False)
    free = (1 - 1 / size - basis.square().sum(2)).clamp(min=1e-9)
    residuals = (logs - (basis @ (basis.mT @ logs[..., None]))[..., 0]) / free
    ratios = residuals.clamp(-14, 14).exp() * counted
    ratios = ratios * (rows / ratios.sum(1).clamp(min=1e-300))[:, None]
    left, whole = (((each - 1) * counted).square().sum(1) / rows for each in (ratios, relative))
    return torch.minimum(left, whole)


def _at_rank(values: Tensor, rank: Tensor) -> Tensor:
    """Interpolate (B, m) values at the fractional index `rank` (B,). Beyond the last index they are zero."""
    places = torch.arange(values.shape[1], device=values.device)
    return (values * (1 - (places - rank[:, None]).abs()).clamp(min=0)).sum(1)


def limit_freedom(gram: Operator, groups: Groups, pool: Tensor, is_centred: bool = False) -> Limit:
    """Damp the kernel's minor directions.

    `pool` (B, n) holds the rows' masses; `gram` may also cover a target's rows, after these. If `gram`
    `is_centred` on the target already, as a dose's matrix is, it is not centred again.
    """
    n = pool.shape[1]
    counted = groups.weight > 0
    rows = counted.sum(1).double().clamp(min=1)
    points = gram.points[:, :n]
    chosen, used = _landmarks(points, counted)
    features, diagonal = nystrom(gram, chosen, used, is_centred)
    mean = (not is_centred) * pool[:, None] @ features[:, :n]
    features = features - mean
    variance = ((pool * diagonal[:, :n]).sum(1) - mean.square().sum((1, 2))).clamp(min=1e-300)
    features = features / variance.sqrt()[:, None, None]
    moments = (features[:, :n].mT @ (pool[..., None] * features[:, :n])).nan_to_num(0.0, 0.0, 0.0)
    shares = torch.linalg.eigvalsh(moments).flip(1).clamp(min=0)

    unexplained = _unexplained(features[:, :n], groups)
    if points.shape[2] <= _MOST_LANDMARKS:  # strata are often the levels of a covariate
        unexplained = torch.minimum(unexplained, _unexplained(points, groups))
    risk = (rows * unexplained).clamp(min=1).sqrt()
    gain = _DAMPING**0.5 * (risk - 1) / risk.sqrt()
    stress = 1 + gain.square()

    # Keep the main directions, as a linear model would, but no more of them than a tenth of the rows.
    main = torch.maximum(_MAIN * shares.square().sum(1), _at_rank(shares, rows / 10))
    last = torch.minimum(_at_rank(shares, _DIRECTIONS * rows / risk), main).clamp(min=1e-9)
    kept = (shares**5 / (shares**4 + last[:, None] ** 4)).sum(1)
    ridge = _MISSED * (1 - kept).clamp(min=0) + _LEAST_RIDGE
    # A share μ becomes μ (μ / (μ + τ))⁴, with τ such that the last direction is half balanced.
    cut = last * ((rows * last / ridge) ** 0.25 - 1).clamp(min=1e-3)
    identity = torch.eye(moments.shape[1], dtype=moments.dtype, device=moments.device)
    root = torch.linalg.cholesky_ex(moments + cut[:, None, None] * identity)[0]
    smoother = torch.cholesky_solve(moments, root)
    features = features @ (smoother @ smoother * (gain * variance.sqrt())[:, None, None])
    terms = [*gram.terms, LinearTerm("linear", features, None)]
    damped = Operator(terms, [*gram.coefficients, None], gram.backend)
    added = features[:, :n].square().sum(2)
    return Limit(damped, stress, (pool * added).sum(1), ridge * variance * (1 - 1 / stress))
