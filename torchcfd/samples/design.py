"""How rows reach the weighting method when there are strata, missing outcomes or moments."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.nn import CFDWeights
from torchcfd.nn.moments import Columns
from torchcfd.nn.rows import Rows, group_totals
from torchcfd.nn.weights import solve_with
from torchcfd.solvers import Solution
from torchcfd.support.records import storable
from torchcfd.support.words import listing

_SMALL = 256  # strata up to this size are solved in one padded batch


class Draws(NamedTuple):
    """A batch of D draws from a sample, as indices."""

    rows: Tensor  # (D, L)
    target_rows: Tensor  # (D, M)
    present: Tensor | None = None  # (D, L): false for padding, where the draws are of clusters

    def take(self, draws: Tensor) -> "Draws":
        return Draws._make(None if indices is None else indices[draws] for indices in self)

    @property
    def mask(self) -> Tensor:
        return self.rows >= 0 if self.present is None else self.present


class _Selection(NamedTuple):
    """Some of the P points, with their sampling weights."""

    places: Tensor  # (..., L)
    weight: Tensor  # (..., L): zero where a place takes no part

    def by_stratum(self, stratum: Tensor, strata: Tensor) -> tuple["_Selection", Tensor]:
        """Return a padded selection (D, strata, ·), and the columns of this one that it came from."""
        inside = (stratum[self.places][:, None] == strata[:, None]) & (self.weight > 0)[:, None]
        columns = (~inside).byte().argsort(dim=2, stable=True)[..., : int(inside.sum(2).max())]
        places, weight = (values[:, None].expand_as(inside).gather(2, columns) for values in self)
        return _Selection(places, weight * inside.gather(2, columns)), columns


class _Task(NamedTuple):
    """Which points are weighted, and toward which."""

    weighted: _Selection
    target: _Selection


@storable("design")
@dataclass(frozen=True, eq=False)
class Design:
    points: Tensor | None = None  # (P, d): for the kernel, if not those of the sample
    dose: Tensor | None = None  # (n,): for the kernel, if not that of the sample
    columns: Tensor | None = None  # (P, k): whose moments are held, if not those of the points
    column_names: tuple[str, ...] = ()
    stratum: Tensor | None = None  # (P,)
    strata: tuple[str, ...] = ()
    observed: Tensor | None = None  # (n,): the rows to weight, toward all
    tilt: Tensor | None = None  # (n,) or (M,): a factor on each row's share of the target, from the estimand

    @property
    def is_plain(self) -> bool:
        """Whether the method can take the rows as they are."""
        return not any(isinstance(getattr(self, field.name), Tensor) for field in fields(self))

    def solve(
        self, method: Any, data: Rows, group: Tensor, focal: int | None, draws: Draws | None
    ) -> Solution:
        """Solve for all rows, where unmet moments are an error; or for draws, where they give NaN."""
        if draws is not None:
            return self._solve_batch(method, data, group, self._task(data, group, focal, draws), strict=False)
        rows = torch.arange(len(data.x), device=data.x.device)
        target_rows = torch.arange(0 if data.target is None else len(data.target), device=data.x.device)
        task = self._task(data, group, focal, Draws(rows[None], target_rows[None]))
        batch = self._solve_batch(method, data, group, task, strict=True)
        first: dict[str, Any] = {
            name: values[0] for name, values in vars(batch).items() if isinstance(values, Tensor)
        }
        return replace(batch, **first)

    def _task(self, data: Rows, group: Tensor, focal: int | None, draws: Draws) -> _Task:
        rows = draws.rows
        sampling = torch.ones_like(data.x[:, 0]) if data.weight is None else data.weight
        weight = draws.mask * sampling[rows].double()
        weighted = _Selection(rows, weight if self.observed is None else weight * self.observed[rows])
        if data.target is None:
            target = _Selection(rows, weight if focal is None else weight * (group[rows] == focal))
        else:
            sampling = (
                torch.ones_like(data.target[:, 0]) if data.target_weight is None else data.target_weight
            )
            target = _Selection(len(data.x) + draws.target_rows, sampling[draws.target_rows].double())
        if self.tilt is not None:
            tilt = self.tilt[rows if data.target is None else draws.target_rows]
            target = target._replace(weight=target.weight * tilt)
        return _Task(weighted, target)

    def _solve_batch(self, method: Any, data: Rows, group: Tensor, task: _Task, strict: bool) -> Solution:
        if self.stratum is None:
            return self._call(method, data, task, strict)
        solutions = []
        masses = torch.zeros_like(task.weighted.weight)
        for strata in self._batches_of_strata(task.weighted):
            solution, their_masses = self._solve_strata(method, data, group, task, strata, strict)
            solutions.append(solution)
            masses = masses + their_masses
        sizes = group_totals((task.weighted.weight > 0).double(), group[task.weighted.places])

        def joined(name: str) -> Tensor:
            return torch.cat([getattr(solution, name) for solution in solutions], 1)

        largest = max(solutions, key=lambda solution: solution.weights.shape[-1])
        is_exact = largest.approximation_error is None
        return replace(
            largest,
            weights=masses * sizes,
            objective=joined("objective").sum(1),
            residual=joined("residual").amax(1),
            converged=joined("converged").all(1),
            iterations=joined("iterations").amax(1),
            bandwidth=None,
            approximation_error=None if is_exact else joined("approximation_error").amax(1),
        )

    def _batches_of_strata(self, weighted: _Selection) -> list[Tensor]:
        assert self.stratum is not None
        sizes = torch.bincount(self.stratum[weighted.places[0]], minlength=len(self.strata))
        strata = torch.arange(len(sizes), device=sizes.device)
        if len(weighted.places) > 1:  # the draws are the batch
            return list(strata.split(1))
        return [batch for batch in (strata[sizes <= _SMALL], *strata[sizes > _SMALL].split(1)) if len(batch)]

    def _solve_strata(
        self, method: Any, data: Rows, group: Tensor, task: _Task, strata: Tensor, strict: bool
    ) -> tuple[Solution, Tensor]:
        """Return the solution, and masses (D, L) that give each stratum its share of the target."""
        assert self.stratum is not None
        weighted, columns = task.weighted.by_stratum(self.stratum, strata)
        target, _ = task.target.by_stratum(self.stratum, strata)
        try:
            solution = self._call(method, data, _Task(weighted, target), strict)
        except ValueError as error:
            unmet = self._call(method, data, _Task(weighted, target), False).weights[0].isnan().any(1)
            names = [self.strata[code] for code in strata[unmet].tolist()]
            raise ValueError(f"Where {listing(names, 5, str)}: {error}") from None
        weights = solution.weights.double()
        totals = group_totals(weights.flatten(0, 1), group[weighted.places].flatten(0, 1)).view_as(weights)
        shares = target.weight.sum(2, keepdim=True) / task.target.weight.sum(1)[:, None, None]
        masses = (weights * shares / totals.clamp(min=1e-300)).flatten(1)
        return solution, torch.zeros_like(task.weighted.weight).scatter_add(1, columns.flatten(1), masses)

    def _call(self, method: Any, data: Rows, task: _Task, strict: bool) -> Solution:
        weighted = task.weighted
        points = self.points
        if points is None:
            points = data.x if data.target is None else torch.cat([data.x, data.target])
        x = points[weighted.places]
        z = (data.z if self.dose is None else self.dose)[weighted.places]
        # Otherwise the method finds the target among the rows that it weights.
        passes_target = data.target is not None or self.observed is not None or self.tilt is not None
        target = points[task.target.places] if passes_target else None
        target_weight = task.target.weight if passes_target else None
        if not isinstance(method, CFDWeights):
            return method.solve(x, z, weighted.weight, target, target_weight=target_weight)

        places = torch.cat([weighted.places, task.target.places], -1) if passes_target else weighted.places
        values = None if self.columns is None else self.columns[places]
        is_ate = method.estimand == "ate"
        columns = Columns(values, self.column_names, strict, pooled=is_ate and data.target is None)
        changes = {"estimand": "ate", "three_way": method.three_way and is_ate} if passes_target else {}
        mask = None if bool((weighted.weight > 0).all()) else weighted.weight > 0
        weight = None if data.weight is None else weighted.weight
        return solve_with(method, Rows(x, z, weight, mask, target, target_weight), columns, **changes)
