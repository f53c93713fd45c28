"""Who benefits: summaries of an estimate's doubly robust scores."""

from torchcfd.benefit.policy import Policy
from torchcfd.benefit.validation import Validation

__all__ = ["Policy", "Validation"]
