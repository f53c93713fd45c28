"""How the learned scores enter the kernel that the weights balance.

The more the estimate rests on the learners, the more of the distance between two rows is that between their
predicted outcomes and their propensity scores. Balancing those undoes the learners' shrinkage.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchcfd.outcomes.ensemble.derived import Derived
from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.model import Refinement

_MOST_SHARE = 0.8  # of the squared distance
_OF_PROPENSITIES = 1 / 3  # of the scores' part
_LEAST_SPREAD = 0.5  # of a propensity score. A smaller one counts less, since it may be only noise.
_MOST_TREATMENTS = 4  # under which a response's predictions are balanced


def _reliance(response: Response) -> float:
    """On the learners. An approximate process sees less detail, so they then count for half at least."""
    if response.learned is None:
        return 0.0
    return max(float(response.shares.of_learners.sum()), 0.0 if response.setting.exact else 0.5)


def _outcome_scores(response: Response) -> Tensor:
    """The learners' linear predictors under a few of the treatments (P, ·), with a total variance of one."""
    assert response.learned is not None
    likelihood = response.learned.fits.likelihood
    means = response.learned.blended
    shown = np.unique(np.linspace(0, means.shape[1] - 1, _MOST_TREATMENTS).round().astype(int))
    scores = likelihood.predictor(likelihood.standardised(means[:, shown]))
    scores = scores.clip(*np.quantile(scores, [0.001, 0.999], axis=0))
    return response.y.new_tensor(scores / (np.sqrt(scores.var(0).sum()) or 1.0))


def with_scores(refinement: Refinement, responses: Sequence[Response], derived: Derived) -> Refinement:
    """From the processes' refinement, whose total squared distance is kept."""
    reliances = np.array([_reliance(response) for response in responses])
    if not reliances.any():
        return refinement
    share = _MOST_SHARE * reliances.max()
    spreads = derived.points.std(0)
    total = (refinement.scales * spreads).square().sum()
    squares = (1 - share) * refinement.scales.square()

    of_propensities = spreads[derived.propensities].clamp(min=_LEAST_SPREAD).square() * len(
        derived.derivation.propensities
    )
    squares[derived.propensities] += _OF_PROPENSITIES * share * total / of_propensities

    pairs = zip(responses, (reliances / reliances.sum()).tolist(), strict=True)
    scores = torch.cat([part**0.5 * _outcome_scores(response) for response, part in pairs if part], 1)
    of_scores = ((1 - _OF_PROPENSITIES) * share * total).expand(scores.shape[1])
    return refinement._replace(scales=torch.cat([squares, of_scores]).sqrt(), scores=scores)
