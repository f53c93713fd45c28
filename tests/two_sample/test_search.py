"""`kernel="auto"` finds each kind of difference, and names its columns."""

import numpy as np
import pytest
import torch

import torchcfd
from tests.two_sample.cases import normal
from torchcfd.two_sample.search.marginals import Marginals


def one_spread(x, y):
    y[:, 4] *= 1.6
    return {4}


def a_few_shifts(x, y):
    y[:, [1, 5, 6]] += 0.5
    return {1, 5, 6}


def a_correlation(x, y):
    y[:, 1] = 0.6 * y[:, 0] + 0.8 * y[:, 1]
    return {0, 1}


def a_heap(x, y):
    y[:45, 2] = 0.3
    return {2}


def a_loosened_identity(x, y):
    x[:, 3] = x[:, 0] + 0.01 * x[:, 3]
    y[:, 3] = y[:, 0] + 0.02 * y[:, 3]
    return {0, 3}


def small_units_beside_an_outlier(x, y):
    for sample in (x, y):
        sample[:, 0] *= 1e9
        sample[:, 7] = 1e6 + 1e-3 * sample[:, 7]
    y[:, 7] += 6e-4
    x[0, 7] = 1e30
    return {7}


@pytest.mark.parametrize(
    "change",
    [one_spread, a_few_shifts, a_correlation, a_heap, a_loosened_identity, small_units_beside_an_outlier],
)
def test_it_finds(change):
    x, y = normal(300, 250, 12)
    columns = {f"x{place}" for place in change(x, y)}
    test = torchcfd.two_sample_test(x, y, permutations=199)
    assert test.p_value <= 0.01
    assert set(list(test.importance)[: len(columns)]) == columns
    assert sum(test.importance[name] for name in columns) > 0.8
    assert sum(test.importance.values()) == pytest.approx(1)


def test_a_local_difference_that_the_median_kernel_misses():
    random = np.random.default_rng(0)
    centres = random.choice([-20.0, 20.0], (2, 500, 2))
    x, y = centres + random.normal(size=(2, 500, 2)) * np.where(
        centres.sum(2, keepdims=True) < 0, [[[1]], [[2]]], 1
    )
    test = torchcfd.two_sample_test(x, y)
    assert test.p_value <= 0.01 < torchcfd.two_sample_test(x, y, "gaussian").p_value
    assert test.witness([[-20, -20], [20, 20], [20, -20], [-20, 20]]).argmax() == 0


@pytest.mark.parametrize("kernel", ["auto", "energy"])
def test_a_few_of_more_columns_than_rows(kernel):
    x, y = normal(width=300)
    y[:, [10, 200]] += 2
    test = torchcfd.two_sample_test(x, y, kernel, permutations=199)
    assert test.p_value <= 0.01 and set(list(test.importance)[:2]) == {"x10", "x200"}


def test_the_functions_of_a_rank_are_orthonormal_and_no_more_than_the_values_allow():
    rows = torch.tensor(normal(400)[0]).float()
    rows[:, 1] = rows[:, 1] > 1
    rows[:, 2] = rows[:, 2].round().clamp(-1, 1)
    marginals = Marginals(rows, 0.5, 8)
    functions = marginals.functions(slice(None))
    assert marginals.varies.sum((1, 2)).tolist() == [8, 1, 2]
    expected = torch.diag_embed(marginals.varies[..., 0])
    torch.testing.assert_close(functions @ functions.mT / 400, expected, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_a_large_sample_with_a_rare_value_in_one_sample_alone():
    x, y = normal(30_000, 30_000, 4)
    x[:, 3] = 0
    y[:, 3] = np.arange(30_000) < 40
    test = torchcfd.two_sample_test(x, y, permutations=199)
    assert test.is_approximate and test.p_value == 0.005 and next(iter(test.importance)) == "x3"
