"""A small neural network, as a learner for what depends on combinations of columns, such as an embedding's.

Its first layer is a product of two narrow ones. Weight decay on those is a penalty on the nuclear norm, so
the network finds the few directions that matter. The fits to all the subsets train together, as one batch.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.learners.network_training import Steps, Trainer, forward
from torchcfd.outcomes.learners.task import Fit, Task, clipped
from torchcfd.support.devices import without_autocast
from torchcfd.support.records import storable

NAME = "network"
TAKES_MANY_COLUMNS = True
_LEAST_ROWS = 2000
_LEAST_COLUMNS = 3
_WIDTHS = (10, 48, 24, 1)
_GAINS = (0.1, 1.5, 1.2, 0.3)  # of each layer's random start
_BENDS = 5  # the principal Hessian directions with which the first layer starts
_WHITENING_FLOOR = 0.1
_SPECTRAL_ROWS = 30_000
_BATCH = 256
_STEPS = 1000  # for 16,000 rows. They grow as the root of the rows.
_MOST_STEPS = 4000
_RATE = 0.03
_PENALTY = 25.0  # over the number of rows
_DECAYS = (4.0, 0.1, 0.03, 0.03)  # each layer's part in that penalty
_TYPICAL_LOSS = 0.2  # at which a normal response gets that penalty
_RAMP = 0.2  # the share of the steps over which the penalty grows
_CHECK_EVERY = 50
_MOST_KEPT_BACK = 2000
_CHUNK_ROWS = 2**14
_KNOTS = np.linspace(-3.5, 3.5, 15)
_RANKED_ROWS = 10_000
_NEARLY_NORMAL = 0.2  # in standard deviations


@storable("normal scores")
class _NormalScores(NamedTuple):
    """Maps each dense column to the normal quantiles of its ranks, which undoes any skew or saturation."""

    places: np.ndarray  # (c,)
    quantiles: np.ndarray  # (c, knots): those that become the `_KNOTS`

    @classmethod
    def of(cls, columns: np.ndarray) -> "_NormalScores":
        from scipy.special import ndtr

        quantiles = np.quantile(columns[:: max(1, len(columns) // _RANKED_ROWS)], ndtr(_KNOTS), axis=0).T
        is_dense = (np.diff(quantiles) > 0).all(1)
        is_normal = (np.abs(quantiles - _KNOTS)[:, np.abs(_KNOTS) <= 2] < _NEARLY_NORMAL).all(1)
        places = np.flatnonzero(is_dense & ~is_normal)
        return cls(places, quantiles[places])

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        scores = clipped(columns)
        for place, quantiles in zip(self.places, self.quantiles, strict=True):
            scores[:, place] = np.interp(columns[:, place], quantiles, _KNOTS)
        return scores


@storable("network fit")
class NetworkFit(NamedTuple):
    scores: _NormalScores
    layers: tuple[np.ndarray, ...]  # each is (inputs + 1, outputs), with the biases last

    def predict(self, columns: np.ndarray) -> np.ndarray:
        layers = [torch.from_numpy(layer)[None] for layer in self.layers]
        chunks = torch.from_numpy(self.scores(columns)).float().split(_CHUNK_ROWS)
        return np.concatenate([forward(layers, chunk[None])[0].double().numpy() for chunk in chunks])


def suits(task: Task) -> bool:
    return len(task.y) >= _LEAST_ROWS and task.columns.shape[1] - task.treatments >= _LEAST_COLUMNS


def _principal_directions(task: Task) -> np.ndarray:
    """The slopes, and the directions in which the response bends most (Li's principal Hessian directions).

    From random directions, a network often fails to find a product or a square among many columns. The result
    is (d, k), and gives each direction a variance of one.
    """
    columns = task.columns - task.columns.mean(0)
    values, vectors = np.linalg.eigh(columns.T @ columns / len(columns))
    whitening = vectors / np.sqrt(values.clip(min=0) + _WHITENING_FLOOR)
    white = columns @ whitening
    slope = white.T @ (task.y - task.y.mean()) / len(white)
    residuals = task.y - task.y.mean() - white @ slope
    bends, axes = np.linalg.eigh((white.T * residuals) @ white)
    is_treatment = np.arange(len(slope)) >= len(slope) - task.treatments
    slopes = [whitening @ slope * part for part in (is_treatment, ~is_treatment) if part.any()]
    directions = np.column_stack([*slopes, whitening @ axes[:, np.argsort(-np.abs(bends))[:_BENDS]]])
    return directions / (columns @ directions).std(0).clip(min=1e-3)


def _first_layers(task: Task, subsets: list[np.ndarray], generator: torch.Generator) -> list[Tensor]:
    layers: list[Tensor] = []
    for inputs, outputs in itertools.pairwise((task.columns.shape[1], *_WIDTHS)):
        shape = len(subsets), inputs + 1, outputs
        layer = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
        layers.append(layer * (_GAINS[len(layers)] / math.sqrt(inputs)))
    for first, last, rows in zip(layers[0], layers[-1], subsets, strict=True):
        directions = _principal_directions(task.take(rows[:_SPECTRAL_ROWS]))
        first[:-1, : directions.shape[1]] = torch.from_numpy(directions)
        last[-1] = float(task.likelihood.predictor(task.y[rows].mean()))
    return layers


def _schedule(task: Task, subsets: list[np.ndarray], draws: np.ndarray) -> Steps:
    """The penalty grows with the elapsed share of the steps. At once, it kills faint directions."""
    elapsed = np.arange(1, len(draws) + 1) / len(draws)
    rates = _RATE * np.minimum(10 * elapsed, 1.5 * (1 - elapsed)).clip(max=1)
    penalties = np.outer((elapsed / _RAMP).clip(max=1), [_PENALTY / len(rows) for rows in subsets])
    return Steps(draws, rates, penalties / _TYPICAL_LOSS if task.likelihood.link == "identity" else penalties)


def fit(task: Task, subsets: list[np.ndarray], seed: int, device: torch.device) -> list[Fit]:
    """Each fit keeps a few of its rows back, to choose its best step by."""
    random = np.random.default_rng(seed)
    scores = _NormalScores.of(task.columns)
    task = task._replace(columns=scores(task.columns))
    fewest = min(map(len, subsets))
    steps = round(min(_MOST_STEPS, _STEPS * max(1 / 4, fewest / 16_000) ** 0.5))
    kept_back = min(_MOST_KEPT_BACK, math.ceil(fewest / 10))
    with torch.inference_mode(False), torch.no_grad(), without_autocast(device):
        first = _first_layers(task, subsets, torch.Generator().manual_seed(seed))
        trainer = Trainer(task, first, _DECAYS, device)
        checked = torch.tensor(np.stack([rows[:kept_back] for rows in subsets]), device=device)
        draws = np.stack([random.choice(rows[kept_back:], (steps, _BATCH)) for rows in subsets], 1)
        schedule = _schedule(task, subsets, draws)
        for step in range(0, steps, _CHECK_EVERY):
            trainer.train(Steps(*(each[step : step + _CHECK_EVERY] for each in schedule)))
            trainer.keep_best(checked)
    layers = [on_host(layer) for layer in trainer.layers(trainer.best_vectors)]
    return [NetworkFit(scores, tuple(layer[k].copy() for layer in layers)) for k in range(len(subsets))]
