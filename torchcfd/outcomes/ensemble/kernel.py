"""How the learned scores enter the kernel that the weights balance.

The more the estimate rests on the learners, the more of the distance between two rows is that between their
predicted outcomes and their propensity scores. Balancing those undoes the learners' shrinkage.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.model import Refinement

_MOST_SHARE = 0.8  # of the squared distance
_OF_PROPENSITIES = 1 / 3  # of the scores' part
_LEAST_SPREAD = 0.5  # of a propensity score. A smaller one counts less, since it may be only noise.
_MOST_TREATMENTS = 4  # under which a response's predictions are balanced


def _reliance(response: Response) -> float:
    """On the learners. They count for half at least if the process is approximate, or leaves a confounder."""
    if response.learned is None:
        return 0.0
    is_doubtful = response.follows_propensity or not response.setting.exact
    return max(float(response.shares.of_learners.sum()), 0.5 * is_doubtful)


def _outcome_scores(response: Response) -> Tensor:
    """The learners' linear predictors under a few of the treatments (P, ·), with a total variance of one."""
    assert response.learned is not None
    likelihood = response.learned.fits.likelihood
    means = response.learned.blended
    shown = np.unique(np.linspace(0, means.shape[1] - 1, _MOST_TREATMENTS).round().astype(int))
    scores = likelihood.predictor(likelihood.standardised(means[:, shown]))
    scores = scores.clip(*np.quantile(scores, [0.001, 0.999], axis=0))
    return response.y.new_tensor((scores - scores.mean(0)) / (np.sqrt(scores.var(0).sum()) or 1.0))


def with_scores(refinement: Refinement, responses: Sequence[Response], propensities: Tensor) -> Refinement:
    """From the processes' refinement, whose total squared distance is kept."""
    reliances = np.array([_reliance(response) for response in responses])
    if not reliances.any():
        return refinement
    pairs = zip(responses, (reliances / reliances.sum()).tolist(), strict=True)
    scores = [
        ((1 - _OF_PROPENSITIES) * part) ** 0.5 * _outcome_scores(response) for response, part in pairs if part
    ]
    for score in propensities.T:
        part = _OF_PROPENSITIES / propensities.shape[1]
        scores.append(part**0.5 * score[:, None] / score.std().clamp(min=_LEAST_SPREAD))
    columns = torch.cat(scores, 1)

    share = _MOST_SHARE * float(reliances.max())
    distance = (refinement.scales * responses[0].observed.points.std(0)).norm()
    scales = (1 - share) ** 0.5 * refinement.scales, (share**0.5 * distance).expand(columns.shape[1])
    return refinement._replace(scales=torch.cat(scales), scores=columns)
