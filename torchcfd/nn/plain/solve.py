"""The program of ``nn.balancing``, and the gradient of ``solvers.implicit``, on a stored Gram matrix."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.nn.plain.design import Design, expect
from torchcfd.nn.settings import Settings
from torchcfd.operators.backends import native
from torchcfd.operators.operator import Operator
from torchcfd.solvers import active_set
from torchcfd.solvers.moments.held import PRECISION
from torchcfd.support.ops import without_derivative


class Inputs(NamedTuple):
    """What the solution varies with, other than the kernel's own tensors."""

    diagonal: Tensor  # (B, n + m)
    damping: Tensor | None  # (3, B): the `stress`, `added` and `ridge` of sampling weights' `Limit`
    features: Tensor | None  # (B, n, k): whose means must be zero in each group


class _Ridge(NamedTuple):
    """A row's ridge is (setting × variance + extra) × stress, times its share."""

    setting: float
    variance: np.ndarray  # (B,)
    extra: np.ndarray | float
    stress: np.ndarray | float
    shares: np.ndarray  # (B, n)

    @property
    def of_rows(self) -> np.ndarray:
        return ((self.setting * self.variance + self.extra) * self.stress)[:, None] * self.shares

    def pull_back(self, in_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients in the variance, and in the damping."""
        in_level = (in_rows * self.shares).sum(1)
        in_extra = in_level * self.stress
        in_variance = self.setting * in_extra
        in_stress = in_level * (self.setting * self.variance + self.extra)
        return in_variance, np.stack([in_stress, -in_variance, in_extra])


def _times(values: np.ndarray, matrix: Tensor) -> np.ndarray:
    return torch.bmm(torch.from_numpy(values), matrix).numpy()  # NumPy's threads would fight torch's


def _columns(values: np.ndarray) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values.transpose(0, 2, 1)))


class _Program:
    """Solves the program when it is made, and keeps what the backward pass needs, other than tensors."""

    def __init__(
        self, gram: Operator, matrix: Tensor, design: Design, settings: Settings, inputs: Inputs
    ) -> None:
        self.design = design
        self.features = None if inputs.features is None else inputs.features.detach().numpy().copy()
        n = design.group.shape[1]
        of_target, of_pool = _times(design.aims[..., :n], matrix).transpose(1, 0, 2)
        if design.aims.shape[2] > n:
            to_target = gram.on_columns(slice(n, None))
            of_target = to_target.product(_columns(design.aims[:, :1, n:]))[..., 0].numpy()
        self.embedding = of_target[:, :n]
        self.constant = design.member.shape[1] * (design.aims[:, 0] * of_target).sum(1)
        self._measure(of_pool, inputs, settings)
        self._pivot(matrix, settings)

    def _measure(self, of_pool: np.ndarray, inputs: Inputs, settings: Settings) -> None:
        """Set the ridge and the centring, unless the kernel is nearly flat or nearly diagonal."""
        design = self.design
        n = of_pool.shape[1]
        pool = design.aims[:, 1, :n]
        stress, added, extra = (1.0, 0.0, 0.0) if inputs.damping is None else inputs.damping.detach().numpy()
        diagonal = pool * (inputs.diagonal.detach().numpy()[:, :n] - np.reshape(added, (-1, 1)))
        peak = diagonal.sum(1)
        alone = (pool * diagonal).sum(1)
        mean = (pool * of_pool).sum(1)
        variance = peak - mean
        scale = np.maximum(variance, abs(peak))
        expect((float(settings.ridge) * variance > 1e-6 * scale) & (variance > 1e-5 * scale))
        expect(abs(mean - alone) > 1e-3 * alone)
        shares = np.ones(pool.shape)
        if inputs.damping is not None:
            shares = 1 / (design.start * design.size).clip(min=1e-9)
        self.ridge = _Ridge(float(settings.ridge), variance, extra, stress, shares)
        self.ridges = self.ridge.of_rows
        self.least_curvature = np.maximum(1e-4 * (variance + added), 1e-6 * (scale + added))
        self.centre = of_pool - mean[:, None] / 2
        self.scale = scale + added

    def _native(self, name: str, matrix: Tensor, group: np.ndarray, *rest: Any) -> np.ndarray | None:
        """Call a C++ solver, and return the multipliers (B, G, k) of any moments."""
        design = self.design
        arguments = matrix, self.centre, self.ridges, group, design.within, design.between, self.scale, *rest
        if self.features is None:
            native.call(name, *arguments)
            return None
        leeway = np.where(self.features.any(1), 0.0, math.inf)
        multipliers = np.empty((*design.member.shape[:2], self.features.shape[2]))
        native.call(f"{name}_with_moments", *arguments, self.features, leeway, multipliers)
        return multipliers

    def _pivot(self, matrix: Tensor, settings: Settings) -> None:
        design = self.design
        self.upper = np.full(design.start.shape, math.inf)
        if settings.cap is not None:
            self.upper = settings.cap * design.start
        self.masses = np.zeros(design.start.shape)
        self.rounds = np.empty(len(self.masses), np.int64)
        most = active_set.rounds_within(int(settings.max_iter or active_set.MAX_ITER))
        given = self.centre - self.embedding, self.upper, most
        self.multipliers = self._native("pivot", matrix, design.group, *given, self.masses, self.rounds)
        self.free = (self.masses > 0) & (self.masses < self.upper)

    def checked(self, matrix: Tensor, tol: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the value and the residual, which are worked out apart from the solver."""
        design = self.design
        masses = self.masses
        split = design.member * masses[:, None]
        expect(abs(split.sum(2) - 1) < 1e-12)
        expect((masses >= 0) & (masses <= self.upper))
        product = (design.member * design.mixed(_times(split, matrix))).sum(1)
        gradient = product + self.ridges * masses - self.embedding
        value = (masses * (gradient - self.embedding)).sum(1) + self.constant
        if self.features is not None and self.multipliers is not None:
            expect(abs(split @ self.features) <= PRECISION)
            forces = self.multipliers @ self.features.transpose(0, 2, 1)
            gradient = gradient + (design.member * forces).sum(1)
        is_weighted = design.group >= 0
        slopes = design.centred(gradient, self.free) * is_weighted
        slopes = np.where(self.free, slopes, np.where(masses > 0, slopes.clip(min=0), slopes.clip(max=0)))
        length = np.linalg.norm(masses * design.size, axis=1) / (design.size * is_weighted).max(1)
        curvature = np.maximum(np.where(is_weighted, self.ridges, math.inf).min(1), self.least_curvature)
        residual = np.linalg.norm(slopes, axis=1) / (curvature * length)
        expect((residual <= tol) & np.isfinite(value))
        return value, residual

    def adjoint(self, matrix: Tensor, in_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the step, and the multipliers that keep any moments as they are."""
        design = self.design
        step = np.zeros_like(self.masses)
        rhs = design.centred(in_masses, self.free) * self.free
        reaction = self._native("newton", matrix, np.where(self.free, design.group, -1), rhs, step)
        return design.centred(step, self.free) * self.free, reaction

    def in_features(self, of_multipliers: np.ndarray, reaction: np.ndarray | None) -> Tensor | None:
        if self.multipliers is None:
            return None
        at = np.arange(len(self.masses))[:, None], self.design.group
        gradient = of_multipliers[..., None] * self.multipliers[at]
        if reaction is not None:
            gradient -= self.masses[..., None] * reaction[at]
        return torch.from_numpy(gradient)


class Solve(torch.autograd.Function):
    """From the `Inputs` and the kernel's tensors to the weights, the value, the residual and the rounds."""

    @staticmethod
    def forward(ctx: Any, gram: Operator, design: Design, settings: Settings, *tensors: Any) -> Any:
        n = design.group.shape[1]
        matrix = (gram.on_first(n) if design.aims.shape[2] > n else gram).matrix()
        program = _Program(gram, matrix, design, settings, Inputs(*tensors[: len(Inputs._fields)]))
        value, residual = program.checked(matrix, float(settings.tol or active_set.TOLERANCE))
        unchanged = design.start * design.size
        weights = np.where(design.group >= 0, program.masses * design.size, unchanged)
        if settings.cap is not None:
            weights = np.minimum(weights, settings.cap * unchanged)
        ctx.gram = gram
        ctx.program = program
        ctx.save_for_backward(matrix, *tensors[len(Inputs._fields) :])
        ctx.set_materialize_grads(False)
        outputs = tuple(map(torch.from_numpy, (weights, value, residual, program.rounds)))
        ctx.mark_non_differentiable(*outputs[2:])
        return outputs

    @staticmethod
    def backward(ctx: Any, in_weights: Tensor | None, in_value: Tensor | None, *_: Any) -> tuple[Any, ...]:
        matrix, *tensors = ctx.saved_tensors
        program = ctx.program
        design = program.design
        masses = program.masses
        step, reaction = np.zeros_like(masses), None
        if in_weights is not None:
            step, reaction = program.adjoint(matrix, in_weights.detach().numpy() * design.size)
        of_value = 0.0 if in_value is None else in_value.detach().numpy()[:, None]
        left = of_value * masses - step
        in_variance, in_damping = program.ridge.pull_back(left * masses)
        target, pool = design.aims.transpose(1, 0, 2)
        in_diagonal = in_variance[:, None] * pool

        batch, groups, n = design.member.shape
        u, v = np.zeros((2, batch, groups + 2, pool.shape[1]))
        u[:, :groups, :n] = design.member * left[:, None]
        u[:, groups] = of_value * groups * target
        u[:, groups, :n] += step - 2 * of_value * masses
        u[:, groups + 1] = -in_diagonal
        v[:, :groups, :n] = design.mixed(design.member * masses[:, None])
        v[:, groups:] = design.aims
        needs = ctx.needs_input_grad[3:]
        with torch.no_grad():
            stored = matrix if pool.shape[1] == n else None
            in_tensors = ctx.gram.gradient(_columns(u), _columns(v), needs[len(Inputs._fields) :], stored)
        in_features = program.in_features(left + of_value * masses, reaction)
        gradients = [torch.from_numpy(in_diagonal), torch.from_numpy(in_damping), in_features, *in_tensors]
        sources = [each for each in (*tensors, in_weights, in_value) if each is not None]
        final = [
            without_derivative([each], sources)[0] if is_needed else None
            for each, is_needed in zip(gradients, needs, strict=True)
        ]
        return None, None, None, *final
