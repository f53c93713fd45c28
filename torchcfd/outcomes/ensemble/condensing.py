"""Condensing wide columns, such as a factor's thousand levels or sparse codes, into a few dense ones.

For each block of them, a model with random effects gives one column for each assignment and one for each
response. A response's column is out of fold. An assignment's column is fitted to all rows: only then does a
regression on it compare the groups inside each level, as fixed effects would (Mundlak 1978).
"""

from typing import NamedTuple

import numpy as np

from torchcfd.outcomes.learners.cross_fitting import Folds, Problem
from torchcfd.outcomes.learners.ridge import Coefficients, SparseColumns, regress
from torchcfd.samples.wide import WideColumns
from torchcfd.support.progress import progress

_MOST_SINGLED_OUT = 32  # loose columns that also stay as they are, so that every model can let them interact
_MOST_FOR_NETWORK = 1000
_MOST_ENTRIES = 20_000_000  # of either kind
_TYPICAL_ENTRY = 4.0
_SIGNIFICANT = 2.5  # in standard errors


class Condensed(NamedTuple):
    """C columns at the P points. Those of the factors come first, and those of the loose columns last."""

    values: np.ndarray  # (P, C)
    out_of_fold: np.ndarray  # (P, C): the same, but for learning the assignments
    loadings: np.ndarray  # (L, C): a new row's values are its wide columns times these
    block: np.ndarray  # (C,)
    effect_sizes: np.ndarray  # (L,): the squared coefficients, summed over the responses
    for_network: np.ndarray  # the places of the loose columns that the network gets as they are


class _Effects(NamedTuple):
    """Of the wide columns on one response or assignment."""

    loadings: np.ndarray  # (L, B): each block's coefficients
    out_of_fold: np.ndarray  # (P, B)
    significance: np.ndarray  # (L,)
    of_columns: np.ndarray  # (d,): the dense columns' coefficients


def _effects(problem: Problem, columns: np.ndarray, sparse: SparseColumns, folds: Folds) -> _Effects:
    task = problem.task(columns)
    known = sparse.matrix[problem.known]
    width = len(sparse.block)
    in_block = sparse.block[:, None] == np.arange(sparse.block.max() + 1)

    def loadings(coefficients: Coefficients) -> np.ndarray:
        return coefficients.values[-width:, None] * in_block

    whole = regress(task, sparse._replace(matrix=known))
    out_of_fold = np.empty((len(columns), in_block.shape[1]))
    for part in folds.held_out():
        rows = np.flatnonzero(~part[problem.known])
        fit = regress(task.take(rows), sparse._replace(matrix=known[rows]), whole)
        out_of_fold[part] = sparse.matrix[np.flatnonzero(part)] @ loadings(fit)
    significance = np.abs(whole.values / whole.std_errors)[-width:]
    return _Effects(loadings(whole), out_of_fold, significance, whole.values[1 : 1 + columns.shape[1]])


def _clearest(wide: WideColumns, effects: list[_Effects], most: int, least: float) -> np.ndarray:
    """The loose columns whose effects are at `least` so many standard errors, or the `most` clearest."""
    significance = np.where(wide.is_loose, np.max([each.significance for each in effects], 0), -1)
    strongest = np.argsort(-significance, kind="stable")[: min(most, _MOST_ENTRIES // len(wide.starts))]
    return np.sort(strongest[significance[strongest] >= least])


def _effect_sizes(of_assignments: list[_Effects], of_responses: list[_Effects]) -> np.ndarray:
    """A wide column acts on a response directly, and through the assignments' columns, which come last."""
    through = np.column_stack([of_responses[0].loadings[:, :0], *(each.loadings for each in of_assignments)])
    totals = [
        each.loadings.sum(1) + through @ each.of_columns[len(each.of_columns) - through.shape[1] :]
        for each in of_responses
    ]
    return np.square(totals).sum(0)


def as_dense(wide: WideColumns, places: np.ndarray) -> np.ndarray:
    """Some of the columns, (P, ·), with entries about as large as those of standardised sparse ones."""
    return _TYPICAL_ENTRY * wide.matrix()[:, places].toarray()


def condense(
    wide: WideColumns, columns: np.ndarray, assignments: list[Problem], responses: list[Problem], folds: Folds
) -> Condensed:
    """The other `columns` (P, d) are standardised."""
    sparse = SparseColumns(wide.matrix(), wide.block)
    of_assignments = []
    of_responses = []
    with progress("Shrinking the wide columns", len(assignments) + len(responses), "model") as bar:
        for problem in assignments:
            of_assignments.append(_effects(problem, columns, sparse, folds))
            bar.update()
        fitted = [sparse.matrix @ each.loadings for each in of_assignments]
        with_assignments = np.column_stack([columns, *fitted])
        for problem in responses:
            of_responses.append(_effects(problem, with_assignments, sparse, folds))
            bar.update()

    effects = of_assignments + of_responses
    singles = _clearest(wide, of_responses, _MOST_SINGLED_OUT, _SIGNIFICANT)
    picks = (np.arange(len(wide.block))[:, None] == singles).astype(float)
    as_they_are = sparse.matrix @ picks
    values = np.column_stack([*fitted, *(each.out_of_fold for each in of_responses), as_they_are])
    out_of_fold = np.column_stack([*(each.out_of_fold for each in effects), as_they_are])
    loadings = np.column_stack([*(each.loadings for each in effects), picks])
    block = np.r_[np.tile(np.arange(wide.block.max() + 1), len(effects)), wide.block[singles]]
    order = np.argsort(block, kind="stable")
    sizes = _effect_sizes(of_assignments, of_responses)
    return Condensed(
        values[:, order],
        out_of_fold[:, order],
        loadings[:, order],
        block[order],
        sizes,
        _clearest(wide, of_responses, _MOST_FOR_NETWORK, 0),
    )


def shares_of_sources(wide: WideColumns, condensed: Condensed) -> np.ndarray:
    """Each wide column's share (L,) in what its block explains of the responses."""
    variances = condensed.effect_sizes * np.asarray(wide.matrix().power(2).mean(0)).ravel()
    return variances / np.bincount(wide.block, variances).clip(min=1e-300)[wide.block]
