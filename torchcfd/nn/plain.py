"""A fast path for the usual training step: a small problem on a CPU, with no mask or sampling weights.

On such a problem the general path, ``balancing.py``, spends its time on hundreds of tiny tensor operations.
This one solves the same program from one stored Gram matrix, with NumPy around the C++ solver. It raises no
errors or warnings: a call that is unusual, or fails to converge, is left to the general path. The tests check
that the two agree.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import is_number
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel
from torchcfd.nn.rows import Rows
from torchcfd.nn.settings import FOCAL_GROUP, Settings
from torchcfd.operators.backends import native
from torchcfd.operators.binding import bind
from torchcfd.operators.operator import Operator
from torchcfd.solvers import active_set
from torchcfd.solvers.choice import DENSE_ROWS
from torchcfd.support.ops import is_eager, without_derivative

_MOST_ENTRIES = 2**24  # of the matrices, which are kept for the backward pass
_MOST_GROUPS = 20

# The settings and the fields of `Rows` that this path reads. Every other one must be at its default.
_SETTINGS = {"estimand", "three_way", "ridge", "max_weight", "solver", "backend", "tol", "max_iter"}
_SETTINGS |= {"distributed"}  # the ranks' rows have been joined already
_ROW_FIELDS = {"x", "z", "target", "target_weight"}
_ESTIMANDS = {"ate", "att", "atc"}


class _Unusual(Exception):
    """The call needs the general path."""


class _Design(NamedTuple):
    """The groups and the target that z and the settings define, as NumPy arrays."""

    member: np.ndarray  # (B, n, G): the groups to weight
    group: np.ndarray  # (B, n), −1 for the other rows
    size: np.ndarray  # (B, n): of each row's group
    aims: (
        np.ndarray
    )  # (B, n + m, 2): the masses of the target, and of all rows. m rows are a target sample's.
    within: np.ndarray  # (B,)
    between: float

    def mixed(self, columns: np.ndarray) -> np.ndarray:
        """Couple (B, n, G) columns, one for each group."""
        return (self.within[0] - self.between) * columns + self.between * columns.sum(2, keepdims=True)

    def centred(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Subtract each group's mean over `rows`."""
        member = self.member * rows[..., None]
        counts = member.sum(1, keepdims=True)
        if not counts.all():
            raise _Unusual
        return values - (self.member * ((values[..., None] * member).sum(1, keepdims=True) / counts)).sum(2)


def _target_masses(rows: Rows) -> np.ndarray | None:
    if rows.target is None:
        return None
    if rows.target_weight is None:
        return np.full(rows.target.shape[:2], 1 / rows.target.shape[1])
    weights = rows.target_weight.detach().double().numpy()
    masses = weights / weights.sum(1, keepdims=True)
    if rows.target_weight.requires_grad or not ((weights >= 0) & np.isfinite(masses)).all():
        raise _Unusual
    return masses


def _design(z: np.ndarray, target: np.ndarray | None, settings: Settings) -> _Design:
    labels = np.unique(z)
    batch, n = z.shape
    is_ate = settings.estimand == "ate"
    if not 1 + (target is None) <= len(labels) <= (_MOST_GROUPS if is_ate else 2) or (labels % 1).any():
        raise _Unusual
    member = (z[..., None] == labels).astype(np.float64)
    counts = member.sum(1, keepdims=True)
    aims = np.full((batch, n, 2), 1 / n)
    if not counts.all():
        raise _Unusual
    group = np.searchsorted(labels, z)
    size = (member * counts).sum(2)
    if not is_ate:
        focal = FOCAL_GROUP[settings.estimand]
        aims[..., 0] = member[..., focal] / size
        member = member[..., 1 - focal, None]
        group = np.where(group == focal, -1, 0)
    if target is not None:
        aims = np.concatenate([aims * [0, 1], target[..., None] * [1, 0]], 1)
    coupled = float(settings.three_way and is_ate)
    return _Design(member, group, size, aims, np.full(batch, 1 + coupled * (member.shape[2] - 1)), -coupled)


