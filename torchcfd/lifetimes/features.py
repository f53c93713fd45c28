"""The terms of a hazard model: covariates, their curves and products, and changes by group and time."""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.process.basis import Basis
from torchcfd.samples.sample import Sample

_REACH = 4.0  # in standard deviations
_WAVES = np.arange(1, 5)
# How many of the columns, the most promising first, get each kind of term.
_LINEAR = 100
_VARYING = 16
_CURVED = 12
_PAIRED = 8
_WIDE_RIDGE = 5.0  # in expected events


class Columns(NamedTuple):
    """At the P points."""

    values: np.ndarray  # (P, d), standardised
    ranks: np.ndarray  # (P, d), and zero for a column with two values
    is_curved: np.ndarray  # (d,)

    @classmethod
    def of(cls, points: np.ndarray, rows: int) -> "Columns":
        tensor = torch.from_numpy(points)
        basis = Basis.of(tensor[:rows])
        values, curved_ranks = map(on_host, basis(tensor))
        ranks = np.zeros_like(values)
        ranks[:, on_host(basis.curved)] = curved_ranks
        return cls(
            values.clip(-_REACH, _REACH), ranks, np.isin(np.arange(values.shape[1]), on_host(basis.curved))
        )

    def joined(self, other: "Columns") -> "Columns":
        return Columns(*(np.concatenate(parts, -1) for parts in zip(other, self, strict=True)))


def wide_score(sample: Sample, residuals: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """One column (P, 1) for all the sparse ones: the sum of their shrunken effects, leaving the row out."""
    assert sample.covariates.wide is not None
    matrix = sample.covariates.wide.matrix()
    rows = len(residuals)
    squares = matrix[:rows].power(2)
    shrinkage = 1 / (squares.T @ expected + _WIDE_RIDGE)
    scores = matrix @ (shrinkage * (matrix[:rows].T @ residuals))
    scores[:rows] -= residuals * (squares @ shrinkage)
    return scores[:, None]


class Terms:
    """Columns are chosen by how closely they, or their curves, follow the residuals of the baseline."""

    def __init__(self, columns: Columns, groups: int, rows: np.ndarray, residuals: np.ndarray) -> None:
        self.columns = columns
        self.groups = groups
        of_lines = np.square(residuals @ columns.values[rows])
        ranks = columns.ranks[rows]
        of_curves = sum(2 * np.square(residuals @ np.cos(np.pi * wave * ranks)) for wave in _WAVES[:3])
        order = np.argsort(-np.maximum(of_lines, of_curves * columns.is_curved), kind="stable")
        self.linear = order[:_LINEAR]
        self.varying = order[: _VARYING if groups <= 3 else _PAIRED]
        self.curved = order[columns.is_curved[order]][:_CURVED]
        self.pairs = np.array([*itertools.combinations(order[:_PAIRED], 2)], int).reshape(-1, 2)
        parts = self._parts(rows[:1], np.zeros(1, int), 0.0)
        self.kind = np.concatenate([np.full(part.shape[1], kind) for kind, part in enumerate(parts)])

    def _parts(self, points: np.ndarray, group: np.ndarray, period: float) -> list[np.ndarray]:
        values = self.columns.values[points]
        waves = np.cos(np.pi * _WAVES * self.columns.ranks[points][:, self.curved, None]) / _WAVES
        contrasts = (np.eye(self.groups) - 1 / self.groups)[group, int(self.groups <= 2) :]
        varying = values[:, self.varying]
        return [
            values[:, self.linear],
            waves.reshape(len(points), -1),
            np.square(values[:, self.curved]) / 2,
            values[:, self.pairs[:, 0]] * values[:, self.pairs[:, 1]],
            (contrasts[:, :, None] * varying[:, None]).reshape(len(points), -1),
            period * varying,
        ]

    def at(self, points: np.ndarray, group: np.ndarray, period: float) -> np.ndarray:
        """(points, terms), in a `period` that runs from −1, early in the follow-up, to 1."""
        return np.concatenate(self._parts(points, group, period), 1)
