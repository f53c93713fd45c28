"""From a table to weights, diagnostics and effects."""

from torchcfd.study._balance import balance
from torchcfd.study._balance_table import BalanceTable
from torchcfd.study._estimate import estimate
from torchcfd.study._estimated import Estimate, IndividualEffects
from torchcfd.study._fit import BalanceFit

__all__ = ["BalanceFit", "BalanceTable", "Estimate", "IndividualEffects", "balance", "estimate"]
