"""What the outcomes' processes say about how to weight: which columns count, the kernel and the ridge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.kernels import Gaussian, Kernel, Laplacian, Matern, Rescaled, Sum
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import at, part_variances
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process

# This share of the squared distance is not tuned, so that a confounder that was missed is still balanced.
_UNTUNED = 0.1
_BOTH = 0.3  # the share for the columns that predict both the outcome and the group
_PROBED = 30  # the most covariates whose importance is measured
_LEAST_RIDGE = 0.03
_MOST_RIDGE = 1.0
_WIDE = 0.1  # a kernel that barely falls over the data is nearly linear in the distance
_NEGLIGIBLE = 0.002  # of an outcome's variance


def column_shares(processes: Sequence[Process]) -> Tensor:
    """Each column's share (d,) in predicting the outcomes. An outcome that is mostly noise counts less."""
    total = torch.zeros_like(processes[0].basis.centre)
    for process in processes:
        variances = process.column_variances()
        total += variances / variances.sum().clamp(min=1)
    return total / total.sum().clamp(min=1e-300)


def covariate_importance(
    fits: Sequence[tuple[Process, ObservedRows, Tensor]], names: Sequence[str]
) -> dict[str, float]:
    """Each name's share in some processes' fits to their outcomes, the largest first.

    Columns may share a name. Only the names with most of the prior variance are probed, and the others get no
    share.
    """
    processes = [process for process, _, _ in fits]
    prior = dict.fromkeys(names, 0.0)
    for name, share in zip(names, column_shares(processes).tolist(), strict=True):
        prior[name] += share
    probed = sorted(prior, key=lambda name: -prior[name])[:_PROBED]
    places = [[j for j, each in enumerate(names) if each == name] for name in probed]
    sets = [torch.tensor(columns, device=processes[0].offsets.device) for columns in places]
    sizes = torch.stack([process.sensitivities(observed, y, sets) for process, observed, y in fits]).sum(0)
    shares = dict(zip(probed, (sizes / sizes.sum()).nan_to_num().tolist(), strict=True))
    shares = dict.fromkeys(names, 0.0) | shares
    return dict(sorted(shares.items(), key=lambda item: -item[1]))


def _selection(basis: Basis, points: Tensor, gaps: Tensor) -> Tensor:
    """Each column's imbalance in location, spread and skew under `gaps` (P, G), as a χ² less its mean."""
    columns, ranks = basis(points)
    chance = gaps.square().sum(0)
    gaps = gaps[:, chance > 1e-20] / chance[chance > 1e-20].sqrt()  # a focal group is its own target

    def excess(features: Tensor) -> Tensor:
        return ((features.T @ gaps).square() - 1).sum(1)

    spread, skew = (excess(math.sqrt(2) * (math.pi * frequency * ranks).cos()) for frequency in (2, 3))
    return excess(columns).index_add(0, basis.curved, spread + skew).clamp(min=0)


def balancing_scales(processes: Sequence[Process], points: Tensor, gaps: Tensor) -> Tensor:
    """What to multiply the columns by, so that each has its share of the squared distance between rows.

    `gaps` (P, G) are each group's masses before weighting, less the target's. A process shrinks a weak
    predictor, which costs most where it is also out of balance, so such columns get an extra share.
    """
    basis = processes[0].basis
    shares = column_shares(processes)
    both = (shares * (_selection(basis, points, gaps) + 1e-9)).sqrt()
    shares = (1 - _BOTH - _UNTUNED) * shares + _BOTH * both / both.sum().clamp(min=1e-300)
    spread = torch.where(basis.factor > 0, 1 / basis.factor, 0.0).norm()
    return torch.hypot(shares.sqrt() * basis.factor, torch.where(spread > 0, _UNTUNED**0.5 / spread, 1.0))


class _Term(NamedTuple):
    variance: float  # of the part of a process that this term stands for
    weight: float
    kernel: Kernel


def balancing_kernel(processes: Sequence[Process]) -> Kernel:
    """A stationary kernel, as CFD weights need, that approximates the sum of the processes' covariances.

    A wide Gaussian kernel stands for the linear part, and a wide ℓ1 Laplacian for the sum of curves.
    """
    overall = column_shares(processes).sqrt() * processes[0].basis.factor
    terms = []
    for process in processes:
        if (parameters := process.parameters) is None:
            continue
        sizes = part_variances(parameters)
        smooth_scales, rough_scales = parameters.scales
        slopes = parameters.slopes
        bends = torch.zeros_like(slopes).index_copy(0, process.basis.curved, parameters.bends.square().sum(1))
        linear = sizes.linear * slopes.square().sum()
        curved = sizes.additive * bends.sum()
        relative = torch.where(overall > 0, process.basis.factor / overall, 0.0)
        # Two standardised values differ by 2 in mean square, and by 1.13 in mean absolute value.
        for variance, weight, kernel, scales in (
            (linear, linear / (2 * _WIDE**2), Gaussian(1.0), _WIDE * slopes / slopes.norm()),
            (curved, curved / (1.13 * _WIDE), Laplacian(1.0), _WIDE * bends / bends.sum()),
            (sizes.smooth, sizes.smooth, Matern(2.5, math.sqrt(5)), smooth_scales),
            (sizes.rough, sizes.rough, Matern(0.5, 1.0), rough_scales),
        ):
            if variance > 0:
                terms.append(_Term(float(variance), float(weight), Rescaled(kernel, scales * relative)))
    least = min(_NEGLIGIBLE, max(term.variance for term in terms))
    terms = [term for term in terms if term.variance >= least]
    total = Sum(*(term.kernel for term in terms), weights=tuple(term.weight for term in terms))
    return Rescaled(total, overall).to(overall.device)


def noise_ratio(processes: Sequence[Process], group: Tensor) -> float:
    """The noise's variance over the signal's, for the outcome that is best predicted."""
    noise = min((float(p.parameters.noise[group].mean()) for p in processes if p.parameters), default=1.0)
    return noise / max(1 - noise, 1e-3)


def _noise_beside_covariates(process: Process, loadings: Tensor) -> float:
    """The noise's variance over the variance that the covariates explain. The dose's part does not count."""
    if process.parameters is None:
        return math.inf
    return float(
        at(process.parameters.noise, loadings).mean() / process.column_variances().sum().clamp(min=1e-9)
    )


def balancing_ridge(processes: Sequence[Process], group: Tensor, terms: int) -> float:
    """The ridge that minimises the expected squared error, for a group that is in `terms` CFD terms.

    The ridge is capped, so that the weights still balance the covariates when the outcome looks like noise.
    """
    if group.ndim == 2:
        ratio = min(_noise_beside_covariates(each, group) for each in processes)
    else:
        ratio = noise_ratio(processes, group)
    return min(max(terms * ratio, _LEAST_RIDGE), _MOST_RIDGE)
