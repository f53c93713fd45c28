"""How rows reach the weighting method when there are strata, lost outcomes or moments."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.nn import CFDWeights
from torchcfd.nn.moments import Columns
from torchcfd.nn.rows import Rows, group_totals
from torchcfd.nn.weights import solve_with
from torchcfd.solvers import Solution
from torchcfd.support.words import listing

_SMALL = 256  # strata up to this size are solved in one padded batch


class Picked(NamedTuple):
    """A batch of draws from a sample."""

    rows: Tensor  # (D, L)
    target_rows: Tensor  # (D, M)
    present: Tensor | None = None  # (D, L): false for padding, where the draws are of clusters

    def take(self, draws: Tensor) -> "Picked":
        return Picked._make(None if each is None else each[draws] for each in self)

    @property
    def mask(self) -> Tensor:
        return self.rows >= 0 if self.present is None else self.present


class _Side(NamedTuple):
    """Rows, or a target's, as places among the P points."""

    places: Tensor  # (..., L)
    weight: Tensor  # (..., L): zero where a place takes no part

    def packed(self, stratum: Tensor, bundle: Tensor) -> tuple["_Side", Tensor]:
        """Return (D, strata, ·) with each stratum's own in front, and the columns that they came from."""
        inside = (stratum[self.places][:, None] == bundle[:, None]) & (self.weight > 0)[:, None]
        columns = (~inside).byte().argsort(dim=2, stable=True)[..., : int(inside.sum(2).max())]
        places, weight = (each[:, None].expand_as(inside).gather(2, columns) for each in self)
        return _Side(places, weight * inside.gather(2, columns)), columns


@dataclass(frozen=True, eq=False)
class Design:
    """P counts the rows, and then any of a target."""

    points: Tensor | None = None  # (P, d): for the kernel, if not those of the sample
    columns: Tensor | None = None  # (P, k): whose moments are held, if not those of the points
    column_names: tuple[str, ...] = ()
    stratum: Tensor | None = None  # (P,)
    strata: tuple[str, ...] = ()
    observed: Tensor | None = None  # (n,): the rows to weight, toward all

    def _sides(self, data: Rows, focal: Tensor | None, picked: Picked) -> tuple[_Side, _Side]:
        rows = picked.rows
        weight = (
            picked.mask
            * (torch.ones_like(data.x[:, 0]) if data.weight is None else data.weight)[rows].double()
        )
        own = _Side(rows, weight if self.observed is None else weight * self.observed[rows])
        if data.target is None:
            return own, _Side(rows, weight if focal is None else weight * focal[rows])
        theirs = torch.ones_like(data.target[:, 0]) if data.target_weight is None else data.target_weight
        return own, _Side(len(data.x) + picked.target_rows, theirs[picked.target_rows].double())

    def _call(self, method: Any, data: Rows, own: _Side, aim: _Side, strict: bool) -> Solution:
        points = data.x if data.target is None else torch.cat([data.x, data.target])
        points = points if self.points is None else self.points
        x = points[own.places]
        z = data.z[own.places]
        toward = data.target is not None or self.observed is not None
        target, target_weight = (points[aim.places], aim.weight) if toward else (None, None)
        if not isinstance(method, CFDWeights):
            return method.solve(x, z, own.weight, target, target_weight=target_weight)
        places = torch.cat([own.places, aim.places], -1) if toward else own.places
        values = None if self.columns is None else self.columns[places]
        is_ate = method.estimand == "ate"
        columns = Columns(values, self.column_names, strict, pooled=is_ate and data.target is None)
        changes = {"estimand": "ate", "three_way": method.three_way and is_ate} if toward else {}
        mask = None if bool((own.weight > 0).all()) else own.weight > 0
        weight = None if data.weight is None else own.weight
        return solve_with(method, Rows(x, z, weight, mask, target, target_weight), columns, **changes)

    def _bundles(self, own: _Side) -> list[Tensor]:
        assert self.stratum is not None
        sizes = torch.bincount(self.stratum[own.places[0]], minlength=len(self.strata))
        every = torch.arange(len(sizes), device=sizes.device)
        if len(own.places) > 1:  # the draws are the batch
            return list(every.split(1))
        return [each for each in (every[sizes <= _SMALL], *every[sizes > _SMALL].split(1)) if len(each)]

    def _in_strata(
        self, method: Any, data: Rows, own: _Side, aim: _Side, bundle: Tensor, strict: bool
    ) -> tuple[Solution, Tensor]:
        """Return the solution, and its weights (D, L), which give each stratum its share."""
        assert self.stratum is not None
        (part, columns), (toward, _) = (side.packed(self.stratum, bundle) for side in (own, aim))
        try:
            found = self._call(method, data, part, toward, strict)
        except ValueError as error:
            unmet = self._call(method, data, part, toward, False).weights[0].isnan().any(1)
            names = [self.strata[code] for code in bundle[unmet].tolist()]
            raise ValueError(f"Where {listing(names, 5, str)}: {error}") from None
        weights = found.weights.double()
        totals = group_totals(weights.flatten(0, 1), data.z[part.places].flatten(0, 1)).view_as(weights)
        shares = toward.weight.sum(2, keepdim=True) / aim.weight.sum(1)[:, None, None]
        weights = (weights * shares / totals.clamp(min=1e-300)).flatten(1)
        return found, torch.zeros_like(own.weight).scatter_add(1, columns.flatten(1), weights)

    def solve(self, method: Any, data: Rows, focal: Tensor | None, picked: Picked, strict: bool) -> Solution:
        """`focal` marks the rows of an ATT's target. Unless `strict`, unmet moments give weights of NaN."""
        own, aim = self._sides(data, focal, picked)
        if self.stratum is None:
            return self._call(method, data, own, aim, strict)
        parts = [self._in_strata(method, data, own, aim, bundle, strict) for bundle in self._bundles(own)]
        masses = sum(each[1] for each in parts)
        sizes = group_totals((own.weight > 0).double(), data.z[own.places])

        def joined(name: str) -> Tensor:
            return torch.cat([getattr(each[0], name) for each in parts], 1)

        largest = max((each[0] for each in parts), key=lambda each: each.weights.shape[-1])
        return replace(
            largest,
            weights=masses * sizes,
            objective=joined("objective").sum(1),
            residual=joined("residual").amax(1),
            converged=joined("converged").all(1),
            iterations=joined("iterations").amax(1),
            bandwidth=None,
            approximation_error=None
            if largest.approximation_error is None
            else joined("approximation_error").amax(1),
        )

    def solve_whole(self, method: Any, data: Rows, focal: Tensor | None) -> Solution:
        counts = len(data.x), 0 if data.target is None else len(data.target)
        rows, target_rows = (torch.arange(count, device=data.x.device)[None] for count in counts)
        found = self.solve(method, data, focal, Picked(rows, target_rows), strict=True)
        first: dict[str, Any] = {
            name: each[0] for name, each in vars(found).items() if isinstance(each, Tensor)
        }
        return replace(found, **first)
