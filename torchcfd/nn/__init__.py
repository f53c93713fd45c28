"""The layer, the loss, and their functional forms."""

from torchcfd.nn.loss import CFDLoss
from torchcfd.nn.power import PowerLoss
from torchcfd.nn.reweighting.loss import ReweightedLoss
from torchcfd.nn.weights import CFDWeights, cfd_weights
from torchcfd.operators import squared_cfd

__all__ = ["CFDLoss", "CFDWeights", "PowerLoss", "ReweightedLoss", "cfd_weights", "squared_cfd"]
