"""Conditional average treatment effects (CATE): the effect at each row's covariates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.outcomes.model import Posterior
from torchcfd.support.display import Grid, Report, data_frame
from torchcfd.support.distributions import critical_value
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import count


@storable("individual effects")
@dataclass(frozen=True, eq=False, repr=False)
class IndividualEffects(Stored, Report):
    """The conditional average treatment effect (CATE) at each row's covariates, from `Estimate.individual`.

    The arrays are (rows,), with a further dimension each for several contrasts and for several outcomes.

    Attributes
    ----------
    estimate, std_error : ndarray
    interval : tuple of ndarray
        The lower and the upper ends. They are for the mean effect among rows with these covariates, and hold
        one at a time, not jointly.
    outcomes, contrasts : tuple of str
    level : float

    Examples
    --------
    >>> from torchcfd.study import estimate
    >>> dose, treated = np.linspace(0, 1, 60), np.arange(60) % 2
    >>> effect = estimate({"dose": dose, "t": treated, "y": 4 * dose * treated}, "t", "y", "dose")
    >>> effect.individual({"dose": [0.25, 0.75]}).estimate.round(1)
    array([1., 3.])
    """

    estimate: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    std_error: np.ndarray
    outcomes: tuple[str, ...]
    contrasts: tuple[str, ...]
    level: float

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a line for each row (by its position), contrast and outcome."""
        row, contrast, outcome = np.indices((len(self.estimate), len(self.contrasts), len(self.outcomes)))
        columns = {
            "row": row,
            "outcome": np.array(self.outcomes)[outcome],
            "contrast": np.array(self.contrasts)[contrast],
            "estimate": self.estimate,
            "std_error": self.std_error,
            "lower": self.interval[0],
            "upper": self.interval[1],
        }
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def _blocks(self) -> list[str | Grid]:
        shape = len(self.estimate), len(self.contrasts), len(self.outcomes)
        quantiles = np.nanquantile(self.estimate.reshape(shape), [0.05, 0.5, 0.95], axis=0)
        errors = np.nanmedian(self.std_error.reshape(shape), axis=0)
        rows = [["outcome", "contrast", "5%", "median", "95%", "median std error"]]
        for c, k in np.ndindex(shape[1:]):
            figures = (*quantiles[:, c, k], errors[c, k])
            rows.append([self.outcomes[k], self.contrasts[c], *(f"{each:,.4g}" for each in figures)])
        return [f"Individual effects of {count(shape[0], 'row')}", Grid(rows, left=2)]


def conditional_effects(
    estimand: Estimand, posterior: Posterior, outcomes: int, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the estimand's differences at each of m rows, and their standard errors: both (m, C, O).

    Each row is a population of its own, whose means are the regressions there.
    """
    estimand = replace(estimand, measure="difference")
    effects = estimand.figures(posterior.means, outcomes)[:, estimand.effect_figures]
    slopes = estimand.slopes(posterior.means, outcomes).take(slice(None), estimand.effect_figures)
    variances = slopes.net_of_uptake(posterior.initial_effects).variances(posterior.covariances).clamp(min=0)
    if estimand.has_uptake:  # where the instrument may move nobody, no finite interval covers
        of_uptake = estimand.compare(estimand.compare(posterior.covariances[..., -1]).mT).diagonal(
            dim1=1, dim2=2
        )
        may_be_zero = (
            estimand.first_stage(posterior.means).square() <= critical_value(level).item() ** 2 * of_uptake
        )
        variances = variances.masked_fill(may_be_zero[..., None], torch.inf)
    return on_host(effects), on_host(variances.sqrt())
