"""Censored times to an event: survival curves, cumulative incidences and restricted means."""

from torchcfd.lifetimes.door import survival
from torchcfd.lifetimes.result import SurvivalCurves

__all__ = ["SurvivalCurves", "survival"]
