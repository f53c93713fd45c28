"""Treatments that start and stop: the mean outcome under each regime, by sequential balancing."""

from torchcfd.regimes.door import estimate_over_time
from torchcfd.regimes.result import EffectOverTime

__all__ = ["EffectOverTime", "estimate_over_time"]
