"""The witness function, and how much it depends on each column."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.kernels import Kernel
from torchcfd.operators.differentiable import multiply
from torchcfd.support.backpropagation import engine_gradients
from torchcfd.two_sample.samples import MEDIAN_ROWS, Pooled

_PARTS = 8
_PROBES = (256, 2048)  # the fewest and the most rows at which the changes are measured
_PAIRS = 2**27  # between those limits, about so many kernel values are computed
_MOST_SHUFFLED = 64  # columns. With more, the slope stands in for each one's shuffle.


def witness(kernel: Kernel, samples: Pooled, rows: Tensor, backend: str) -> Tensor:
    """The mean of k(row, ·) over x, less that over y."""
    n, m = samples.sizes
    masses = np.where(samples.in_x, 1 / n, -1 / m)[:, None]
    return _sums(kernel, samples, rows.double(), masses, backend)[:, 0]


def _sums(kernel: Kernel, samples: Pooled, rows: Tensor, masses: np.ndarray, backend: str) -> Tensor:
    """K(rows, samples) times the (N, k) masses."""
    gram = samples.gram(kernel, backend, rows).block(slice(len(rows)), slice(len(rows), None))
    return multiply(gram, torch.from_numpy(masses).to(rows.device, rows.dtype)[None])[0]


def importance(kernel: Kernel, samples: Pooled, backend: str) -> dict[str, float]:
    """Each column's share of the mean squared change in the witness when its value comes from another row.

    The rows are dealt into parts, each with a witness of its own. A square is estimated by the product of two
    parts' changes at a row of a third part, which neither noise nor the row's own kernel inflates.
    """
    part = np.empty(len(samples.in_x), int)
    for members in (samples.in_x, ~samples.in_x):
        part[members] = np.arange(members.sum()) % _PARTS
    is_member = part[:, None] == np.arange(_PARTS)
    in_x = is_member & samples.in_x[:, None]
    masses = in_x - is_member * in_x.sum(0) / np.maximum(is_member.sum(0), 1)
    owners = np.array(samples.owners)
    varying = np.unique(owners)
    affordable = _PAIRS // (len(part) * samples.points.shape[1])
    places, discounts = _probed_rows(samples.points, int(np.clip(affordable, *_PROBES)))
    probes = samples.points[torch.from_numpy(places).to(samples.points.device)]
    if len(varying) <= _MOST_SHUFFLED:
        changes = _shuffled_changes(kernel, samples, probes, masses, backend)
        discounts = np.array([discounts[owners == owner].max() for owner in varying])
        owners = varying
    else:
        changes = _linear_changes(kernel, samples, probes, masses, backend)
    changes = changes * ~is_member[places]
    products = np.square(changes.sum(2)) - np.square(changes).sum(2)  # over pairs of different parts
    totals = np.bincount(owners, discounts * products.sum(1), len(samples.names)).clip(min=0)
    shares = totals / (totals.sum() or 1.0)
    return {samples.names[place]: float(shares[place]) for place in np.argsort(-shares, kind="stable")}


def _probed_rows(points: Tensor, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` rows, and a row with a rare value for each column that is constant among those.

    Also return a factor for each column, which undoes how much more often its rare value is then probed.
    """
    differs = points != points[:1]
    is_hidden = on_host(differs.any(0) & ~differs[:count].any(0))
    rare_rows = np.unique(on_host(differs.to(torch.uint8).argmax(0))[is_hidden])
    discounts = np.where(
        is_hidden, np.minimum(on_host(differs.count_nonzero(0)) * count / len(points), 1), 1.0
    )
    return np.concatenate([np.arange(min(count, len(points))), rare_rows]), discounts


@torch.no_grad()
def _shuffled_changes(
    kernel: Kernel, samples: Pooled, probes: Tensor, masses: np.ndarray, backend: str
) -> np.ndarray:
    """(the user's columns, probes, parts)"""
    owners = torch.tensor(samples.owners, device="cpu").to(probes.device)
    shuffled = [
        torch.where(owners == owner, probes.roll(1, 0), probes)
        for owner in np.unique(samples.owners).tolist()
    ]
    values = _sums(kernel, samples, torch.cat([probes, *shuffled]), masses, backend).unflatten(
        0, (-1, len(probes))
    )
    return (values[1:] - values[0]).double().cpu().numpy()


def _linear_changes(
    kernel: Kernel, samples: Pooled, probes: Tensor, masses: np.ndarray, backend: str
) -> np.ndarray:
    """(the points' columns, probes, parts)"""
    count = len(probes)
    with torch.inference_mode(False), torch.enable_grad():
        copies = probes.repeat(
            _PARTS, 1
        ).requires_grad_()  # one for each part, so that one pass gives all slopes
        # Only the rows that set the centre and the bandwidth enter the graph, which would copy them often.
        some = replace(samples, points=samples.points[:MEDIAN_ROWS])
        gram = some.gram(kernel, backend, copies).on_rows(slice(len(copies)))
        centres = samples.gram(kernel, backend)
        values = []
        for part, of_part in enumerate(torch.from_numpy(masses).to(probes.device, probes.dtype).T):
            members = of_part.nonzero()[:, 0]
            if len(members):
                block = gram.against(centres.on_rows(members), slice(part * count, (part + 1) * count))
                values.append(multiply(block, of_part[members][None, :, None]))
        total = torch.stack(values).sum()
        (slopes,) = engine_gradients(total, [copies], torch.ones_like(total))
    changes = slopes.unflatten(0, (_PARTS, count)) * samples.points.std(0)
    return changes.permute(2, 1, 0).double().cpu().numpy()
