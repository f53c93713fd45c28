"""Effects from long tables, which have a row for each unit and period."""

from torchcfd.panels.door import difference_in_differences
from torchcfd.panels.result import DifferenceInDifferences

__all__ = ["DifferenceInDifferences", "difference_in_differences"]
