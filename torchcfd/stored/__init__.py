"""Where pickles find our classes, and how those of earlier releases open.

A result is stored as a record (see ``support.records``), and names no class of ours but public ones. Up to
format 2 it named inner classes too, as ``torchcfd.stored.<name>``. Each such name is now a stand-in, from
whose fields `upgrades` makes a record of today's format.

Modules and lazy Gram matrices are stored as PyTorch stores any object. So the classes in `_KEPT` must keep
their names and their fields, wherever they move, and a new field needs a default.
"""

import sys
from typing import Any

from torchcfd import kernels, models
from torchcfd.inference import Effect, Simulation
from torchcfd.kernels import Encoded, Rescaled, Sum
from torchcfd.models.network import Network, Shape, Stacked
from torchcfd.models.objective import Objective
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import SpectralTerm, Term
from torchcfd.panels.comparisons import Comparison
from torchcfd.results.effect import SizePath
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.sensitivity import Benchmark
from torchcfd.stored.stand_ins import STAND_INS
from torchcfd.stored.upgrades import upgrade
from torchcfd.study import BalanceFit, BalanceTable
from torchcfd.support import records
from torchcfd.tuning import Tuning

__all__ = ["BalanceFit", "BalanceTable", "Effect", "Encoded", "Rescaled", "Simulation", "Sum", "Tuning"]

_KEPT: list[type] = [Network, Objective, Shape, Stacked, Operator, SpectralTerm, Term]
# Attributes of results, which a user may pickle on their own:
_KEPT += [Benchmark, Comparison, Heterogeneity, SizePath]
DoseFit = BalanceFit

# Release 0.1 named these modules, which are gone. This one stands in for them.
_GONE = ["inference._effect", "inference._simulation", "kernels.combinations", "tuning._result"]
_GONE += [f"study._{name}" for name in ("balance_table", "columns", "comparisons", "covariates", "display")]
_GONE += [f"study._{name}" for name in ("fit", "groups", "study", "table", "weighting")]


def __getattr__(name: str) -> Any:
    if name not in STAND_INS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return STAND_INS[name]


def fix_paths() -> None:
    for cls in _KEPT:
        cls.__module__ = __name__
    for module in (sys.modules["torchcfd"], kernels, models):
        for name in module.__all__:
            if isinstance(cls := getattr(module, name), type):
                cls.__module__ = module.__name__
    sys.modules.update({f"torchcfd.{name}": sys.modules[__name__] for name in _GONE})
    records.upgraders[:] = [upgrade]
