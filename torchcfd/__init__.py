"""Distributional balancing weights for causal inference, by the characteristic function distance."""

from torchcfd._warnings import BalanceWarning, ConvergenceWarning, FallbackWarning

__all__ = ["BalanceWarning", "ConvergenceWarning", "FallbackWarning"]
