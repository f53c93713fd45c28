"""The matrix whose quadratic form says how far a weighted dose is from being independent of the covariates.

With Cˣ and Cᴬ the two centred Gram matrices, it is Q = (Cˣ + c_A)∘(Cᴬ + c_X) − c_A c_X. The target, the
product of the two margins, is the origin of its feature space, so Q needs no further centring.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.kernels.formulas import DOSE
from torchcfd.operators.differentiable import entries, multiply
from torchcfd.operators.low_rank import spread_rows
from torchcfd.operators.operator import Operator
from torchcfd.operators.packing import make_term
from torchcfd.operators.terms import Term

_LANDMARKS = 1024
_EXACT_ROWS = 4 * _LANDMARKS


class Dosed(NamedTuple):
    gram: Operator
    mean: Tensor  # (B,): of the covariates' own kernel, over all pairs


def margin_weights(columns: int) -> tuple[float, float]:
    """c_A and c_X."""
    of_dose = 1 / (1 + columns**0.5)
    return of_dose, 1 - of_dose


def _centre(gram: Operator, pool: Tensor) -> Tensor:
    embedding = multiply(gram, pool[..., None])[..., 0]
    return embedding - (pool * embedding).sum(1, keepdim=True) / 2


def _centre_in_linear_time(gram: Operator, pool: Tensor) -> Tensor:
    """Centre on the signed masses on some landmarks that are nearest to the `pool`."""
    chosen = gram.take(spread_rows(pool > 0, _LANDMARKS))
    inner = entries(chosen)
    pull = multiply(chosen.against(gram), pool[..., None])
    means = inner.mean(2, keepdim=True)
    centred = inner - means - means.mT + means.mean(1, keepdim=True)
    pull = pull - means
    size = (centred.diagonal(dim1=1, dim2=2) + 1e-6 * means[..., 0].abs()).mean(1, keepdim=True)
    jitter = torch.diag_embed(torch.where(size > 0, 1e-6 * size, 1.0).expand(-1, _LANDMARKS))
    moved = torch.cholesky_solve(
        pull - pull.mean(1, keepdim=True), torch.linalg.cholesky_ex(centred + jitter)[0]
    )
    masses = moved - moved.mean(1, keepdim=True) + 1 / _LANDMARKS
    return multiply(gram.against(chosen), masses)[..., 0] - (masses.mT @ inner @ masses)[..., 0] / 2


def with_dose(
    gram: Operator, dose: Tensor, pool: Tensor, margins: tuple[float, float], exact: bool = True
) -> Dosed:
    """Centre on the masses `pool` (B, n). Unless `exact`, the time is linear in n."""
    terms: list[Term] = []
    of_dose, of_x = margins
    mean = torch.zeros_like(pool[:, 0])
    dose = dose - (pool * dose).detach().sum(1, keepdim=True)
    alone = Operator([Term("energy", dose[..., None], None)], [None], gram.backend.replace("keops", "torch"))
    w = _centre(alone, pool) - of_x / 2
    centre = _centre if exact or pool.shape[1] <= _EXACT_ROWS else _centre_in_linear_time
    for term, coefficient in zip(gram.terms, gram.coefficients, strict=True):
        u = centre(Operator([term], [None], gram.backend, gram.ranks), pool)
        t = torch.zeros_like(w)
        size = 1.0 if coefficient is None else coefficient
        mean = mean + 2 * size * (pool * u).sum(1)
        if not terms:  # the first carries the constants
            u = u - of_dose / (2 * size)
            t = t + of_dose * of_x / (2 * size)
        points = torch.cat([term.x, torch.stack([u, dose, w, t], 2)], 2)
        terms.append(make_term(term.formula + DOSE, points, None, term.parameters))
    return Dosed(Operator(terms, gram.coefficients, gram.backend, gram.ranks), mean)
