"""The usual step on a CPU, straight through the C++ solver.

The layer spends three times as long on what this case cannot need: groups, masks, gradients and checks of
input. This solves the same program, and leaves anything unusual to the layer. A test holds the two equal.
"""

import numpy as np
import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.solvers import active_set


def energy_weights(x: Tensor, target: Tensor, target_weight: Tensor, ridge: float) -> Tensor | None:
    """For finite rows (B, n, d) and one target (m, d).

    Return None if the C++ kernels are missing, or if they do not reach the optimum.
    """
    if native.KERNELS is None:
        return None
    rows = np.ascontiguousarray(x.numpy(), float)
    batch, n, width = rows.shape
    aim = target_weight.numpy().astype(float)[None, :, None]
    matrix = np.empty((batch, n, n))
    embedding = np.empty((1, batch * n, 1))
    native.call("matrix", "energy", 0, rows, rows, matrix)
    pairs = rows.reshape(1, -1, width), target.numpy().astype(float)[None]
    native.call("product", "energy", 0, *pairs, aim / aim.sum(), embedding, 0, 1)
    embedding = embedding.reshape(batch, n)
    of_rows = np.einsum("bij->bi", matrix) / n
    variance = -of_rows.sum(1) / n
    if not ridge * variance.min() > 1e-9:
        return None

    centre = of_rows + variance[:, None] / 2
    ridges = np.repeat(ridge * variance[:, None], n, 1)
    masses = np.zeros((batch, n))
    program = matrix, centre, ridges, np.zeros((batch, n), np.int64), np.ones(batch), 0.0, variance
    upper = np.full((batch, n), np.inf)
    rounds = active_set.rounds_within(active_set.MAX_ITER)
    native.call("pivot", *program, centre - embedding, upper, rounds, masses, np.empty(batch, np.int64))

    gradient = np.einsum("bij,bj->bi", matrix, masses) + ridges * masses - embedding
    slopes = gradient - (masses * gradient).sum(1, keepdims=True)
    slopes = np.where(masses > 0, slopes, np.minimum(slopes, 0))
    is_optimal = np.square(slopes).sum(1) <= active_set.TOLERANCE**2 * np.square(ridges * masses).sum(1)
    if not (is_optimal.all() and masses.min() >= 0 and abs(masses.sum(1) - 1).max() < 1e-12):
        return None
    return torch.from_numpy((n * masses).astype(np.float32))
