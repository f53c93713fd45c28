"""Cross-fitting the learners: each point is predicted by fits that did not see its fold.

Every learner that suits the task is tried on the first fold, and only those that earn a share there go on.
They are also fitted to half as many rows, which shows how much they were still learning.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.learners import boosting, linear, network, rules
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.task import Fit, Method, Task
from torchcfd.outcomes.stack import least_squares_shares
from torchcfd.support.progress import progress
from torchcfd.support.records import storable

METHODS: tuple[Method, ...] = (linear, boosting, rules, network)
_LEAST_SHARE = 0.1
_MOST_ROWS = 400_000  # that one fit learns from
_MOST_ENTRIES = 20_000_000  # of those rows' columns
_LARGE_ROWS = 40_000  # from which three folds are enough


def piece_count(rows: int) -> int:
    """Twice the number of folds."""
    return 10 if rows < _LARGE_ROWS else 6


class Folds(NamedTuple):
    """The P points are dealt into pieces. Each fold has one piece from either half of them."""

    piece: np.ndarray  # (P,)
    folds: int
    seed: int
    device: torch.device

    def held_out(self) -> list[np.ndarray]:
        return [self.piece % self.folds == fold for fold in range(self.folds)]

    def halves(self) -> list[np.ndarray]:
        return [self.piece // self.folds == half for half in range(2)]

    def training(self, known: np.ndarray, width: int, halved: bool = False) -> list[np.ndarray]:
        """For each fold, or for each half, the places among the `known` points that its fit learns from."""
        order = np.random.default_rng(self.seed).permutation(len(known))
        most = min(_MOST_ROWS, _MOST_ENTRIES // width)
        if not halved:
            return [order[~held_out[known[order]]][:most] for held_out in self.held_out()]
        is_spared = self.held_out()[0]
        return [order[~(half | is_spared)[known[order]]][: most // 2] for half in self.halves()]


@storable("treatment columns")
class Treatments(NamedTuple):
    """The T columns that tell a learner of the treatment. A task with no treatment has G = 1 and T = 0."""

    probes: np.ndarray = np.empty((1, 0))  # (G, T): of each group, or of each dose that is asked about
    interpolation: np.ndarray | None = (
        None  # (G, G): from the means at those doses to a spline's coefficients
    )

    def means(self, fit: Fit, likelihood: Likelihood, columns: np.ndarray) -> np.ndarray:
        """At points (m, d) under every treatment, in the response's units: (m, G)."""
        predictors = [
            fit.predict(np.column_stack([columns, np.broadcast_to(probe, (len(columns), len(probe)))]))
            for probe in self.probes
        ]
        means = likelihood.restored(likelihood.mean(np.stack(predictors, 1)))
        return means if self.interpolation is None else means @ self.interpolation.T


class Problem(NamedTuple):
    """A response that is known at n of the P points, and is to be predicted at all of them."""

    known: np.ndarray  # (n,)
    y: np.ndarray  # (n,)
    weights: np.ndarray | None  # (n,)
    likelihood: Likelihood
    treatments: Treatments = Treatments()
    received: np.ndarray | None = None  # (n, T)
    scores: int = 0  # how many of the points' last columns are propensity scores

    def task(self, columns: np.ndarray) -> Task:
        """Given the points' columns (P, d)."""
        columns = columns[self.known]
        if self.received is not None:
            columns = np.column_stack([columns, self.received])
        y = self.likelihood.standardised(self.y)
        return Task(columns, y, self.weights, self.likelihood, self.treatments.probes.shape[1], self.scores)


@storable("learner fits")
class Fits(NamedTuple):
    """What a result keeps of M learners."""

    names: tuple[str, ...]
    by_learner: tuple[tuple[Fit, ...], ...]  # and there by fold
    shares: np.ndarray  # (M,): those that predict best out of fold
    likelihood: Likelihood
    treatments: Treatments

    def means(self, columns: np.ndarray) -> np.ndarray:
        """At new points (m, d): (M, folds, m, G)."""
        return np.array(
            [
                [self.treatments.means(fit, self.likelihood, columns) for fit in fits]
                for fits in self.by_learner
            ]
        )


class CrossFit(NamedTuple):
    fits: Fits
    means: np.ndarray  # (M, P, G), out of fold
    rough_means: np.ndarray  # (P, G): blended as in `blended`, but from fits to half as many rows

    @property
    def blended(self) -> np.ndarray:
        return np.tensordot(self.fits.shares, self.means, 1)


def _errors(task: Task, fit: Fit, rows: np.ndarray) -> np.ndarray:
    part = task.take(rows)
    errors = part.y - task.likelihood.mean(fit.predict(part.columns))
    return errors if part.weights is None else errors * np.sqrt(part.weights)


def _shares(task: Task, fits: list[list[Fit]], held_out: list[np.ndarray]) -> np.ndarray:
    """From each learner's fits for some folds, and those folds' rows."""
    errors = [
        np.concatenate([_errors(task, fit, rows) for fit, rows in zip(of_learner, held_out, strict=True)])
        for of_learner in fits
    ]
    return least_squares_shares(np.stack(errors, 1))


def _out_of_fold(
    problem: Problem, fits: list[Fit], parts: list[np.ndarray], columns: np.ndarray
) -> np.ndarray:
    means = np.empty((len(columns), len(problem.treatments.probes)))
    for fit, part in zip(fits, parts, strict=True):
        means[part] = problem.treatments.means(fit, problem.likelihood, columns[part])
    return means


def _from_halves(problem: Problem, method: Method, columns: np.ndarray, folds: Folds) -> np.ndarray:
    task = problem.task(columns)
    subsets = folds.training(problem.known, task.columns.shape[1], halved=True)
    return _out_of_fold(
        problem, method.fit(task, subsets, folds.seed + 2, folds.device), folds.halves(), columns
    )


def cross_fit(
    problem: Problem, columns: np.ndarray, rough_columns: np.ndarray | None, folds: Folds
) -> CrossFit:
    """The `rough_columns` are the `columns` (P, d), with any learned ones as half the rows would give them.

    Without them there are no fits to half the rows, and the rough means are the full ones.
    """
    task = problem.task(columns)
    width = task.columns.shape[1]
    first, *others = folds.training(problem.known, width)
    held_out = [np.flatnonzero(part[problem.known])[:_MOST_ROWS] for part in folds.held_out()]
    methods = [method for method in METHODS if method.suits(task)]
    with progress("Cross-fitting the learners", 3, "round") as bar:
        tried = [method.fit(task, [first], folds.seed, folds.device) for method in methods]
        is_useful = _shares(task, tried, held_out[:1]) >= _LEAST_SHARE
        kept = {method: fits for method, fits, keep in zip(methods, tried, is_useful, strict=True) if keep}
        bar.update()

        for method, fits in kept.items():
            fits += method.fit(task, others, folds.seed + 1, folds.device)
        shares = _shares(task, list(kept.values()), held_out)
        means = np.stack([_out_of_fold(problem, fits, folds.held_out(), columns) for fits in kept.values()])
        bar.update()

        rough_means = np.tensordot(shares, means, 1)
        if rough_columns is not None:
            by_learner = [_from_halves(problem, method, rough_columns, folds) for method in kept]
            rough_means = np.tensordot(shares, by_learner, 1)
        bar.update()
    names = tuple(method.NAME for method in kept)
    by_fold = tuple(map(tuple, kept.values()))
    return CrossFit(Fits(names, by_fold, shares, problem.likelihood, problem.treatments), means, rough_means)
