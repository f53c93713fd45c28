"""From weights to masses: what each row's outcome is multiplied by, in each of the S × G means."""

import numpy as np
import torch
from torch import Tensor

from torchcfd.samples.design import Draws
from torchcfd.samples.sample import Sample
from torchcfd.samples.spline import Spline

_EFFECTIVE_ROWS = (0, 100, 1000, 5000)  # from which a dose's weighted spline has so many pieces
_PIECES = (2, 3, 4, 6)
_PIECES_OF_RESIDUALS = (1, 1, 2, 3)  # the process gives the shape, and each further piece only adds noise


def group_masses(weights: Tensor, group: Tensor, groups: int, normalized: bool = True) -> Tensor:
    """Spread weights (..., n) into masses (..., groups, n), which are zero outside each group."""
    member = group[..., None, :] == torch.arange(groups, device=group.device)[:, None]
    spread = weights[..., None, :] * member
    total = (spread if normalized else member).sum(-1, keepdim=True)
    return spread / torch.where(total > 0, total, 1)


def population_group_masses(sample: Sample, weights: Tensor, draws: Draws | None = None) -> Tensor:
    """Each group's masses in each population, (..., S, groups, n)."""
    group = sample.group if draws is None else sample.group[draws.rows].masked_fill(~draws.mask, -1)
    masses = group_masses(weights, group, sample.groups, sample.balancer.normalized)[..., None, :, :]
    if sample.levels is None:
        return masses
    rows = slice(len(sample.x)) if draws is None else draws.rows
    masses = masses * sample.in_population[rows].mT[..., None, :]
    return masses / masses.sum(-1, keepdim=True)


def treatment_masses(sample: Sample, weights: Tensor, of_residuals: bool = False) -> Tensor:
    """Masses (S, G, n) whose product with an outcome is its weighted regression on the treatment.

    For groups that is each group's weighted mean. For a dose it is the coefficients of a spline. The doses of
    different strata are not weighted toward each other, so each stratum gets a regression of its own, and a
    population averages those by their shares of it.
    """
    if sample.dose is None:
        return population_group_masses(sample, weights)
    masses = weights.new_zeros(sample.population_masses.shape[1], sample.width, len(weights))
    for stratum in range(len(sample.cell_names)):
        rows = (sample.cells == stratum).nonzero()[:, 0]
        shares = sample.population_masses[sample.stratum == stratum].sum(0)
        regression = _spline_masses(sample.spline, sample.treatment[rows], weights[rows], of_residuals)
        masses[:, :, rows] = shares[:, None, None] * regression.T
    return masses


def sampling_weights(sample: Sample) -> Tensor:
    """The weights before balancing, (n,), which are zero for the rows that have no outcome."""
    has_outcome = (sample.cells >= 0).double()
    return has_outcome if sample.sample_weight is None else has_outcome * sample.sample_weight.detach()


def _spline_masses(spline: Spline, loadings: Tensor, weights: Tensor, of_residuals: bool) -> Tensor:
    """Return M (n, G) such that Mᵀy are the coefficients of the weighted regression on a few of the knots."""
    masses = weights / weights.sum()
    step = np.searchsorted(_EFFECTIVE_ROWS, float(1 / masses.square().sum())) - 1
    coarse = spline.coarser((_PIECES_OF_RESIDUALS if of_residuals else _PIECES)[step], loadings)
    regressors = loadings @ coarse
    # A faint penalty on bends fills in where a dose has few distinct values, or some have no weight.
    identity = torch.eye(coarse.shape[1], dtype=masses.dtype, device=masses.device)
    steps = identity.diff(dim=0)
    bends = identity[: len(identity) - len(spline.heaps)].diff(n=2, dim=0)
    moments = regressors.T @ (masses[:, None] * regressors) + 1e-9 * bends.T @ bends + 1e-12 * steps.T @ steps
    return masses[:, None] * regressors @ torch.cholesky_solve(coarse.T, torch.linalg.cholesky(moments))


def with_the_whole(sample: Sample) -> Tensor:
    """The matrix that takes the levels' means (L × G,) to those of all the populations (S × G,)."""
    shares = sample.target_masses @ sample.in_population[:, :-1].double()
    levels = torch.eye(len(shares), dtype=shares.dtype, device=shares.device)
    treatments = torch.eye(sample.width, dtype=shares.dtype, device=shares.device)
    return torch.kron(torch.cat([levels, shares[None]]), treatments)
