"""Where pickles find our classes, whichever files hold them.

A pickle names a public class by the path that the manual gives, and any other as ``torchcfd.stored.<name>``.
So every name here is kept, and a new field needs a default on its class.
"""

import sys

from torchcfd import kernels, models
from torchcfd.baselines.methods import CBPS, IPW, EntropyBalancing
from torchcfd.checks.overlap import Gap
from torchcfd.inference import Effect, Simulation
from torchcfd.inference.corrected import OutcomeProcesses
from torchcfd.inference.design import Design
from torchcfd.inference.effect import SizePath
from torchcfd.inference.evidence import Evidence, Exposure
from torchcfd.inference.heterogeneity import Heterogeneity
from torchcfd.inference.sensitivity import Benchmark
from torchcfd.kernels import Encoded, Rescaled, Sum
from torchcfd.models.network import Network, Shape, Stacked
from torchcfd.models.objective import Objective
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import SpectralTerm, Term
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.covariance import Parameters
from torchcfd.outcomes.learning import Observed
from torchcfd.outcomes.process import Process
from torchcfd.study import BalanceFit, BalanceTable
from torchcfd.study.dose_fit import DoseFit
from torchcfd.study.estimated import OutcomeFit
from torchcfd.study.weighting import Weighting
from torchcfd.support.display import Grid
from torchcfd.tables.columns import Column, _Positional
from torchcfd.tables.covariates import Feature, Sample
from torchcfd.tables.groups import Groups, Roles
from torchcfd.tables.structure import Strata
from torchcfd.tables.study import Study
from torchcfd.tables.table import Table
from torchcfd.tuning import Tuning

__all__ = ["BalanceFit", "BalanceTable", "Effect", "Encoded", "Rescaled", "Simulation", "Sum", "Tuning"]

_INNER: list[type] = [CBPS, IPW, EntropyBalancing, Operator, SpectralTerm, Term]
_INNER += [Gap, Grid, SizePath, Weighting]
_INNER += [Column, _Positional, Feature, Sample, Groups, Roles, Study, Table]
_INNER += [OutcomeFit, OutcomeProcesses, Basis, Parameters, Observed, Process]
_INNER += [Benchmark, Design, DoseFit, Evidence, Exposure, Heterogeneity, Strata]
_INNER += [Network, Objective, Shape, Stacked]

# Release 0.1 named these modules, which are gone. This one stands in for them.
_GONE = ["inference._effect", "inference._simulation", "kernels.combinations", "tuning._result"]
_GONE += [f"study._{name}" for name in ("balance_table", "columns", "comparisons", "covariates", "display")]
_GONE += [f"study._{name}" for name in ("fit", "groups", "study", "table", "weighting")]


def fix_paths() -> None:
    for each in _INNER:
        each.__module__ = __name__
    for module in (sys.modules["torchcfd"], kernels, models):
        for name in module.__all__:
            if isinstance(each := getattr(module, name), type):
                each.__module__ = module.__name__
    sys.modules.update({f"torchcfd.{name}": sys.modules[__name__] for name in _GONE})
