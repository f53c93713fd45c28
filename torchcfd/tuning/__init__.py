"""Kernels, encoders and the ridge, learned from an outcome."""

from torchcfd.tuning._result import Tuning
from torchcfd.tuning._tune import tune

__all__ = ["Tuning", "tune"]
