"""What is gained by treating rows in the order of their scores (Yadlowsky and others 2025).

The Qini curve at q is the gain from treating the top share q, over treating that share at random. The RATE
(AUTOC) averages the curve divided by q, and the Qini coefficient averages the curve itself. Rows of one score
are treated together. Each influence has a term for the error of the scores' quantiles.
"""

from typing import NamedTuple

import numpy as np

SHARES = np.arange(1, 20) / 20  # at which the curve is shown
_ROUNDING = 1e-12
_NEAR = 0.1  # the share of the rows, on either side of a threshold, that tell the effect there


class Figures(NamedTuple):
    estimate: np.ndarray  # (F,)
    influence: np.ndarray  # (m, F)


class Ranking:
    """Of m points, from their scores, their masses, which add up to one, and their terms in the effect."""

    def __init__(self, scores: np.ndarray, masses: np.ndarray, terms: np.ndarray) -> None:
        self.masses = masses
        self.terms = terms - masses * terms.sum()
        self.order = np.lexsort((masses, -scores))
        self.tie = np.unique(-scores, return_inverse=True)[1]
        of_ties = np.bincount(self.tie, masses)
        self.tie_mass = of_ties[self.tie]
        self.above = (of_ties.cumsum() - of_ties)[self.tie]  # the share with a higher score

    @property
    def middle(self) -> np.ndarray:
        """Each point's place from the top, between zero and one."""
        return self.above + self.tie_mass / 2

    def _within_ties(self, values: np.ndarray) -> np.ndarray:
        """Their mean in each point's tie."""
        shares = np.where(self.tie_mass > 0, self.masses, 1.0)
        return (np.bincount(self.tie, shares * values) / np.bincount(self.tie, shares))[self.tie]

    def average(self, power: int) -> Figures:
        """Of the curve times the `power` of q, over the points' own q."""
        through = self.masses[self.order].cumsum()
        factors = np.where(through > 0, through.clip(min=1e-300) ** float(power), 0.0)

        def loadings(steps: np.ndarray) -> np.ndarray:
            """The sum over the thresholds of each one's step, times whether a point is above it, less q."""
            weighted = factors * steps[self.order]
            values = np.empty(len(steps))
            values[self.order] = weighted[::-1].cumsum()[::-1] - weighted @ through
            return self._within_ties(values)

        weights = loadings(self.masses)
        estimate = weights @ self.terms
        effects = np.divide(
            np.bincount(self.tie, self.terms)[self.tie],
            self.tie_mass,
            where=self.tie_mass > 0,
            out=0 * self.terms,
        )
        spread_terms = np.where(self.tie_mass > 0, self.masses * effects, self.terms)
        influence = weights * self.terms - self.masses * (loadings(spread_terms) + estimate)
        return Figures(np.array([estimate]), influence[:, None])

    def curve(self) -> Figures:
        in_top = ((SHARES - self.above[:, None]) / self.tie_mass[:, None].clip(min=1e-300)).clip(0, 1)
        estimate = self.terms @ in_top
        # The window is even on both sides, and is not needed where many rows are tied at the threshold.
        beyond = np.abs(self.middle[:, None] - SHARES) - self.tie_mass[:, None] / 2 - _ROUNDING
        tied = ((beyond <= 0) * self.tie_mass[:, None]).max(0)
        is_near = beyond <= (np.minimum(_NEAR, np.minimum(SHARES, 1 - SHARES)) - tied).clip(min=0)
        at_threshold = self.terms @ is_near / (self.masses @ is_near)
        surplus = self.terms[:, None] - self.masses[:, None] * at_threshold
        return Figures(estimate, (in_top - SHARES) * surplus - self.masses[:, None] * estimate)
