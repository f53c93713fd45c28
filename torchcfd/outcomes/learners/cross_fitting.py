"""Cross-fitting the learners: each point is predicted by fits that did not see its fold.

Every learner that suits the task is tried on the first fold, and only those that earn a share there go on.
They are also fitted to half as many rows, which shows how much they were still learning.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.learners import boosting, linear, network, rules
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.task import Fit, Method, Task, is_clearly_positive
from torchcfd.outcomes.stack import least_squares_shares
from torchcfd.support.progress import progress
from torchcfd.support.records import storable

METHODS: tuple[Method, ...] = (linear, boosting, rules, network)
_LEAST_SHARE = 0.1
_SIGNIFICANT = 1.0  # in standard errors: the gain over the linear model that the others must show
_MOST_ROWS = 400_000  # that one fit learns from
_MOST_ENTRIES = 20_000_000  # of those rows' columns
_JUDGED_ROWS = 50_000  # of each fold, by which the learners are compared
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
    methods: tuple[Method, ...] = METHODS  # the learners to try, with the linear model first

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
    interpolation: np.ndarray | None = None  # (G, G): from the means there to a spline's coefficients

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
    sparse: int = 0  # how many of the points' last columns are only for a learner that `TAKES_MANY_COLUMNS`

    def task(self, columns: np.ndarray) -> Task:
        """Given the points' columns (P, d)."""
        columns = columns[self.known]
        if self.received is not None:
            columns = np.column_stack([columns, self.received])
        y = self.likelihood.standardised(self.y)
        return Task(columns, y, self.weights, self.likelihood, self.treatments.probes.shape[1])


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


@storable("narrowed fit")
class _Narrowed(NamedTuple):
    places: np.ndarray  # of the columns that the fit takes
    fit: Fit

    def predict(self, columns: np.ndarray) -> np.ndarray:
        return self.fit.predict(columns[:, self.places])


class _Learner:
    """A method, with the task as that method takes it."""

    def __init__(self, method: Method, task: Task, sparse: int, folds: Folds) -> None:
        self.method = method
        self.folds = folds
        self.task = task
        self.places = None
        if sparse and not method.TAKES_MANY_COLUMNS:
            last = task.columns.shape[1] - task.treatments
            self.places = np.delete(np.arange(task.columns.shape[1]), np.s_[last - sparse : last])
            self.task = task._replace(columns=task.columns[:, self.places])

    def fit(self, subsets: list[np.ndarray], stage: int) -> list[Fit]:
        fits = self.method.fit(self.task, subsets, self.folds.seed + stage, self.folds.device)
        return fits if self.places is None else [_Narrowed(self.places, fit) for fit in fits]


def _errors(task: Task, fits: list[Fit], held_out: list[np.ndarray]) -> np.ndarray:
    """Of one learner's fits for the first few folds, at those folds' rows."""
    parts = [(fit, task.take(rows)) for fit, rows in zip(fits, held_out, strict=False)]
    errors = [part.y - task.likelihood.mean(fit.predict(part.columns)) for fit, part in parts]
    weights = 1.0 if task.weights is None else np.concatenate([part.weights for _, part in parts])
    return np.concatenate(errors) * np.sqrt(weights)


def _is_useful(errors: np.ndarray) -> np.ndarray:
    """From the learners' errors (m, M) on one fold, with the linear model's first."""
    shares = least_squares_shares(errors)
    gains = np.square(errors[:, 0]) - np.square(errors @ shares)
    if is_clearly_positive(gains, _SIGNIFICANT):
        return shares >= _LEAST_SHARE
    return np.arange(len(shares)) == 0


def _out_of_fold(
    problem: Problem, fits: list[Fit], parts: list[np.ndarray], columns: np.ndarray
) -> np.ndarray:
    means = np.empty((len(columns), len(problem.treatments.probes)))
    for fit, part in zip(fits, parts, strict=True):
        means[part] = problem.treatments.means(fit, problem.likelihood, columns[part])
    return means


def cross_fit(problem: Problem, columns: np.ndarray, folds: Folds, with_halves: bool = True) -> CrossFit:
    """From standardised `columns` (P, d). Unless `with_halves`, the rough means are the full ones."""
    task = problem.task(columns)
    width = task.columns.shape[1]
    first, *others = folds.training(problem.known, width)
    held_out = [np.flatnonzero(part[problem.known])[:_JUDGED_ROWS] for part in folds.held_out()]
    learners = [
        _Learner(method, task, problem.sparse, folds) for method in folds.methods if method.suits(task)
    ]
    with progress("Cross-fitting the learners", 3, "round") as bar:
        tried = [learner.fit([first], 0) for learner in learners]
        is_useful = _is_useful(np.stack([_errors(task, fits, held_out) for fits in tried], 1))
        kept = {learner: fits for learner, fits, keep in zip(learners, tried, is_useful, strict=True) if keep}
        bar.update()

        for learner, fits in kept.items():
            fits += learner.fit(others, 1)
        shares = least_squares_shares(np.stack([_errors(task, fits, held_out) for fits in kept.values()], 1))
        means = np.stack([_out_of_fold(problem, fits, folds.held_out(), columns) for fits in kept.values()])
        bar.update()

        rough_means = means
        if with_halves:
            halves = folds.training(problem.known, width, halved=True)
            rough_fits = [learner.fit(halves, 2) for learner in kept]
            rough_means = np.stack(
                [_out_of_fold(problem, fits, folds.halves(), columns) for fits in rough_fits]
            )
        bar.update()
    names = tuple(learner.method.NAME for learner in kept)
    by_learner = tuple(map(tuple, kept.values()))
    fitted = Fits(names, by_learner, shares, problem.likelihood, problem.treatments)
    return CrossFit(fitted, means, np.tensordot(shares, rough_means, 1))