def _times(matrix: Tensor, columns: np.ndarray) -> np.ndarray:
    return torch.bmm(torch.from_numpy(columns).mT, matrix).mT.numpy()  # NumPy's threads would fight torch's


class _Solve(torch.autograd.Function):
    """The program of ``nn.balancing``, and the gradient of ``solvers.implicit``."""

    @staticmethod
    def forward(
        ctx: Any, gram: Operator, design: _Design, settings: Settings, diagonal: Tensor, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        member, group, size, aims, within, between = design
        batch, n = group.shape
        has_target = aims.shape[1] > n
        matrix = (gram.on_first(n) if has_target else gram).matrix()
        embeddings = _times(matrix, aims[:, :n])
        of_target = embeddings[..., 0]
        if has_target:
            to_target = gram.on_columns(slice(n, None))
            of_target = to_target.product(torch.from_numpy(aims[:, n:, :1].copy()))[..., 0].numpy()
        embedding = of_target[:, :n]
        peak = diagonal.detach().numpy()[:, :n].mean(1)
        mean = embeddings[..., 1].mean(1)
        variance = peak - mean
        scale = np.maximum(variance, abs(peak))
        ridge = float(settings.ridge) * variance
        if not (
            (ridge > 1e-6 * scale) & (variance > 1e-5 * scale) & (abs(mean * n - peak) > 1e-3 * peak)
        ).all():
            raise _Unusual

        centre = embeddings[..., 1] - mean[:, None] / 2
        ridges = np.repeat(ridge[:, None], n, 1)
        upper = (settings.cap or math.inf) / size
        masses = np.zeros((batch, n))
        rounds = np.empty(batch, np.int64)
        most = active_set.rounds_within(int(settings.max_iter or active_set.MAX_ITER))
        program = matrix, centre, ridges, group, within, between, scale
        native.call("pivot", *program, centre - embedding, upper, most, masses, rounds)

        split = member * masses[..., None]
        free = (masses > 0) & (masses < upper)
        gradient = (member * design.mixed(_times(matrix, split))).sum(2) + ridges * masses - embedding
        slopes = design.centred(gradient, free) * (group >= 0)
        slopes = np.where(free, slopes, np.where(masses > 0, slopes.clip(min=0), slopes.clip(max=0)))
        weights = np.where(group >= 0, (masses * size).clip(max=settings.cap or math.inf), 1.0)
        lengths = np.linalg.norm(masses * size, axis=1) / np.where(group >= 0, size, 0).max(1)
        residual = np.linalg.norm(slopes, axis=1) / (ridge * lengths)
        feasible = (abs(split.sum(1) - 1) < 1e-12).all() and ((masses >= 0) & (masses <= upper)).all()
        if not (feasible and (residual <= float(settings.tol or active_set.TOLERANCE)).all()):
            raise _Unusual

        constant = member.shape[2] * (aims[..., 0] * of_target).sum(1)
        value = (masses * (gradient - embedding)).sum(1) + constant
        if not np.isfinite(value).all():
            raise _Unusual
        ctx.gram = gram
        ctx.design = design
        ctx.ridge = float(settings.ridge)
        ctx.masses = masses
        ctx.free = free
        ctx.program = program[1:]
        ctx.save_for_backward(matrix, *tensors)
        ctx.set_materialize_grads(False)
        outputs = tuple(map(torch.from_numpy, (weights, value, residual, rounds)))
        ctx.mark_non_differentiable(*outputs[2:])
        return outputs

    @staticmethod
    def backward(ctx: Any, in_weights: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
        matrix, *tensors = ctx.saved_tensors
        design = ctx.design
        masses = ctx.masses
        free = ctx.free
        centre, ridges, group, *coupling = ctx.program
        step = np.zeros_like(masses)
        if in_weights is not None:
            rhs = design.centred(in_weights.detach().numpy() * design.size, free) * free
            native.call("newton", matrix, centre, ridges, np.where(free, group, -1), *coupling, rhs, step)
            step = design.centred(step, free) * free
        of_value = 0.0 if in_value is None else in_value.detach().numpy()[:, None]
        left = of_value * masses - step
        target, pool = design.aims.transpose(2, 0, 1)
        in_diagonal = ctx.ridge * (left * masses).sum(1, keepdims=True) * pool
        extra = target.shape[1] - masses.shape[1]

        def padded(values: np.ndarray) -> np.ndarray:
            return np.concatenate([values, np.zeros((len(values), extra, *values.shape[2:]))], 1)

        in_embedding = padded(step - 2 * of_value * masses) + of_value * design.member.shape[2] * target
        of_aims = np.stack([in_embedding, -in_diagonal], 2)
        u = np.concatenate([padded(design.member * left[..., None]), of_aims], 2)
        v = np.concatenate([padded(design.mixed(design.member * masses[..., None])), design.aims], 2)
        with torch.no_grad():
            in_tensors = ctx.gram.gradient(
                torch.from_numpy(u), torch.from_numpy(v), ctx.needs_input_grad[4:], None if extra else matrix
            )
        sources = [each for each in (*tensors, in_weights, in_value) if each is not None]
        return None, None, None, *without_derivative([torch.from_numpy(in_diagonal), *in_tensors], sources)


def _others_are_default(record: Settings | Rows, handled: set[str]) -> bool:
    """Whether each field that is not `handled` has its default, or None if it has no default."""
    for name in record._fields:
        if name not in handled:
            value = getattr(record, name)
            default = record._field_defaults.get(name)
            if type(value) is not type(default) or value != default:
                return False
    return True


def _applies(kernel: Kernel, settings: Settings, rows: Rows) -> bool:
    """Whether the call is one that this path handles, judged without reading any tensor's values."""
    x = rows.x
    batch, n = rows.z.shape
    return (
        is_eager(x)
        and x.device.type == "cpu"
        and native.KERNELS is not None
        and _others_are_default(rows, _ROW_FIELDS)
        and _others_are_default(settings, _SETTINGS)
        and settings.estimand in _ESTIMANDS
        and settings.solver in ("auto", "active_set")
        and settings.backend in ("auto", "native")
        and is_number(settings.ridge)
        and float(settings.ridge) >= 1e-4
        and all(type(each).formula is Kernel.formula for each in kernel.modules() if isinstance(each, Kernel))
        and n <= DENSE_ROWS
        and 0 < batch * n * n <= _MOST_ENTRIES
    )


def _balance(kernel: Kernel, settings: Settings, rows: Rows) -> dict[str, Any]:
    x = rows.x.double() if rows.target is None else torch.cat([rows.x.double(), rows.target.double()], 1)
    z = rows.z.detach().double().numpy()
    if not (math.isfinite(x.detach().sum()) and abs(z).max() < 2**53):
        raise _Unusual
    design = _design(z, _target_masses(rows), settings)
    counted = None if rows.target is None else torch.from_numpy(design.aims[..., 1] > 0)
    gram, bandwidth = bind(kernel, x, settings.backend, counted)
    tensors = [each for slots in gram.slots() for each in slots if each is not None]
    dtype = working_dtype(rows.x)
    weights, value, residual, rounds = _Solve.apply(gram, design, settings, gram.diagonal(), *tensors)
    return {
        "weights": weights.to(rows.x.dtype),
        "objective": value.to(dtype),
        "residual": residual.to(dtype),
        "converged": residual <= float(settings.tol or active_set.TOLERANCE),
        "iterations": rounds,
        "solver": "active_set",
        "backend": gram.backend,
        "bandwidth": None if bandwidth is None else bandwidth.to(dtype),
    }


def balance_plainly(kernel: Kernel, settings: Settings, rows: Rows) -> dict[str, Any] | None:
    """Return what ``balance_rows`` would, or None if the call needs it."""
    if torch.compiler.is_compiling() or not _applies(kernel, settings, rows):
        return None
    try:
        with np.errstate(all="ignore"):
            return _balance(kernel, settings, rows)
    except _Unusual:
        return None
