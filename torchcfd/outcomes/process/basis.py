"""The process takes each column in two forms: standardised, and as ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.support.records import storable

_QUANTILES = 1024
_TIE = 1e-6  # in standard deviations: rounding must not move a value off a heap of equal ones


class Inputs(NamedTuple):
    columns: Tensor  # (p, d), standardised
    ranks: Tensor  # (p, c) in [0, 1], of the columns that have more than two values

    def take(self, rows: Tensor | slice) -> "Inputs":
        return Inputs(self.columns[rows], self.ranks[rows])


@storable("basis")
@dataclass(frozen=True, eq=False)
class Basis:
    centre: Tensor  # (d,)
    factor: Tensor  # (d,): one over the standard deviation, or zero for a constant column
    curved: Tensor  # (c,): the columns with more than two values, which get ranks
    quantiles: Tensor  # (c, q), standardised

    @classmethod
    def of(cls, x: Tensor) -> "Basis":
        x = x.double()
        low, high = x.aminmax(dim=0)
        width = torch.where(high > low, high - low, 1.0)
        spread, mean = torch.std_mean((x - low) / width, dim=0, correction=0)  # no square can overflow
        centre = low + width * mean
        factor = torch.where(high > low, 1 / (width * spread), 0.0)
        curved = ((x > low) & (x < high)).any(0).nonzero()[:, 0]
        count = min(len(x), _QUANTILES)
        places = (2 * torch.arange(count, device=x.device) + 1) * len(x) // (2 * count)
        quantiles = (x[:, curved].sort(0).values[places] - centre[curved]) * factor[curved]
        return cls(centre, factor, curved, quantiles.T.contiguous())

    def __call__(self, x: Tensor) -> Inputs:
        columns = (x.double() - self.centre) * self.factor
        values = columns[:, self.curved].T.contiguous()
        below, through = (torch.searchsorted(self.quantiles, values + slack) for slack in (-_TIE, _TIE))
        return Inputs(columns, (below + through).T.double() / (2 * self.quantiles.shape[1]))
