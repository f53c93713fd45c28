"""Wild values, beside which the other rows of a column would look alike."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcfd.support.warnings import warn
from torchcfd.support.words import listing
from torchcfd.two_sample.samples import Pooled

SAMPLE = 8192  # the first so many rows stand for all, where a scale or a covariance is needed
_FAR = 1e4  # in spreads
_SQUEEZED = 0.03  # a spread, in standard deviations, at which a standardised column counts for little
_ROUNDED = 10  # a spread, in rounding errors of the column's mean, at which centring merges the rows


def centre_and_spread(points: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and a standard deviation that neither outliers nor rare values upset.

    It comes from the 90th percentile of the deviations other than zero, and is zero only for a constant
    column.
    """
    sample = points[:SAMPLE].double()
    centre = sample.sort(0).values[len(sample) // 2]
    deviations = (sample - centre).abs_().sort(0).values
    place = len(sample) - 1 - (deviations > 0).sum(0, keepdim=True) // 10
    typical = deviations.gather(0, place)[0]
    low, high = (each.double() for each in points.aminmax(dim=0))
    return centre, torch.where(typical > 0, typical, high - low) / 1.645  # that percentile of a normal


def brought_in(samples: Pooled) -> Pooled:
    """With far values moved in to where float32 still holds the rest. No Gaussian kernel reaches that far."""
    centre, spread = centre_and_spread(samples.points)
    low, high = ((centre + sign * _FAR * spread).to(samples.points.dtype) for sign in (-1, 1))
    return replace(samples, points=samples.points.clamp(low, high))


def warn_of_outliers(samples: Pooled) -> None:
    """For a kernel that takes the points as they are."""
    centre, spread = centre_and_spread(samples.points)
    rounding = torch.finfo(samples.points.dtype).eps * (samples.points.mean(0) - centre).abs()
    least = (_ROUNDED * rounding).clamp(min=0 if samples.coding is None else _SQUEEZED)
    if places := ((spread > 0) & (spread < least)).nonzero()[:, 0].tolist():
        names = list(dict.fromkeys(samples.names[samples.owners[place]] for place in places))
        warn(
            f"Beside a few wild values, the other rows look alike in {listing(names)}, so the kernel would "
            "miss a difference there. Cap those values or take logarithms, or use kernel='auto'."
        )
