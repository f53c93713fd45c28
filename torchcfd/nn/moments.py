"""The features whose means `moments=` constrains, standardised so that the tolerance applies to them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfd.nn.rows import Groups, group_totals
from torchcfd.nn.settings import Settings
from torchcfd.operators.operator import rows_at
from torchcfd.solvers.moments.feasibility import unmet_moments
from torchcfd.solvers.problem import Moments, Problem
from torchcfd.support.ops import as_text


class Columns(NamedTuple):
    """The columns whose moments are constrained, if they are not those of x."""

    values: Tensor | None = None  # (..., n + m, k): on the rows, and then on a target's
    names: tuple[str, ...] = ()
    strict: bool = True  # raise an error if they cannot be met; otherwise that problem's weights are NaN
    pooled: bool = False  # the target is the whole sample, so the tolerance is in the units of an ATE


class _Features(NamedTuple):
    values: Tensor  # (B, n, f)
    relaxed: Tensor  # (f,): whether the tolerance applies; the others are met exactly


def _powers(values: Tensor, counted: Tensor, order: int, centred: bool) -> tuple[Tensor, Tensor]:
    """Return the columns' powers up to `order`, and which come from a column with only two values.

    The higher powers of such a column would only repeat it, so they are set to zero.
    """
    values = torch.where(counted[..., None], values, rows_at(values, counted.byte().argmax(1, keepdim=True)))
    low, high = values.detach().aminmax(dim=1, keepdim=True)
    has_two = ~((values > low) & (values < high)).any(1, keepdim=True)
    values = values - (values.detach().mean(1, keepdim=True) if centred else 0)
    values = values / values.detach().abs().amax(1, keepdim=True).clamp(min=1e-300)
    powers = torch.cat([values, *(values**power * ~has_two for power in range(2, order + 1))], 2)
    return powers - powers[:, :1].detach(), has_two.repeat(1, 1, order)  # a constant is now exactly zero


def _variances(squares: Tensor, concentration: Tensor, has_two: Tensor) -> Tensor:
    """Correct mean squares to unbiased variances, as cobalt does. A two-valued column keeps p(1 − p)."""
    return torch.where(has_two, squares, squares / (1 - concentration).clamp(min=1e-9))


def _around(values: Tensor, masses: Tensor, has_two: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values less their means under the `masses`, and their variances."""
    values = values - masses[:, None] @ values
    masses = masses[:, None]
    return values, _variances(masses @ values.square(), masses.square().sum(2, keepdim=True), has_two)


def _in_units(values: Tensor, variances: Tensor, otherwise: Tensor) -> Tensor:
    """Divide by the standard deviations. Where a variance vanishes, use the one in `otherwise`."""
    variances = torch.where(variances > 1e-18 * otherwise, variances, otherwise)
    return values * variances.masked_fill(~(variances > 0), 1).rsqrt()


def _for_groups(powers: Tensor, has_two: Tensor, groups: Groups, target: Tensor, pooled: bool) -> _Features:
    """Centre the powers on the target's means, and standardise them.

    The unit is the target's standard deviation or, if `pooled`, half of the groups' pooled one.
    """
    n = groups.label.shape[1]
    masses = groups.masses[..., None]
    values, variances = _around(powers, target, has_two)
    values = values[:, :n]
    share = (groups.masses / groups.number.clamp(min=1)[:, None])[:, None]
    if pooled:  # each group gets half of the tolerance, so that two end within it of each other
        inside = values - group_totals(masses * values, groups.label)
        variances = (
            share @ _variances(inside.square(), group_totals(masses.square(), groups.label), has_two) / 4
        )
    values = _in_units(values, variances, share @ values.square())
    return _Features(values, torch.ones_like(values[0, 0], dtype=torch.bool))


def _with_dose(values: Tensor, dose: Tensor, groups: Groups) -> Tensor:
    """Append the dose as a column. A target's rows have no dose, so they repeat that of a weighted row."""
    filler = dose.detach().gather(1, groups.weight.argmax(1, keepdim=True))
    column = torch.cat([dose, filler.expand(-1, values.shape[1] - dose.shape[1])], 1)
    return torch.cat([values, column[..., None]], 2)


def _for_dose(powers: Tensor, has_two: Tensor, groups: Groups, target: Tensor, order: int) -> _Features:
    """Standardise the covariates' powers on the target, and the dose's on the rows, and add their products.

    The dose is the last column of each power. The means hold exactly, so the tolerance bounds only the
    correlations.
    """
    n = groups.label.shape[1]
    values, variances = _around(powers, target, has_two)
    if powers.shape[1] == n:
        values = _in_units(values, variances, variances)
    else:
        width = powers.shape[2] // order
        is_dose = torch.arange(powers.shape[2], device=powers.device) % width == width - 1
        on_rows, row_variances = _around(powers[:, :n], groups.masses, has_two)
        values = torch.where(is_dose, on_rows, values[:, :n])
        variances = torch.where(is_dose, row_variances, variances)
        values = _in_units(values, variances, groups.masses[:, None] @ values.square())
    by_power = values.unflatten(2, (order, -1))
    values = torch.cat([values, by_power[..., :-1].flatten(2) * by_power[:, :, 0, -1:]], 2)
    return _Features(values, torch.arange(values.shape[2], device=values.device) >= powers.shape[2])


def _names(columns: tuple[str, ...], order: int, dosed: bool) -> tuple[str, ...]:
    def powers(names: tuple[str, ...]) -> list[str]:
        return [name + (f"^{power}" if power > 1 else "") for power in range(1, order + 1) for name in names]

    if not dosed:
        return tuple(powers(columns))
    return (*powers((*columns, "the dose")), *[f"{name} × the dose" for name in powers(columns)])


def hold_moments(
    problem: Problem,
    points: Tensor,
    dose: Tensor | None,
    groups: Groups,
    target: Tensor,
    settings: Settings,
    columns: Columns,
) -> tuple[Moments, Tensor]:
    """Return the moment constraints, and mark the problems (B,) that cannot meet them.

    The constraints of those problems are switched off. If `columns.strict`, they raise an error instead.
    """
    order = int(settings.moments or 0)
    tolerance = float(settings.moment_tolerance)
    values = points if columns.values is None else columns.values.reshape(*points.shape[:2], -1)
    names = columns.names or tuple([f"x[:, {j}]" for j in range(values.shape[2])])
    values = values if dose is None else _with_dose(values, dose, groups)
    extra = points.shape[1] - groups.label.shape[1]
    counted = pad(groups.weight, (0, extra)) + target > 0
    pooled = settings.estimand == "ate" and not extra

    def features(centred: bool) -> _Features:
        powers = _powers(values, counted, order, centred)
        return (
            _for_groups(*powers, groups, target, pooled or columns.pooled)
            if dose is None
            else _for_dose(*powers, groups, target, order)
        )

    # Powers of centred columns are less collinear, and at a tolerance of zero they give the same constraints.
    held = features(tolerance == 0 or order == 1)
    stated = features(False).values if tolerance == 0 and order > 1 else held.values
    program = held.relaxed, problem.group, problem.start.detach(), problem.upper.detach(), tolerance
    named = as_text(_names(names, order, dose is not None) if columns.strict else ())
    unmet = unmet_moments(held.values.detach(), stated.detach(), *program, named)
    idle = unmet[:, None] | (held.values == 0).all(1)
    return Moments(held.values, torch.where(idle, math.inf, tolerance * held.relaxed.double())), unmet
