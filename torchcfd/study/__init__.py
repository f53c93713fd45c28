"""From a table to weights, diagnostics and effects."""

from torchcfd.reports.balance_table import BalanceTable
from torchcfd.results.individual import IndividualEffects
from torchcfd.study.balancing import balance
from torchcfd.study.dose_response import DoseResponse
from torchcfd.study.estimated import Estimate
from torchcfd.study.estimating import estimate
from torchcfd.study.fit import BalanceFit

__all__ = [
    "BalanceFit",
    "BalanceTable",
    "DoseResponse",
    "Estimate",
    "IndividualEffects",
    "balance",
    "estimate",
]
