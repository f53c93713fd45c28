"""How far the estimate moves as the learners get more rows, which measures their bias without any prior.

Weights are costly, so the move is that of a stand-in estimator, which adjusts for the learned scores by
regression.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.correcting import Aim
from torchcfd.outcomes.ensemble.propensities import Propensities
from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.model import LEFT_PER_MOVE
from torchcfd.outcomes.process.clusters import by_cluster
from torchcfd.outcomes.process.covariance import integral, pick, spread
from torchcfd.outcomes.process.learning import ObservedRows

_KNOTS = (0.02, 0.25, 0.5, 0.75, 0.98)


class Stage(NamedTuple):
    """What the learners know with some number of rows."""

    predictions: Tensor  # (P, G)
    propensities: Tensor  # (P, ·)


def _ramps(scores: Tensor) -> Tensor:
    """A basis for broken lines in each of the scores (P, k)."""
    places = [round(share * (len(scores) - 1)) for share in _KNOTS]
    knots = scores.sort(0).values[places]
    widths = knots.diff(dim=0)
    ramps = (scores[:, None] - knots[:-1]) / torch.where(widths > 0, widths, math.inf)
    return ramps.clamp(0, 1).flatten(1)


def _solved(regressors: Tensor, weights: Tensor, right: Tensor) -> Tensor:
    moments = regressors.T @ (weights * regressors)
    moments.diagonal().add_(1e-3)
    return torch.cholesky_solve(right, torch.linalg.cholesky(moments))


def _adjusted_means(
    observed: ObservedRows, y: Tensor, masses: Tensor, targets: Tensor, stage: Stage
) -> tuple[Tensor, Tensor]:
    """Return the means (Q,) and the points' influences on them (P, Q)."""
    rows = len(y)
    ones = torch.ones_like(y[:, None])
    relative = observed.relative_weights()
    weights = ones if relative is None else relative[:, None]
    # The learners' own curve in the dose plays no part in the estimate, so it is taken out.
    predictions = stage.predictions - stage.predictions.mean(0)
    features = _ramps(torch.cat([predictions.mean(1, keepdim=True), stage.propensities], 1))
    residuals = y - pick(predictions[:rows], observed.treatment)

    member = spread(ones, observed.treatment, observed.width)[..., 0]
    inside = torch.cat([features[:rows], residuals[:, None]], 1)
    inside = inside - member @ _solved(member, weights, member.T @ (weights * inside))
    regressors, response = inside[:, :-1], inside[:, -1:]
    on_points = targets.sum(1)
    gaps = features.T @ on_points - features[:rows].T @ masses
    solved = _solved(regressors, weights, torch.cat([regressors.T @ (weights * response), gaps], 1))
    slopes = solved[:, :1]

    fitted = predictions + features @ slopes
    in_target = integral(fitted, targets)
    means = in_target + (y - pick(fitted[:rows], observed.treatment)) @ masses
    influence = (targets * fitted[..., None]).sum(1) - on_points * in_target
    influence[:rows] += (masses + weights * regressors @ solved[:, 1:]) * (response - regressors @ slopes)
    return means, influence


def _share_left(response: Response, whole: Stage, half: Stage) -> float:
    """How much of what the learners have yet to learn is unknown to the ensemble too.

    Their excess error is judged from its fall, as their bias is. The process may have removed a part of it.
    """
    rows = len(response.y)
    whole_error, half_error = (
        response.mean_square(response.y - pick(stage.predictions[:rows], response.observed.treatment))
        for stage in (whole, half)
    )
    excess = LEFT_PER_MOVE * (half_error - whole_error)
    left = 1 - (whole_error - response.error) / excess if excess > 0 else 0.0
    return min(max(left, float(response.shares.of_learners.sum())), 1.0)


def learning_move(response: Response, propensities: Propensities, aim: Aim) -> tuple[Tensor, Tensor]:
    """Return the means' move (Q,), and its covariance by chance."""
    count = aim.masses.shape[1]
    if response.learned is None:
        return aim.masses.new_zeros(count), aim.masses.new_zeros(count, count)
    whole = Stage(response.y.new_tensor(response.learned.blended), propensities.scores)
    half = Stage(response.y.new_tensor(response.learned.rough_means), propensities.rough_scores)
    means, influence = _adjusted_means(response.observed, response.y, *aim, whole)
    rough_means, rough_influence = _adjusted_means(response.observed, response.y, *aim, half)
    share = _share_left(response, whole, half)
    terms = share * by_cluster(rough_influence - influence, response.observed.cluster)
    return share * (rough_means - means), terms.T @ terms
