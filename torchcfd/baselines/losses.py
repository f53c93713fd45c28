"""The losses behind the comparison methods.

Throughout, `design` is (batch, n, p), and `mass` is (batch, n, groups): it holds a row's share of the sample
in the column of its group, and zeros elsewhere. The first group's coefficients are fixed at zero.
"""

import torch
from torch import Tensor


def log_propensities(theta: Tensor, design: Tensor) -> Tensor:
    """Return the log-probability of each group under a multinomial logit, (batch, n, groups)."""
    scores = design @ theta.unflatten(-1, (-1, design.shape[-1])).mT
    return torch.nn.functional.pad(scores, (1, 0)).log_softmax(-1)


def _moments(design: Tensor, values: Tensor) -> Tensor:
    """(batch, n, k) -> (batch, k p): the sum over rows of each value times the design."""
    return (values.mT @ design).flatten(1)


def _second_moments(design: Tensor, values: Tensor) -> Tensor:
    """(batch, n, k) -> (batch, p, k p): the same, times the design twice."""
    return torch.cat([(design * column[..., None]).mT @ design for column in values.unbind(-1)], -1)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


class Likelihood:
    """Logistic regression, multinomial for more than two groups."""

    def loss(self, theta: Tensor, *data: Tensor) -> Tensor:
        design, mass = data
        return -(mass * log_propensities(theta, design)).sum((1, 2))

    def derivatives(self, theta: Tensor, *data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        design, mass = data
        propensity = log_propensities(theta, design)[..., 1:].exp()
        expected = mass.sum(-1, keepdim=True) * propensity
        score = _moments(design, expected - mass[..., 1:])
        blocks = [
            _second_moments(design, expected[..., g, None] * (unit - propensity))
            for g, unit in enumerate(_identity(propensity))
        ]
        return score, score, torch.cat(blocks, 1)


class TwoGroupBalance:
    """CBPS for two groups. Its balance conditions are the gradient of a convex loss."""

    def _terms(self, theta: Tensor, design: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        signed = (mass[..., 0] - mass[..., 1])[..., None]
        return signed, signed.sign() * (design @ theta[..., None])  # the log-odds against a row's own group

    def loss(self, theta: Tensor, *data: Tensor) -> Tensor:
        signed, against = self._terms(theta, *data)
        return (signed.abs() * (against.exp() + against)).sum((1, 2))

    def derivatives(self, theta: Tensor, *data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        signed, against = self._terms(theta, *data)
        odds = against.exp()
        gap = _moments(data[0], signed * (1 + odds))
        return gap, gap, _second_moments(data[0], signed.abs() * odds)


class ManyGroupBalance:
    """CBPS for more groups. No loss has these conditions as its gradient, so their squares are minimised."""

    def _terms(self, theta: Tensor, design: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        logs = log_propensities(theta, design)
        weighted = torch.where(mass > 0, mass * (-logs).exp(), 0.0)
        return logs, weighted

    def loss(self, theta: Tensor, *data: Tensor) -> Tensor:
        _, weighted = self._terms(theta, *data)
        return _moments(data[0], weighted[..., 1:] - weighted[..., :1]).square().sum(-1) / 2

    def derivatives(self, theta: Tensor, *data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logs, weighted = self._terms(theta, *data)
        contrast = weighted[..., 1:] - weighted[..., :1]
        gap = _moments(data[0], contrast)
        slope = (logs.exp() - (data[1] > 0).to(logs.dtype))[..., 1:]
        jacobian = torch.cat([_second_moments(data[0], c[..., None] * slope) for c in contrast.unbind(-1)], 1)
        return gap, (gap[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian


class Tilt:
    """The dual of entropy balancing for one group.

    Its data are the rows less the target's means, (batch, n, d), and the log of their masses, (batch, n).
    """

    def scores(self, theta: Tensor, rows: Tensor, log_mass: Tensor) -> Tensor:
        return log_mass + (rows @ theta[..., None])[..., 0]

    def loss(self, theta: Tensor, *data: Tensor) -> Tensor:
        return self.scores(theta, *data).logsumexp(-1)

    def derivatives(self, theta: Tensor, *data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        tilted = self.scores(theta, *data).softmax(-1)[..., None]
        gap = _moments(data[0], tilted)
        return gap, gap, _second_moments(data[0] - gap[:, None], tilted)
