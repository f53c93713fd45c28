"""Effects and their intervals, on tensors."""

from torchcfd.inference._effect import Effect
from torchcfd.inference._estimate import estimate_effect
from torchcfd.inference._estimators import weighted_effect
from torchcfd.inference._simulation import Simulation, simulate

__all__ = ["Effect", "Simulation", "estimate_effect", "simulate", "weighted_effect"]
