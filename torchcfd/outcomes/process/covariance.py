"""The prior covariance of f(x, g), the mean outcome at covariates x in group g. No matrix is stored.

It is Σₜ mixₜ[g, h] · kₜ(x, x′). The parts kₜ are a constant, a linear kernel, a sum of one curve for each
column, a Matérn kernel for smooth interactions, exp(−r) for rough ones, and perhaps a kernel of the user's.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor

from torchcfd.kernels import Kernel
from torchcfd.operators.backends.choice import choose_backend
from torchcfd.operators.binding import bind
from torchcfd.operators.operator import Index, Operator
from torchcfd.operators.terms import Term
from torchcfd.outcomes.process.basis import Inputs
from torchcfd.support.records import storable

WAVES = 8  # cosines in each column's curve
_CHUNK = 2**22  # entries of the features that are held at once
_ANCHORS = 256
_SMOOTH = "matern:2"
_ROUGH = "matern:0"
CONSTANT = 0  # the place of the constant among the `Parts`
NOT_CONSTANT = slice(1, None)
ALL = slice(None)


@storable("process parameters")
@dataclass(frozen=True, eq=False)
class Parameters:
    """The hyperparameters, for standardised columns and an outcome of variance one inside the groups."""

    slopes: Tensor  # (d,): the prior standard deviation of each column's slope
    bends: Tensor  # (c, WAVES): the prior standard deviation of each wave's height
    scales: Tensor  # (2, d): what the smooth and the rough part multiply each column by
    mixes: Tensor  # (parts, G, G): each part's covariance among the groups, in the order of `Parts`
    noise: Tensor  # (G,): variances


class Parts(NamedTuple):
    """A tensor for each part of the covariance."""

    constant: Tensor
    linear: Tensor
    additive: Tensor  # the sum of one curve for each column
    smooth: Tensor
    rough: Tensor
    user: Tensor | None = None


class Sites(NamedTuple):
    """Arguments (x, g) of f. Each is a point's number, with a group (n,) or a mixture of groups (n, G)."""

    points: Tensor
    groups: Tensor

    def take(self, rows: Index) -> "Sites":
        return Sites(self.points[rows], self.groups[rows])


class Part(Protocol):
    """A kernel on numbered points."""

    def matrix(self, rows: Index, columns: Index) -> Tensor: ...

    def diagonal(self, rows: Tensor) -> Tensor: ...

    def product(self, rows: Index, columns: Index, v: Tensor) -> Tensor: ...

    def surrogate(self, slope: Tensor, matrix: Tensor) -> Tensor:
        """A scalar that has the gradient of sum(slope * matrix). `matrix` is this part on all points."""


