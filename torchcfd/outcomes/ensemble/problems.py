"""The regressions that a sample sets for the learners: of each response, and of each assignment.

An assignment is whatever makes the weighted rows differ from the target: the group, the dose, or being a row
with an outcome. Throughout this folder the points are in the order of `ObservedRows`, with those rows first.
"""

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.folds import deal_units
from torchcfd.outcomes.learners.cross_fitting import Folds, Problem, Treatments, piece_count
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.samples.spline import Spline

LEAST_ROWS = 1000  # with fewer, the learners seldom beat the process, and would take longer than it does
_MOST_GROUPS = 6  # whose membership is learned
_LEAST_MEMBERS = 20
_LEAST_TRAINING_SHARE = 0.1  # of the rows, in a fit to half of them. Huge clusters can leave fewer.


def standardised(basis: Basis, points: Tensor) -> np.ndarray:
    """The points as the learners take them."""
    return on_host((points - basis.centre) * basis.factor)


def folds_of(observed: ObservedRows, seed: int) -> Folds:
    """Clusters stay whole."""
    rows = len(observed.group)
    pieces = piece_count(rows)
    random = np.random.default_rng(seed)
    unit = np.arange(rows)
    if observed.cluster is not None:
        unit = on_host(observed.cluster.unique(return_inverse=True)[1])
    of_rows = deal_units(unit, on_host(observed.group), np.ones(rows, bool), pieces, random)
    of_others = random.permutation(len(observed.points) - rows) % pieces
    return Folds(np.r_[of_rows, of_others], pieces // 2, int(random.integers(2**30)), observed.points.device)


def are_usable(folds: Folds, observed: ObservedRows) -> bool:
    """They are not if a tiny group, or a few huge clusters, would leave a fit with next to nothing."""
    group = on_host(observed.group)
    subsets = folds.training(np.arange(len(group)), 1, halved=True)
    is_large = min(map(len, subsets)) >= min(_LEAST_TRAINING_SHARE * len(group), LEAST_ROWS)
    has_groups = all(len(np.unique(group[rows])) == observed.groups for rows in subsets)
    return is_large and has_groups and all(part[: len(group)].any() for part in folds.held_out())


def _relative(weights: Tensor | np.ndarray | None) -> np.ndarray | None:
    if weights is None:
        return None
    values = on_host(weights) if isinstance(weights, Tensor) else weights
    return values / values.mean() if np.ptp(values) else None


def response_problem(
    observed: ObservedRows, y: Tensor, spline: Spline | None = None, doses: Tensor | None = None
) -> Problem:
    """With a normal likelihood. The `doses` (n,), if there are any, are in the `spline`'s units."""
    if spline is None or doses is None:
        probes = 2 * np.eye(observed.groups)[:, int(observed.groups == 2) :]
        treatments = Treatments(probes)
        received = probes[on_host(observed.group)]
    else:
        spread, centre = torch.std_mean(doses)
        asked = spline.probes(doses)
        interpolation = spline.interpolation(doses)
        treatments = Treatments(on_host((asked - centre) / spread)[:, None], on_host(interpolation))
        received = on_host((doses - centre) / spread)[:, None]
    values = on_host(y)
    weights = _relative(observed.relative_weights())
    return Problem(np.arange(len(values)), values, weights, Likelihood.normal(values), treatments, received)


def assignment_problems(observed: ObservedRows, doses: Tensor | None, target: Tensor) -> list[Problem]:
    """`target` (P,) holds the target's masses."""
    rows = np.arange(len(observed.group))
    weights = _relative(observed.sample_weight)
    problems = []
    if doses is not None:
        problems.append(Problem(rows, on_host(doses), weights, Likelihood.normal(on_host(doses))))
    group = on_host(observed.group)
    sizes = np.bincount(group)
    largest = np.argsort(-sizes, kind="stable")[: _MOST_GROUPS if len(sizes) > 2 else len(sizes) - 1]
    memberships = [(rows, group == code, weights) for code in largest]

    known = np.r_[rows, len(rows) + np.flatnonzero(on_host(target[len(rows) :]))]
    of_others = _relative(on_host(target)[known[len(rows) :]]) if len(known) > len(rows) else None
    if weights is not None or of_others is not None:
        parts = (weights, len(rows)), (of_others, len(known) - len(rows))
        weights = np.concatenate([np.ones(size) if part is None else part for part, size in parts])
    memberships.append((known, known < len(rows), weights))

    for points, is_member, their_weights in memberships:
        if min(is_member.sum(), (~is_member).sum()) >= _LEAST_MEMBERS:
            y = is_member.astype(float)
            problems.append(Problem(points, y, their_weights, Likelihood.bernoulli(y)))
    return problems
