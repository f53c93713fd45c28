"""One summand of a Gram matrix, on scaled points: a formula, sampled frequencies, or stored features."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchcfd.kernels.formulas import evaluate, is_custom, owner
from torchcfd.operators.backends import line, native, static, tiled
from torchcfd.operators.backends.choice import Backend
from torchcfd.operators.factorisation.factors import expand, project
from torchcfd.support.devices import without_autocast
from torchcfd.support.ranks import ALONE, Ranks

Gradients = list[Tensor | None]
_FEW_COLUMNS = 128  # of a matrix, up to which its gradient is that of its product with the identity
_WIDE = 128  # columns, from which a gradient is quicker from the stored matrix


class Term:
    """formula(xᵢ, yⱼ), for x (B, n, d) and y (B, m, d). With y None, the matrix is symmetric.

    Only `diagonal` records gradients. The other methods run inside operators.
    """

    def __init__(self, formula: str, x: Tensor, y: Tensor | None, parameters: Sequence[Tensor] = ()) -> None:
        self.formula = formula
        self.x = x
        self.y = y
        self.parameters = list(parameters)
        # `formula` refers to a user's kernel by name, so this keeps it alive. A compiler cannot look it up.
        self._kernel = None if torch.compiler.is_compiling() else owner(formula)

    @property
    def columns(self) -> Tensor:
        return self.x if self.y is None else self.y

    def on(self, x: Tensor, y: Tensor | None) -> "Term":
        """Return the same term on other points."""
        return type(self)(self.formula, x, y, [parameter.to(x.dtype) for parameter in self.parameters])

    def diagonal(self) -> Tensor:
        """k(x, x), in a shape that broadcasts to (B, n)."""
        if not is_custom(self.formula):
            return self.x.new_full((1, 1), 0.0 if self.formula == "energy" else 1.0)
        origin = self.x.new_zeros(1, 1, self.x.shape[2])
        with without_autocast(origin.device):
            return evaluate(self.formula, tiled.DensePairs(origin, origin), self.parameters)[0]

    def matrix(self, backend: Backend) -> Tensor:
        return backend.matrix(self.formula, self.parameters, self.x, self.columns)

    @property
    def is_on_a_line(self) -> bool:
        return line.serves(self.formula, self.x, self.columns)

    def product(self, backend: Backend, v: Tensor) -> Tensor:
        backend = line if self.is_on_a_line else backend
        return backend.product(self.formula, self.parameters, self.x, self.columns, v)

    def shared_product(self, backend: Backend, v: Tensor, ranks: Ranks) -> Tensor:
        """Return K v, with the work divided among the ranks: by pairs if K is symmetric, or else by rows."""
        if (
            type(self).product is Term.product
            and backend is native
            and self.y is None
            and not self.is_on_a_line
        ):
            return ranks.sum(native.product(self.formula, (), self.x, self.x, v, ranks.rank, ranks.size))
        sizes = ranks.even_sizes(self.x.shape[1])
        return ranks.gather(
            self.on(self.x[:, ranks.local_rows(sizes)], self.columns).product(backend, v), 1, sizes
        )

    def gradient(self, backend: Backend, u: Tensor, v: Tensor, wanted: Sequence[bool]) -> Gradients:
        """The gradients of sum(u * (K v)) in x, y and the parameters, at least where `wanted`."""
        backend = line if self.is_on_a_line else backend
        if self.y is None:
            left = torch.cat([u, v], 2)
            right = torch.cat([v, u], 2)
            in_x, *twice = backend.gradient(self.formula, self.parameters, self.x, self.x, left, right)
            return [in_x, None, *(each / 2 for each in twice)]
        gradients: Gradients = [None] * len(wanted)
        if wanted[0] or any(wanted[2:]):
            gradients[0], *gradients[2:] = backend.gradient(
                self.formula, self.parameters, self.x, self.y, u, v
            )
        if wanted[1]:
            gradients[1] = backend.gradient(self.formula, self.parameters, self.y, self.x, v, u)[0]
        return gradients

    @property
    def gains_by_matrix(self) -> bool:
        """Whether `gradient_from` applies, and is quicker than `gradient`."""
        return self.formula in ("energy", "gaussian") and self.y is None and self.x.shape[2] >= _WIDE

    def gradient_from(self, matrix: Tensor, u: Tensor, v: Tensor) -> Gradients:
        """Compute `gradient` from the stored matrix, for a kernel whose slope follows from its value."""
        pulls = torch.cat([u, v], 2) @ torch.cat([v, u], 2).mT
        pulls = (
            pulls.div_(matrix).masked_fill_(matrix == 0, 0)
            if self.formula == "energy"
            else pulls.mul_(matrix).mul_(-2)
        )
        pulls.diagonal(dim1=1, dim2=2).sub_(pulls.sum(2))
        return [(pulls @ self.x).neg_(), None]

    def matrix_gradient(self, backend: Backend, cotangent: Tensor) -> Gradients:
        """The gradients of sum(cotangent * K) in x, y and the parameters."""
        x = self.x
        y = self.columns
        if backend is native and self.y is not None and y.shape[1] <= _FEW_COLUMNS:
            identity = torch.eye(y.shape[1], dtype=y.dtype, device=y.device).expand(len(y), -1, -1)
            return self.gradient(backend, cotangent, identity, [True, True])
        pairs = tiled.DirectPairs if backend is static else tiled.DensePairs
        pull_back = functools.partial(tiled.pull_back, self.formula, self.parameters, pairs=pairs)
        if self.y is None:
            both = cotangent + cotangent.mT
            in_x, *twice = pull_back(x, x, lambda b, i, j: both[b, i, j])
            return [in_x, None, *(each / 2 for each in twice)]
        in_x, *rest = pull_back(x, y, lambda b, i, j: cotangent[b, i, j])
        in_y = pull_back(y, x, lambda b, j, i: cotangent[b, i, j].mT)[0]
        return [in_x, in_y, *rest]

    def _sides(self, in_x: Tensor, in_y: Tensor) -> Gradients:
        return [in_x + in_y, None] if self.y is None else [in_x, in_y]


def with_phases(frequencies: Tensor) -> Tensor:
    """Stack (t, 0) on (t, −π/2), so that cos⟨(x, 1), ·⟩ gives the cosines and then the sines of tᵀx."""
    zero = torch.zeros_like(frequencies[..., :1])
    return torch.cat([torch.cat([frequencies, phase], -1) for phase in (zero, zero - math.pi / 2)], -2)


def with_one(points: Tensor) -> Tensor:
    return torch.cat([points, torch.ones_like(points[..., :1])], -1)


class SpectralTerm(Term):
    """Φ(x) Φ(y)ᵀ / L, with Φ = cos⟨x, t⟩ on `with_one` points and `with_phases` frequencies, not stored."""

    def _waves(self) -> tuple[Tensor, float]:
        waves = self.parameters[0]
        return waves.expand(len(self.x), -1, -1), 2 / len(waves)

    def _blocks(self, backend: Backend) -> Iterator[tuple[Tensor, Callable[[Tensor], Tensor]]]:
        waves = self._waves()[0]
        size = max(16, 2**21 // (len(self.x) * max(self.x.shape[1], self.columns.shape[1])))
        for block in waves.split(size, 1):
            yield block, lambda points, block=block: backend.matrix("cosine", (), points, block)  # type: ignore[misc]

    def matrix(self, backend: Backend) -> Tensor:
        out = self.x.new_zeros(len(self.x), self.x.shape[1], self.columns.shape[1])
        for _, features in self._blocks(backend):
            left = features(self.x)
            out.baddbmm_(left, (left if self.y is None else features(self.y)).mT, alpha=self._waves()[1])
        return out

    def product(self, backend: Backend, v: Tensor) -> Tensor:
        waves, share = self._waves()
        spectrum = backend.product("cosine", (), waves, self.columns, v)
        return backend.product("cosine", (), self.x, waves, spectrum * share)

    def gradient(self, backend: Backend, u: Tensor, v: Tensor, wanted: Sequence[bool]) -> Gradients:
        waves, share = self._waves()
        sides = []
        in_waves = torch.zeros_like(self.parameters[0])
        for points, vectors, others, other_vectors in (
            (self.x, u, self.columns, v),
            (self.columns, v, self.x, u),
        ):
            spectrum = backend.product("cosine", (), waves, others, other_vectors) * share
            sides.append(backend.gradient("cosine", (), points, waves, vectors, spectrum)[0])
            if wanted[2]:
                in_waves += backend.gradient("cosine", (), waves, points, spectrum, vectors)[0].sum(0)
        return [*self._sides(*sides), in_waves]

    def matrix_gradient(self, backend: Backend, cotangent: Tensor) -> Gradients:
        share = self._waves()[1]
        sides = [torch.zeros_like(self.x), torch.zeros_like(self.columns)]
        in_waves = []
        for block, features in self._blocks(backend):
            pulls = (cotangent @ features(self.columns), cotangent.mT @ features(self.x))
            in_waves.append(torch.zeros_like(block[0]))
            for side, points, pull in zip(sides, (self.x, self.columns), pulls, strict=True):
                in_phase = -share * pull * (points @ block.mT).sin()
                side += in_phase @ block
                in_waves[-1] += (in_phase.mT @ points).sum(0)
        return [*self._sides(*sides), torch.cat(in_waves)]


class LinearTerm(Term):
    """The linear kernel x yᵀ, on a few features that are added to other terms."""

    def diagonal(self) -> Tensor:
        return self.x.square().sum(2)

    def matrix(self, backend: Backend) -> Tensor:
        return self.x @ self.columns.mT

    def product(self, backend: Backend, v: Tensor) -> Tensor:
        return self.x @ (self.columns.mT @ v)

    def gradient(self, backend: Backend, u: Tensor, v: Tensor, wanted: Sequence[bool]) -> Gradients:
        return self._sides(u @ (v.mT @ self.columns), v @ (u.mT @ self.x))

    def matrix_gradient(self, backend: Backend, cotangent: Tensor) -> Gradients:
        return self._sides(cotangent @ self.columns, cotangent.mT @ self.x)


class FeatureTerm(Term):
    """L Lᵀ + diag(e), stored as x = [L, e]. The features may be float32; sums are always float64."""

    def diagonal(self) -> Tensor:
        # Filled in place: small results kept between the large temporaries would fragment the heap.
        out = self.x[..., -1].to(torch.float64, copy=True)
        height = self.x.shape[1] + 1 if self.x.requires_grad else 2**11
        for first in range(0, self.x.shape[1], height):
            out[:, first : first + height] += self.x[:, first : first + height, :-1].double().square().sum(-1)
        return out

    def product(self, backend: Backend, v: Tensor, ranks: Ranks = ALONE) -> Tensor:
        """With `ranks`, each holds its own rows of L, of v and of the result."""
        factor = self.x[..., :-1]
        natively = backend is native
        return expand(factor, ranks.sum(project(factor, v, natively)), natively) + self.x[..., -1:] * v

    def gradient(
        self, backend: Backend, u: Tensor, v: Tensor, wanted: Sequence[bool], ranks: Ranks = ALONE
    ) -> Gradients:
        of_u, of_v = (ranks.sum(project(self.x[..., :-1], each, backend is native)) for each in (u, v))
        in_factor = u @ of_v.mT + v @ of_u.mT
        return [torch.cat([in_factor, (u * v).sum(2, keepdim=True)], 2).to(self.x.dtype), None]
