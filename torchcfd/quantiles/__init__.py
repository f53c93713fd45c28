"""Quantile effects: each group's whole distribution function, from one set of weights and outcome models."""

from torchcfd.quantiles.result import QuantileEffect

__all__ = ["QuantileEffect"]
