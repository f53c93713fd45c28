"""Quasi-likelihoods: how a mean follows from a linear predictor, and a variance from the mean."""

from dataclasses import dataclass

import numpy as np

from torchcfd.support.records import storable

_REACH = 12.0  # of a logit or a logarithm. Beyond it a mean is as good as zero or one.


@storable("likelihood")
@dataclass(frozen=True)
class Likelihood:
    """Of the standardised response, (y − origin) / unit. Its means are on that scale too."""

    link: str  # "identity", "logit" or "log"
    origin: float
    unit: float
    power: float = 0.0  # with the log link, the variance is proportional to this power of the mean
    largest: float = np.inf  # with the log link, the largest response, which no mean may exceed

    @classmethod
    def normal(cls, y: np.ndarray) -> "Likelihood":
        centre = float(y.mean())
        reach = float(np.abs(y - centre).max()) or 1.0  # divided out first, so that no square overflows
        return cls("identity", centre, reach * float(((y - centre) / reach).std()) or 1.0)

    @classmethod
    def bernoulli(cls, y: np.ndarray) -> "Likelihood":
        """For a response with two values."""
        return cls("logit", float(y.min()), float(np.ptp(y)) or 1.0)

    @classmethod
    def tweedie(cls, y: np.ndarray, power: float) -> "Likelihood":
        """For a non-negative response. The power is one for Poisson counts, and two for gamma amounts."""
        return cls("log", 0.0, float(y.mean()), power, float(y.max() / y.mean()))

    def standardised(self, y: np.ndarray) -> np.ndarray:
        return (y - self.origin) / self.unit

    def restored(self, mean: np.ndarray) -> np.ndarray:
        return self.origin + self.unit * mean

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """The inverse of the link."""
        if self.link == "logit":
            return 1 / (1 + np.exp(-predictor.clip(-_REACH, _REACH)))
        if self.link == "log":
            return np.exp(predictor.clip(-_REACH, np.log(self.largest)))
        return predictor

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        """The link."""
        least = np.exp(-_REACH)
        if self.link == "logit":
            mean = np.clip(mean, least, 1 - least)
            return np.log(mean / (1 - mean))
        if self.link == "log":
            return np.log(np.maximum(mean, least))
        return mean

    def slope(self, mean: np.ndarray) -> np.ndarray:
        """The derivative of the mean in the linear predictor."""
        if self.link == "logit":
            return mean * (1 - mean)
        return mean if self.link == "log" else np.ones_like(mean)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Up to a factor, which is the dispersion."""
        return mean**self.power if self.link == "log" else self.slope(mean)
