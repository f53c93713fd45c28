"""Distributional balancing weights for causal inference, by the characteristic function distance."""

from torchcfd import kernels, models, stored
from torchcfd.benefit import Policy, Validation
from torchcfd.inference import (
    Effect,
    Sensitivity,
    Simulation,
    estimate_effect,
    pool,
    simulate,
    weighted_effect,
)
from torchcfd.lifetimes import SurvivalCurves, survival
from torchcfd.nn import CFDLoss, CFDWeights, PowerLoss, ReweightedLoss, cfd_weights
from torchcfd.operators import Gram, characteristic_function, gram, squared_cfd
from torchcfd.panels import DifferenceInDifferences, difference_in_differences
from torchcfd.quantiles import QuantileEffect
from torchcfd.regimes import EffectOverTime, estimate_over_time
from torchcfd.solvers import Solution
from torchcfd.study import (
    BalanceFit,
    BalanceTable,
    DoseResponse,
    Estimate,
    IndividualEffects,
    balance,
    estimate,
)
from torchcfd.support.warnings import BalanceWarning, ConvergenceWarning, FallbackWarning
from torchcfd.tuning import Tuning, tune
from torchcfd.two_sample import TwoSampleTest, two_sample_test

__version__ = "0.6.0"

__all__ = [
    "BalanceFit",
    "BalanceTable",
    "BalanceWarning",
    "CFDLoss",
    "CFDWeights",
    "ConvergenceWarning",
    "DifferenceInDifferences",
    "DoseResponse",
    "Effect",
    "EffectOverTime",
    "Estimate",
    "FallbackWarning",
    "Gram",
    "IndividualEffects",
    "Policy",
    "PowerLoss",
    "QuantileEffect",
    "ReweightedLoss",
    "Sensitivity",
    "Simulation",
    "Solution",
    "SurvivalCurves",
    "Tuning",
    "TwoSampleTest",
    "Validation",
    "balance",
    "cfd_weights",
    "characteristic_function",
    "difference_in_differences",
    "estimate",
    "estimate_effect",
    "estimate_over_time",
    "gram",
    "kernels",
    "models",
    "pool",
    "simulate",
    "squared_cfd",
    "survival",
    "tune",
    "two_sample_test",
    "weighted_effect",
]

stored.fix_paths()
