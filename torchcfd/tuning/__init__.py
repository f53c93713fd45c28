"""Kernels, encoders and the ridge, learned from an outcome."""

from torchcfd.tuning.result import Tuning
from torchcfd.tuning.door import tune

__all__ = ["Tuning", "tune"]
