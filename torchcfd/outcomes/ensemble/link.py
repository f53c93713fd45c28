"""A likelihood for each response, and the process under it.

With a logit or a log link, the process models the linear predictor. The link is linearised around a linear
pilot model, as in one step of iteratively reweighted least squares. The mean is then shift + scale · f for
known functions of the covariates and the group, so the estimate stays linear in the outcomes, and no
extrapolation is ever exponentiated.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.outcomes.learners.cross_fitting import Problem, Treatments
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.linear import LinearFit
from torchcfd.outcomes.learners.ridge import left_out, regress
from torchcfd.outcomes.learners.task import Task, is_clearly_positive
from torchcfd.support.records import storable

_LEAST_EVENTS = 10  # in each group, and as many rows without the event
_SKEWED = 0.8
_LEAST_POWER = 0.6
_PILOT_ROWS = 20_000  # that choose the likelihood
_FLATTEST = 0.05  # the least slope of the link, as a share of that at the overall mean


def _variance_power(task: Task, means: np.ndarray) -> float:
    """The slope of the logarithm of the variance in that of the mean, shrunk toward one."""
    logs = np.log(means)
    exponent = 1 if np.mean(task.y == 0) < 0.05 else 2
    sizes = np.abs(task.y - means) ** exponent
    if not (sizes.any() and np.ptp(logs) > 1e-6):
        return 1.0
    likelihood = Likelihood.tweedie(sizes, 2.0)
    columns = ((logs - logs.mean()) / logs.std())[:, None]
    fit = regress(Task(columns, likelihood.standardised(sizes), task.weights, likelihood, treatments=1))
    factor = 2 / exponent / logs.std()
    reliability = 1 / (1 + (factor * fit.std_errors[1]) ** 2)
    return float(1 + reliability * (factor * fit.values[1] - 1))


def _left_out_means(problem: Problem, columns: np.ndarray, rows: slice) -> np.ndarray:
    task = problem.task(columns).take(rows)
    return task.likelihood.restored(task.likelihood.mean(left_out(task, regress(task))))


def _log_likelihood_if_better(problem: Problem, columns: np.ndarray) -> Likelihood:
    """The log link must predict about as well as the identity, and the variance must grow with the mean."""
    rows = slice(None, None, -(-len(problem.y) // _PILOT_ROWS))
    y = problem.y[rows]
    if not y.any():
        return problem.likelihood
    poisson = problem._replace(likelihood=Likelihood.tweedie(problem.y, 1.0))
    with_log = _left_out_means(poisson, columns, rows)
    power = _variance_power(poisson.task(columns).take(rows), with_log / poisson.likelihood.unit)
    if power < _LEAST_POWER:
        return problem.likelihood
    power = min(max(power, 1.0), 2.0)
    with_identity = _left_out_means(problem, columns, rows)
    unit = poisson.likelihood.unit
    variances = np.maximum((with_log + with_identity) / (2 * unit), _FLATTEST) ** power
    losses = (np.square((y - with_log) / unit) - np.square((y - with_identity) / unit)) / variances
    is_worse = is_clearly_positive(losses, 2)
    return problem.likelihood if is_worse else Likelihood.tweedie(problem.y, power)


def with_likelihood(problem: Problem, columns: np.ndarray, group: np.ndarray) -> Problem:
    """From a problem with a normal likelihood to one with the likelihood that suits its response."""
    y = problem.y
    sizes = np.bincount(group)
    above_least = np.bincount(group, y > y.min())
    if above_least.min() < _LEAST_EVENTS:
        return problem
    if np.isin(y, (y.min(), y.max())).all():
        has_both = (sizes - above_least).min() >= _LEAST_EVENTS
        return problem._replace(likelihood=Likelihood.bernoulli(y)) if has_both else problem
    if y.min() >= 0 and np.mean(problem.likelihood.standardised(y) ** 3) > _SKEWED:
        return problem._replace(likelihood=_log_likelihood_if_better(problem, columns))
    return problem


def pilot_error(problem: Problem, columns: np.ndarray) -> float:
    """The mean squared error of the pilot model, with each row left out."""
    return float(np.mean(np.square(problem.y - _left_out_means(problem, columns, slice(None)))))


class Linearisation(NamedTuple):
    """All are (m, G)."""

    shift: Tensor
    scale: Tensor
    noise: Tensor  # the variance of (y − shift) / scale, up to a factor

    @classmethod
    def identity(cls, points: Tensor, width: int) -> "Linearisation":
        ones = points.new_ones(1, 1).expand(len(points), width)
        return cls(0 * ones, ones, ones)


@storable("pilot")
class Pilot(NamedTuple):
    fit: LinearFit
    likelihood: Likelihood
    treatments: Treatments
    typical_mean: float  # standardised

    @classmethod
    def of(cls, problem: Problem, columns: np.ndarray) -> "Pilot":
        task = problem.task(columns)
        typical_mean = float(np.average(task.y, weights=task.weights))
        return cls(LinearFit(regress(task).values), problem.likelihood, problem.treatments, typical_mean)

    def linearisation(self, columns: np.ndarray, like: Tensor) -> Linearisation:
        likelihood = self.likelihood
        means = likelihood.standardised(self.treatments.means(self.fit, likelihood, columns))
        # Where the pilot is sure, the link is flat, and a row that it gets wrong would count without bound.
        least = _FLATTEST * float(likelihood.slope(np.array(self.typical_mean)))
        means = means.clip(least, 1 - least if likelihood.link == "logit" else None)
        slopes = likelihood.slope(means)
        shift = likelihood.restored(means - slopes * likelihood.predictor(means))
        noise = likelihood.variance(means) / slopes**2
        return Linearisation(*map(like.new_tensor, (shift, likelihood.unit * slopes, noise)))
