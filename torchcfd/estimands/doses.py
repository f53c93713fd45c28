"""The doses at which a curve is estimated."""

from typing import Any

import numpy as np

from torchcfd.checks.arguments import is_number
from torchcfd.checks.arrays import on_host
from torchcfd.checks.tensors import as_tensor
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn
from torchcfd.support.words import listing

_GRID = 50
_SHOWN_QUANTILES = (0.025, 0.975)
_LEAST_ROWS = 20
_LEAST_DISTINCT = 3
_FAR = 0.1  # of the doses' range, from the nearest of them


def choose_doses(sample: Sample, at: Any, reference: Any) -> tuple[np.ndarray, float | None]:
    """Check the doses that the user gave, or choose some. Return them, and any reference dose."""
    assert sample.dose is not None
    values = on_host(sample.dose.values)
    cells = on_host(sample.cells)
    places = [f" where {stratum}" for stratum in sample.design.strata] or [""]
    by_stratum = {place: values[cells == cell] for cell, place in enumerate(places)}
    for place, received in by_stratum.items():
        _check_enough(received, " with an outcome" * (sample.observed is not None) + place)
    received = values[cells >= 0]

    if reference is not None and not is_number(reference):
        raise ValueError(f"For a curve, reference must be one dose; got {reference!r}.")
    references = np.empty(0) if reference is None else _given_doses(reference, "reference", received)
    if at is None:
        doses = _default_doses(received, list(by_stratum.values()), sample.spline.heaps)
    else:
        doses = _given_doses(at, "at", received)
    _warn_of_gaps(np.union1d(doses, references), by_stratum)
    return doses, None if reference is None else float(references[0])


def _check_enough(received: np.ndarray, which: str) -> None:
    remedy = " Merge that stratum with another." * ("where" in which)
    if len(received) < _LEAST_ROWS:
        raise ValueError(
            f"A dose-response curve needs {_LEAST_ROWS} rows at least, but there are {len(received)}{which}."
            f"{remedy}"
        )
    if len(distinct := np.unique(received)) < _LEAST_DISTINCT:
        raise ValueError(
            f"The rows{which} have only the doses {listing(distinct.tolist())}, so they cannot show how the "
            f"outcome changes along a curve.{remedy}"
        )


def _given_doses(values: Any, name: str, received: np.ndarray) -> np.ndarray:
    doses = np.atleast_1d(as_tensor(values, name, exact=True).detach().cpu().double().numpy()).copy()
    if doses.ndim > 1 or not len(doses) or not np.isfinite(doses).all():
        raise ValueError(f"{name} must be one or more finite doses; got {values!r}.")
    low = received.min()
    high = received.max()
    rounding = 1e-7 * (high - low)
    if len(outside := doses[(doses < low - rounding) | (doses > high + rounding)]):
        raise ValueError(
            f"{name} has the doses {listing(outside.tolist(), 4)}, outside the data's range of {low:g} to "
            f"{high:g}. The curve there would be an extrapolation."
        )
    return doses.clip(low, high)


def _is_far(doses: np.ndarray, received: np.ndarray) -> np.ndarray:
    ordered = np.unique(received)
    above = np.searchsorted(ordered, doses).clip(1, len(ordered) - 1)
    nearest = np.minimum(np.abs(doses - ordered[above]), np.abs(doses - ordered[above - 1]))
    width = np.ptp(np.quantile(received, _SHOWN_QUANTILES))
    return nearest > max(_FAR * width, np.median(np.diff(ordered)))


def _warn_of_gaps(doses: np.ndarray, by_stratum: dict[str, np.ndarray]) -> None:
    for place, received in by_stratum.items():
        if (far := _is_far(doses, received)).any():
            warn(
                f"No row{place} has a dose near {listing(doses[far].tolist(), 4)}, so the curve there is an "
                "extrapolation across a gap."
            )


def _default_doses(
    received: np.ndarray, by_stratum: list[np.ndarray], heaps: tuple[float, ...]
) -> np.ndarray:
    """From the 2.5% to the 97.5% quantile of every stratum, without the stretches in which one has no row."""
    ends = np.array([np.quantile(doses, _SHOWN_QUANTILES) for doses in by_stratum])
    if ends[:, 0].max() > ends[:, 1].min():
        raise ValueError(
            f"The strata share no range of doses: nearly all of one's lie below {ends[:, 1].min():g}, and of "
            f"another's above {ends[:, 0].max():g}. A curve at common doses would be an extrapolation, so "
            "estimate each stratum's curve from its own rows."
        )
    distinct = np.unique(received[~np.isin(received, heaps)])
    low, high = np.clip([ends[:, 0].max(), ends[:, 1].min()], distinct[0], distinct[-1])
    if len(distinct) <= _GRID / 2:
        grid = distinct[(distinct >= low) & (distinct <= high)]
    else:
        grid = np.linspace(low, high, _GRID)
    if high - low > 20 and not (distinct % 1).any():
        grid = grid.round()
    shared_heaps = [heap for heap in heaps if all(heap in doses for doses in by_stratum)]
    is_far = np.any([_is_far(grid, doses) for doses in by_stratum], 0)
    doses = np.union1d(grid[~is_far], shared_heaps)
    return doses if len(doses) else np.array([low])