class _Features:
    """φ(x)·φ(x′), where φ may be too wide to hold for all the points."""

    def __init__(self, values: Tensor, expand: Callable[[Tensor], Tensor], width: int) -> None:
        self.values = values
        self.expand = expand
        self.height = max(1, _CHUNK // max(width, 1))
        self.whole = expand(values) if len(values) <= self.height else None

    def _at(self, rows: Index) -> Tensor:
        return self.expand(self.values[rows]) if self.whole is None else self.whole[rows]

    def _chunks(self, rows: Index) -> Iterator[Tensor]:
        if self.whole is None:
            return map(self.expand, self.values[rows].split(self.height))
        return iter([self.whole[rows]])

    def matrix(self, rows: Index, columns: Index) -> Tensor:
        return self._at(rows) @ self._at(columns).T

    def diagonal(self, rows: Tensor) -> Tensor:
        return torch.cat([chunk.square().sum(1) for chunk in self._chunks(rows)])

    def product(self, rows: Index, columns: Index, v: Tensor) -> Tensor:
        pieces = [v] if self.whole is not None else v.split(self.height)
        loads = sum(chunk.T @ piece for chunk, piece in zip(self._chunks(columns), pieces, strict=True))
        return torch.cat([chunk @ loads for chunk in self._chunks(rows)])

    def surrogate(self, slope: Tensor, matrix: Tensor) -> Tensor:
        features = self._at(ALL)
        return 2 * (features * (slope @ features.detach())).sum()


def _block(gram: Operator, rows: Index, columns: Index) -> Operator:
    """Keep a block on the diagonal symmetric, which halves the work of a product."""
    return gram.on_rows(rows) if rows is columns else gram.block(rows, columns)


class _Matern:
    def __init__(self, formula: str, points: Tensor, backend: str) -> None:
        self.formula = formula
        self.points = points
        self.backend = backend

    def _gram(self, formula: str) -> Operator:
        return Operator([Term(formula, self.points.detach()[None], None)], [None], self.backend)

    def matrix(self, rows: Index, columns: Index) -> Tensor:
        return _block(self._gram(self.formula), rows, columns).matrix()[0]

    def diagonal(self, rows: Tensor) -> Tensor:
        return self.points.new_ones(len(rows))

    def product(self, rows: Index, columns: Index, v: Tensor) -> Tensor:
        gram = _block(self._gram(self.formula), rows, columns)
        return gram.product(v[None].to(self.points.dtype))[0].to(v.dtype)

    def surrogate(self, slope: Tensor, matrix: Tensor) -> Tensor:
        # The derivatives in r² are −(1 + r) e⁻ʳ / 6, which is the next Matérn function down, and −e⁻ʳ / 2r.
        if self.formula == _SMOOTH:
            slope = self._gram("matern:1").matrix()[0].mul_(slope).div_(-6)
        else:
            inverse = self._gram("energy").matrix()[0].reciprocal_().nan_to_num_(0, 0, 0)
            slope = inverse.mul_(matrix * slope) / 2
        points = self.points.detach()
        return 4 * (self.points * (slope.sum(1, keepdim=True) * points - slope @ points)).sum()


class UserKernel:
    """A user's kernel, centred so that it is positive definite, and scaled to a variance of one."""

    def __init__(self, gram: Operator, centre: Tensor, size: Tensor) -> None:
        self.gram = gram
        self.centre = centre
        self.size = size

    @classmethod
    def of(cls, kernel: Kernel, points: Tensor, rows: int, backend: str) -> "UserKernel":
        """The first `rows` points are the sample's, and set a median bandwidth."""
        places = torch.arange(len(points), device=points.device)
        gram, _ = bind(kernel, points.double()[None], backend, (places < rows)[None])
        anchors = places[: rows : math.ceil(rows / _ANCHORS)]
        masses = gram.points.new_full((1, len(anchors), 1), 1 / len(anchors))
        embedding = gram.block(ALL, anchors).product(masses)[0, :, 0]
        centre = embedding - embedding[anchors].mean() / 2
        size = (gram.diagonal()[0] - 2 * centre)[:rows].mean()
        return cls(gram, centre, torch.where(size > 1e-9 * centre.abs().max(), size, math.inf))

    @classmethod
    def if_learned(cls, kernel: object, points: Tensor, rows: int, backend: str) -> "UserKernel | None":
        """Only a kernel that was learned or put together can add to the other parts."""
        is_learned = isinstance(kernel, Kernel) and [*kernel.children(), *kernel.parameters()]
        return cls.of(cast(Kernel, kernel), points, rows, backend) if is_learned else None

    def take(self, rows: Tensor) -> "UserKernel":
        return UserKernel(self.gram.on_rows(rows), self.centre[rows], self.size)

    def matrix(self, rows: Index, columns: Index) -> Tensor:
        matrix = _block(self.gram, rows, columns).matrix()[0]
        return (matrix - self.centre[rows, None] - self.centre[columns]) / self.size

    def diagonal(self, rows: Tensor) -> Tensor:
        return (self.gram.diagonal()[0] - 2 * self.centre)[rows] / self.size

    def product(self, rows: Index, columns: Index, v: Tensor) -> Tensor:
        product = _block(self.gram, rows, columns).product(v[None])[0]
        return (product - self.centre[rows, None] * v.sum(0) - self.centre[columns] @ v) / self.size

    def surrogate(self, slope: Tensor, matrix: Tensor) -> Tensor:
        return slope.new_zeros(())


def cosines(ranks: Tensor) -> Tensor:
    """The waves of each column's curve: from ranks (p, c) to (p, c, WAVES)."""
    frequencies = math.pi * torch.arange(1, WAVES + 1, dtype=ranks.dtype, device=ranks.device)
    return (ranks[..., None] * frequencies).cos_()


class Covariance:
    """The covariance among the sites of some points."""

    def __init__(
        self, parameters: Parameters, inputs: Inputs, user_kernel: UserKernel | None, backend: str
    ) -> None:
        columns, ranks = inputs
        slopes = parameters.slopes
        bends = parameters.bends
        smooth_scales, rough_scales = parameters.scales
        backend = choose_backend(backend, columns.device, columns.shape[1], False)

        def waves(ranks: Tensor) -> Tensor:
            return (cosines(ranks) * (math.sqrt(2) * bends)).flatten(1)

        self.parts: list[Part] = [
            _Features(columns[:, :1], torch.ones_like, 1),
            _Features(columns, lambda some: some * slopes, columns.shape[1]),
            _Features(ranks, waves, bends.numel()),
            _Matern(_SMOOTH, columns * smooth_scales, backend),
            _Matern(_ROUGH, columns * rough_scales, backend),
        ]
        if user_kernel is not None:
            self.parts.append(user_kernel)
        self.mixes = parameters.mixes
        self.count = len(columns)
        self.groups = len(parameters.noise)
        self.scaled_points = columns * rough_scales  # rows that are close here are strongly correlated

    def in_single_precision(self, noise: Tensor) -> "Covariance":
        """A copy whose passes over all pairs use float32, unless its rounding is large beside the noise."""
        mixes = Parts(*self.mixes)
        rounding = 1e-7 * math.sqrt(self.count) * (mixes.smooth.abs() + mixes.rough.abs()).max()
        if rounding > 0.01 * noise.min():
            return self
        quick = copy.copy(self)
        quick.parts = [
            _Matern(part.formula, part.points.float(), part.backend) if isinstance(part, _Matern) else part
            for part in self.parts
        ]
        return quick

    def matrix(self, rows: Sites, columns: Sites) -> Tensor:
        total = self.mixes.new_zeros(len(rows.points), len(columns.points))
        for part, mix in zip(self.parts, self.mixes, strict=True):
            total.addcmul_(
                part.matrix(rows.points, columns.points), at(at(mix, columns.groups).T, rows.groups)
            )
        return total

    def at_points(self, points: Tensor) -> Tensor:
        """The covariance among the groups at each point, (p, G, G)."""
        diagonals = torch.stack([part.diagonal(points) for part in self.parts])
        return torch.einsum("tp,tgh->pgh", diagonals, self.mixes)

    def variances(self, sites: Sites) -> Tensor:
        return pick(pick(self.at_points(sites.points), sites.groups), sites.groups)

    def product(self, rows: Index, columns: Index, masses: Tensor) -> Tensor:
        """Integrate against masses (columns, G, k) on the sites of some points, giving (rows, G, k)."""
        products = [part.product(rows, columns, masses.flatten(1)) for part in self.parts]
        return torch.einsum("tgh,tphk->pgk", self.mixes, torch.stack(products).unflatten(2, masses.shape[1:]))


def at(values: Tensor, groups: Tensor) -> Tensor:
    """Index values (G, ...) by the groups (n,), or average them under mixtures of groups (n, G)."""
    return values.contiguous().index_select(0, groups) if groups.ndim == 1 else groups @ values


def spread(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """Put each row of values (n, k) under its group, with zeros under the others: (n, G, k)."""
    if groups.ndim == 2:
        return values[:, None] * groups[..., None]
    return values[:, None] * (groups[:, None] == torch.arange(count, device=groups.device))[..., None]


def under_each_group(masses: Tensor, count: int) -> Tensor:
    """From S populations' masses (P, S) to the measures on the sites (P, G, S × G) that give their means."""
    return torch.diag_embed(masses[..., None].expand(-1, -1, count)).transpose(1, 2).flatten(2)


def integral(values: Tensor, measures: Tensor) -> Tensor:
    """Of values (P, G) under each of the measures (P, G, Q)."""
    return torch.tensordot(values, measures, 2)


def pick(values: Tensor, groups: Tensor) -> Tensor:
    """From values under every group (n, G, ...), take each row's value under the group that it is in."""
    if groups.ndim == 2:
        return torch.einsum("ng...,ng->n...", values, groups)
    return values[torch.arange(len(groups), device=groups.device), groups]


def part_variances(parameters: Parameters, loadings: Tensor | None = None) -> Parts:
    """Each part's prior variance, averaged over the groups, or over rows with these `loadings` (n, G)."""
    if loadings is None:
        return Parts(*parameters.mixes.diagonal(dim1=1, dim2=2).mean(1))
    # A plain mean would overrate the outer coefficients of a spline, which stand for few rows.
    return Parts(*(parameters.mixes * (loadings.T @ loadings)).sum((1, 2)) / len(loadings))


def column_variances(parameters: Parameters, curved: Tensor, loadings: Tensor | None = None) -> Tensor:
    """Half the prior variance of the change in f when one column is drawn afresh, (d,)."""
    sizes = part_variances(parameters, loadings)
    curves = sizes.additive * parameters.bends.square().sum(1)
    total = (sizes.linear * parameters.slopes.square()).index_add(0, curved, curves)
    smooth_scales, rough_scales = parameters.scales
    for size, formula, scales in (sizes.smooth, _SMOOTH, smooth_scales), (sizes.rough, _ROUGH, rough_scales):
        steps = torch.nn.functional.pad(math.sqrt(2) * scales, (1, 0))[:, None]  # a typical gap, from zero
        total = total + size * (1 - _Matern(formula, steps, "torch").matrix(slice(1), slice(1, None))[0])
    return total
