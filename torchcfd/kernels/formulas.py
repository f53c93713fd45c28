"""The built-in kernel functions, written once for dense tensors and KeOps lazy tensors.

They act on points that have been divided by the bandwidth. Powers are written as products, because
KeOps computes them in single precision and gives NaN for their gradient at zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchcfd.support.ops import named

MAX_DEGREE = 20
DOSE, DOSE_COLUMNS = "*dose", 4  # how a formula's name ends if its points go on with a dose


class Pairs(Protocol):
    """All pairs of two sets of points, already divided by the bandwidth.

    Each method returns a tensor or a KeOps lazy tensor, so a formula keeps to what both offer:
    arithmetic, ``exp``, ``log``, ``sqrt``, ``abs``, ``cos``, ``sin`` and ``sum(-1)``.
    """

    def difference(self) -> Any:
        """x − x′, with the coordinates in the last dimension."""

    def squared_distance(self) -> Any:
        """The squared Euclidean distance."""

    def distance(self) -> Any:
        """The Euclidean distance, with a gradient of zero between equal points."""

    def l1_distance(self) -> Any:
        """The sum of the coordinates' absolute differences."""


def _matern_polynomial(u: Any, degree: int) -> Any:
    """The polynomial p of the Matérn function p(u) exp(−u), for ν = degree + 1/2 and degree ≥ 1."""
    coefficients = [1.0]
    for i in range(degree):
        coefficients.append(coefficients[-1] * 2 * (degree - i) / ((2 * degree - i) * (i + 1)))
    total = u * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * u
    return total + 1


def _matern(pairs: Pairs, degree: int) -> Any:
    u = pairs.distance()
    return _matern_polynomial(u, degree) * (-u).exp() if degree else (-u).exp()


def _student(pairs: Pairs, degree: int) -> Any:
    if degree == 0:
        return (-pairs.l1_distance()).exp()
    u = pairs.difference().abs()
    return (_matern_polynomial(u, degree).log() - u).sum(-1).exp()


_BUILT_IN: dict[str, Callable[[Any, int], Any]] = {
    "energy": lambda pairs, _: -pairs.distance(),
    "gaussian": lambda pairs, _: (-pairs.squared_distance()).exp(),
    "laplacian": lambda pairs, _: (-pairs.l1_distance()).exp(),
    "matern": _matern,
    "student": _student,
    "cosine": lambda pairs, _: pairs.inner().cos(),
    "manhattan": lambda pairs, _: -pairs.l1_distance(),
}


class _FormulaOf(nn.Module):
    """Makes a kernel's formula a module's forward, which is what ``functional_call`` runs."""

    def __init__(self, kernel: nn.Module) -> None:
        super().__init__()
        self.kernel: Any = kernel

    def forward(self, pairs: Pairs) -> Any:
        return self.kernel.formula(pairs)


def is_custom(formula: str) -> bool:
    return formula.startswith("@")


def undosed(formula: str) -> str:
    return formula.removesuffix(DOSE)


def owner(formula: str) -> Any:
    """The user's kernel behind a formula's name, or None."""
    return named(undosed(formula)) if is_custom(formula) else None


def family_and_degree(formula: str) -> tuple[str, int]:
    """Split a built-in formula's name, such as ``"matern:2"``."""
    family, _, degree = undosed(formula).partition(":")
    return family, int(degree or 0)


def evaluate(formula: str, pairs: Any, parameters: Sequence[Tensor] = ()) -> Any:
    """Apply a formula by name. A user's kernel sees `parameters` in place of its own tensors."""
    if formula.endswith(DOSE):
        plain, own, theirs = pairs.without_last(DOSE_COLUMNS)
        of_dose = (own[1] - theirs[1]).abs() + own[2] + theirs[2]
        return (
            (own[0] + theirs[0] - evaluate(undosed(formula), plain, parameters)) * of_dose
            - own[3]
            - theirs[3]
        )
    if not is_custom(formula):
        family, degree = family_and_degree(formula)
        return _BUILT_IN[family](pairs, degree)
    kernel = named(formula)
    names = [f"kernel.{name}" for name in kernel._formula_tensors()]
    tensors = dict(zip(names, parameters, strict=True))
    return torch.func.functional_call(_FormulaOf(kernel), tensors, (pairs,))
