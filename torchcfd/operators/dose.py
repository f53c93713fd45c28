"""The matrix whose quadratic form says how far a weighted dose is from being independent of the covariates.

It is Q = (Cˣ + c_A)∘(Cᴬ + c_X) − c_A c_X. Cˣ is the covariates' Gram matrix, centred on their target
distribution, and Cᴬ is the dose's, centred on the rows' doses. The product of those two distributions is then
the origin of Q's feature space, so Q needs no further centring.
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
    mean: Tensor  # (B,): the mean of the covariates' kernel over all pairs of rows, without the target's


def margin_weights(columns: int) -> tuple[float, float]:
    """Return c_A and c_X, the weights of the dose's and of the covariates' marginal distances."""
    of_dose = 1 / (1 + columns**0.5)
    return of_dose, 1 - of_dose


def _centre(gram: Operator, masses: Tensor) -> Tensor:
    """Return c such that K[i, j] − c[i] − c[j] is centred on the distribution with these (B, n) masses."""
    embedding = multiply(gram, masses[..., None])[..., 0]
    return embedding - (masses * embedding).sum(1, keepdim=True) / 2


def _centre_in_linear_time(gram: Operator, masses: Tensor) -> Tensor:
    """Approximate `_centre`, by the signed masses on a few landmarks that are nearest to `masses`."""
    chosen = gram.take(spread_rows(masses > 0, _LANDMARKS))
    inner = entries(chosen)
    pull = multiply(chosen.against(gram), masses[..., None])
    means = inner.mean(2, keepdim=True)
    centred = inner - means - means.mT + means.mean(1, keepdim=True)
    pull = pull - means
    size = (centred.diagonal(dim1=1, dim2=2) + 1e-6 * means[..., 0].abs()).mean(1, keepdim=True)
    jitter = torch.diag_embed(torch.where(size > 0, 1e-6 * size, 1.0).expand(-1, _LANDMARKS))
    moved = torch.cholesky_solve(
        pull - pull.mean(1, keepdim=True), torch.linalg.cholesky_ex(centred + jitter)[0]
    )
    signed = moved - moved.mean(1, keepdim=True) + 1 / _LANDMARKS
    return multiply(gram.against(chosen), signed)[..., 0] - (signed.mT @ inner @ signed)[..., 0] / 2


def with_dose(
    gram: Operator,
    dose: Tensor,
    pool: Tensor,
    margins: tuple[float, float],
    exact: bool = True,
    target: Tensor | None = None,
) -> Dosed:
    """Return Q on the n rows, given the covariates' `gram` and the `margins` (c_A, c_X).

    The `dose` (B, n) is centred on the rows' masses, `pool` (B, n). So are the covariates, unless `target`
    (B, n + m) gives other masses; `gram` then covers the n rows followed by the target's m rows.
    Unless `exact`, a large problem is centred approximately, in time linear in n and m.
    """
    n = pool.shape[1]
    m = gram.points.shape[1] - n
    terms: list[Term] = []
    of_dose, of_x = margins
    mean = torch.zeros_like(pool[:, 0])
    dose = dose - (pool * dose).detach().sum(1, keepdim=True)
    dose_gram = Operator(
        [Term("energy", dose[..., None], None)], [None], gram.backend.replace("keops", "torch")
    )
    w = _centre(dose_gram, pool) - of_x / 2  # u, w and t are the columns that ``dose_terms.py`` defines
    centre = _centre if exact or max(n, m) <= _EXACT_ROWS else _centre_in_linear_time
    for term, coefficient in zip(gram.terms, gram.coefficients, strict=True):
        summand = Operator([term], [None], gram.backend, gram.ranks)
        on_rows = summand.on_first(n) if m else summand
        on_pool = centre(on_rows, pool)
        u = on_pool if target is None else centre(summand, target)[:, :n]
        t = torch.zeros_like(w)
        size = 1.0 if coefficient is None else coefficient
        mean = mean + 2 * size * (pool * on_pool).sum(1)
        if not terms:  # the first term carries the constants c_A and c_A c_X
            u = u - of_dose / (2 * size)
            t = t + of_dose * of_x / (2 * size)
        points = torch.cat([on_rows.points, torch.stack([u, dose, w, t], 2)], 2)
        terms.append(make_term(term.formula + DOSE, points, None, term.parameters))
    return Dosed(Operator(terms, gram.coefficients, gram.backend, gram.ranks), mean)
