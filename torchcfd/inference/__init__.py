"""The pipeline from a sample to an effect with its interval, and its door for tensors."""

from torchcfd.inference.door import estimate_effect
from torchcfd.inference.simulation import Simulation, simulate
from torchcfd.inference.weighted import weighted_effect
from torchcfd.results.effect import Effect
from torchcfd.results.pooling import pool
from torchcfd.results.sensitivity import Sensitivity

__all__ = ["Effect", "Sensitivity", "Simulation", "estimate_effect", "pool", "simulate", "weighted_effect"]
