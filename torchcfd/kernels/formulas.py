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
# A formula whose name ends in DOSE is multiplied by a dose's kernel, as in ``operators/dose_terms.py``.
DOSE = "*dose"
DOSE_COLUMNS = 4  # the extra columns at the end of such a formula's points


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
    """Return the name of the covariates' formula, without any dose."""
    return formula.removesuffix(DOSE)


def owner(formula: str) -> Any:
    """Return the user's kernel that a formula's name refers to, or None for a built-in formula."""
    return named(undosed(formula)) if is_custom(formula) else None


def family_and_degree(formula: str) -> tuple[str, int]:
    """Split a built-in formula's name, such as ``"matern:2"``."""
    family, _, degree = undosed(formula).partition(":")
    return family, int(degree or 0)


def evaluate(formula: str, pairs: Any, parameters: Sequence[Tensor] = ()) -> Any:
    """Apply a formula by name. A user's kernel sees `parameters` in place of its own tensors."""
    if formula.endswith(DOSE):
        plain, left, right = pairs.without_last(DOSE_COLUMNS)
        of_dose = (left[1] - right[1]).abs() + left[2] + right[2]
        return (
            (left[0] + right[0] - evaluate(undosed(formula), plain, parameters)) * of_dose
            - left[3]
            - right[3]
        )
    if not is_custom(formula):
        family, degree = family_and_degree(formula)
        return _BUILT_IN[family](pairs, degree)
    kernel = named(formula)
    names = [f"kernel.{name}" for name in kernel._formula_tensors()]
    tensors = dict(zip(names, parameters, strict=True))
    return torch.func.functional_call(_FormulaOf(kernel), tensors, (pairs,))
