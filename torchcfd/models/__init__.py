"""Networks that are ready to train."""

from torchcfd.models.regression import CounterfactualRegression

__all__ = ["CounterfactualRegression"]
