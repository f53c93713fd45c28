import math

import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd.operators.factorisation.remainder import NEIGHBOURS, Local

BOTH = pytest.mark.parametrize("natively", [True, False])


def remainder(n, natively):
    """Return it, and the matrix that it stands for."""
    x = sample(n)[0]
    gram = torchcfd.gram("laplacian", x)
    values, vectors = torch.linalg.eigh(gram.to_dense())
    columns = (vectors * values.sqrt())[:, -5:].contiguous()
    left = gram.to_dense() - columns @ columns.T
    return Local(columns, left.diagonal(), natively, gram._operator, x.new_zeros(n)), left


@BOTH
def test_it_is_exact_when_all_rows_are_neighbours(natively):
    n = 2 * NEIGHBOURS
    local, left = remainder(n, natively)
    group = torch.arange(n) % 2
    added = torch.full((n,), 0.01, dtype=torch.float64)
    v = sample(n, 1, seed=1)[0][:, 0]
    added[::7] = math.inf
    moments = local.update(group, 2, added)
    actual = local.divide(v)
    assert not actual[::7].any()
    for g in (0, 1):
        rows = (group == g) & added.isfinite()
        inverse = (left + added.diag())[rows][:, rows].inverse()
        columns = local.columns[rows]
        assert relative_error(actual[rows], inverse @ v[rows]) < 1e-10
        assert relative_error(moments[g], columns.T @ inverse @ columns) < 1e-10


@BOTH
def test_the_moments_follow_a_change_in_a_few_rows(natively):
    local = remainder(600, natively)[0]
    group = torch.zeros(600, dtype=torch.int64)
    for bound in ([], [3, 400], [400, 17]):
        added = torch.full((600,), 0.01, dtype=torch.float64).index_fill(
            0, torch.tensor(bound).long(), math.inf
        )
        moments = local.update(group, 1, added)[0]
        divided = torch.stack([local.divide(column) for column in local.columns.T], 1)
        assert relative_error(moments, local.columns.T @ divided) < 1e-12
        assert (divided == 0).all(1).nonzero()[:, 0].tolist() == sorted(bound)
