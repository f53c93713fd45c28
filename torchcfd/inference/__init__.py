"""Effects and their intervals, on tensors."""

from torchcfd.inference.door import estimate_effect
from torchcfd.inference.effect import Effect
from torchcfd.inference.estimators import weighted_effect
from torchcfd.inference.pooling import pool
from torchcfd.inference.sensitivity import Sensitivity
from torchcfd.inference.simulation import Simulation, simulate

__all__ = ["Effect", "Sensitivity", "Simulation", "estimate_effect", "pool", "simulate", "weighted_effect"]
