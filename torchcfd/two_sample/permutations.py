"""The p-value of one statistic, or of the weighted evidence of several, from random permutations."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcfd.support.progress import progress

_MOST = 1999
_PLAIN = 999  # if none of the first so many permutations reaches the observed value, the rest are not drawn
_ENOUGH = 50  # permutations that reach it. The p-value then has a relative error of 14%.
_PILOTS = 255
_TAIL = 0.2  # the share of the pilots to which a statistic's exponential tail is fitted
_TIE = 1e-4  # in standard deviations. Values that are equal but for rounding count against rejection.
_BLOCK = 64  # KeOps compiles anew for each number of columns, so permutations come in multiples of this
_LABELS = 2**26  # held at once


class Statistics(Protocol):
    """Statistics that are large where the samples differ. They must be set up without the labels."""

    @property
    def weights(self) -> Sequence[float]:
        """The share of the test's level that each of them gets, in any unit."""

    def __call__(self, labels: Tensor) -> Tensor:
        """Return (statistics, B) values, for B ways to label the N rows, given as (N, B) booleans."""


class Outcome(NamedTuple):
    p_value: float
    permutations: int
    evidence: np.ndarray  # of each statistic for the observed labels, on a common scale


class _Calibration(NamedTuple):
    """Turns each statistic into about −log(p / weight), by a fit to permutations that serve no other end."""

    thresholds: np.ndarray
    scales: np.ndarray
    log_weights: np.ndarray

    @classmethod
    def fit(cls, pilots: np.ndarray, weights: Sequence[float]) -> "_Calibration":
        thresholds = np.quantile(pilots, 1 - _TAIL, axis=1, keepdims=True)
        mean_excess = np.maximum(pilots - thresholds, 0).mean(1, keepdims=True) / _TAIL
        scales = np.maximum(mean_excess, pilots.std(1, keepdims=True) / 4)  # ties can leave no excess
        return cls(thresholds, np.where(scales > 0, scales, np.inf), np.log(weights)[:, None])

    def evidence(self, values: np.ndarray) -> np.ndarray:
        return (values - self.thresholds) / self.scales + self.log_weights


def permutation_test(
    families: Sequence[Statistics],
    in_x: np.ndarray,
    permutations: int | None,
    device: torch.device,
    random: np.random.Generator,
) -> Outcome:
    """Draw so many `permutations`, or with None, only as many as the answer needs."""

    def evaluate(labels: np.ndarray) -> np.ndarray:
        on_device = torch.from_numpy(np.ascontiguousarray(labels.T)).to(device)
        values = torch.cat([family(on_device).double() for family in families]).cpu().numpy()
        if not np.isfinite(values).all():
            raise ValueError(
                "The kernel gives NaN or infinite values on these rows. Check its formula or its encoder, or "
                "put the columns on a smaller scale."
            )
        return values

    def drawn(count: int) -> np.ndarray:
        labels = np.tile(in_x, (count, 1))
        return random.permuted(labels, axis=1, out=labels)

    weights = [weight for family in families for weight in family.weights]
    largest = max(1, _LABELS // len(in_x) // _BLOCK) * _BLOCK
    calibration = None
    if len(weights) == 1:
        evidence = evaluate(in_x[None])
    else:
        labels = np.concatenate([in_x[None], drawn(_PILOTS)])
        values = np.hstack(
            [evaluate(labels[first : first + largest]) for first in range(0, len(labels), largest)]
        )
        calibration = _Calibration.fit(values[:, 1:], weights)
        evidence = calibration.evidence(values[:, :1])
    observed = np.logaddexp.reduce(evidence[:, 0])
    reached = np.empty(0, bool)
    with progress("Permuting", permutations or _MOST, "permutation") as bar:
        for size in _batch_sizes(permutations, largest):
            values = evaluate(drawn(size))
            totals = np.logaddexp.reduce(values if calibration is None else calibration.evidence(values))
            reached = np.concatenate([reached, totals >= observed - _TIE * totals.std()])
            bar.update(size)
            answer = sequential_p_value(reached) if permutations is None else _fixed(reached, permutations)
            if answer is not None:
                break
    assert answer is not None
    return Outcome(*answer, evidence[:, 0])


def _batch_sizes(permutations: int | None, largest: int) -> Iterator[int]:
    """Where the samples do not differ, the first batch of a sequential test is usually the last."""
    ends = (
        [128, 512, 1024, 1536, 2048] if permutations is None else [math.ceil(permutations / _BLOCK) * _BLOCK]
    )
    done = 0
    for end in ends:
        while done < end:
            size = min(end - done, largest, 1024)
            done += size
            yield size


def _fixed(reached: np.ndarray, permutations: int) -> tuple[float, int] | None:
    if len(reached) < permutations:
        return None
    return (1 + int(reached[:permutations].sum())) / (1 + permutations), permutations


def sequential_p_value(reached: np.ndarray) -> tuple[float, int] | None:
    """Return the p-value and the number of permutations that it rests on, or None if it needs more.

    `reached` says of each permutation so far whether it reached the observed value. The p-value is the
    chance, under the null hypothesis, of an end that is at least as extreme. The first rule is Besag and
    Clifford's.
    """
    places = np.flatnonzero(reached[:_MOST])
    if len(reached) >= _PLAIN and not reached[:_PLAIN].any():
        return 1 / (_PLAIN + 1), _PLAIN
    if len(places) >= _ENOUGH:
        drawn = int(places[_ENOUGH - 1]) + 1
        return _ENOUGH / drawn, drawn
    if len(reached) < _MOST:
        return None
    # Runs that would have ended with a larger count are more extreme too, if they stopped early with none.
    # Entry j is the chance that j + 1 such permutations all come late.
    earlier = np.arange(_ENOUGH)
    all_late = np.cumprod((_MOST - _PLAIN - earlier) / (_MOST - earlier))
    return float(1 + len(places) + all_late[len(places) :].sum()) / (_MOST + 1), _MOST
