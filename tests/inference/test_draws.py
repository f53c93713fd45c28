import collections
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tests.cases.tensors import Unweighted, randomised
from torchcfd.inference import estimate_effect
from torchcfd.inference.draws import draw_rows, paper_sizes


@settings(max_examples=30, deadline=None, derandomize=True)
@given(n=st.integers(4, 3000), share=st.floats(0, 0.5), seed=st.integers(0, 2**40))
def test_a_subsample_has_distinct_rows_and_more_draws_extend_fewer(n, share, seed):
    size = max(2, int(share * n))
    rows = draw_rows(n, size, 60, seed)
    assert rows.shape == (60, size) and rows.min() >= 0 and rows.max() < n
    assert all(len(set(draw)) == size for draw in rows.tolist())
    assert np.array_equal(draw_rows(n, size, 25, seed), rows[:25])


def test_every_subset_is_equally_likely():
    counts = collections.Counter(map(frozenset, draw_rows(8, 4, 35_000, seed=0).tolist()))
    assert len(counts) == math.comb(8, 4)
    assert stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_a_bootstrap_draw_holds_the_expected_share_of_rows():
    distinct = [len(set(draw)) for draw in draw_rows(500, 500, 200, seed=0, replace=True).tolist()]
    assert np.mean(distinct) / 500 == pytest.approx(1 - math.exp(-1), abs=0.005)


def test_the_papers_grid():
    assert paper_sizes(400) == [
        20,
        22,
        24,
        26,
        28,
        31,
        33,
        35,
        37,
        39,
        41,
        43,
        45,
        47,
        49,
        52,
        54,
        56,
        58,
        60,
    ]
    assert paper_sizes(25) == list(range(5, 16))
    effect = estimate_effect(*randomised(400, 0), method=Unweighted(), draws=20, seed=0)
    assert effect.path.sizes.tolist() == paper_sizes(400)


def test_a_rare_group_raises_the_grid_just_enough():
    effect = estimate_effect(*randomised(1000, 0, treated=25), method=Unweighted(), draws=100, seed=0)
    smallest = effect.path.sizes[0]
    assert stats.hypergeom.pmf(0, 1000, 25, smallest) <= 0.01 < stats.hypergeom.pmf(0, 1000, 25, smallest - 1)
    assert effect.failed_draws < 0.01 * effect.draws


def test_a_small_sample_gets_draws_of_at_most_half_its_rows():
    effect = estimate_effect(*randomised(24, 0), method=Unweighted(), draws=100, seed=0)
    assert effect.path.sizes[-1] == 12
    assert effect.interval[0] < effect.estimate < effect.interval[1]


@pytest.mark.parametrize(
    ("n", "treated", "message"),
    [(10, 5, "Too few rows"), (200, 3, "group 1 has only 3 of the 200"), (50_000, 20, "very slow")],
)
def test_where_no_grid_works_the_error_says_why(n, treated, message):
    with pytest.raises(ValueError, match=message):
        estimate_effect(*randomised(n, 0, treated), method=Unweighted())
