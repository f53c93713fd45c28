"""Kernels, encoders and the ridge, learned from an outcome."""

from torchcfd.tuning.door import tune
from torchcfd.tuning.result import Tuning

__all__ = ["Tuning", "tune"]
