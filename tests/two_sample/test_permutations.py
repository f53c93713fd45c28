import itertools
import math

import numpy as np
import pytest
from scipy import stats

import torchcfd
from tests.reference import kernel_matrix
from tests.two_sample.cases import normal, unbiased
from torchcfd.two_sample import permutations


def test_the_sequential_p_value_is_the_chance_of_so_extreme_an_end(monkeypatch):
    """Under the null, the count of permutations that reach the statistic is uniform, in any order."""
    most = 12
    for name, value in {"_MOST": most, "_PLAIN": 2, "_ENOUGH": 11}.items():
        monkeypatch.setattr(permutations, name, value)
    ends = np.array(list(itertools.product([False, True], repeat=most)))
    chances = stats.betabinom.pmf(ends.sum(1), most, 1, 1) / np.array(
        [math.comb(most, each.sum()) for each in ends]
    )
    p_values = np.array([permutations.sequential_p_value(each)[0] for each in ends])
    assert len(np.unique(p_values)) > 10
    for p_value in np.unique(p_values):
        assert chances[p_values <= p_value].sum() == pytest.approx(p_value, abs=1e-12)


def test_it_stops_in_either_direction():
    x, y = normal()
    alike = torchcfd.two_sample_test(x, x + 0.01, "energy")
    apart = torchcfd.two_sample_test(x, y + 2, "energy")
    assert (alike.p_value, alike.permutations) == (1, 50)
    assert (apart.p_value, apart.permutations) == (0.001, 999)
    assert torchcfd.two_sample_test(x, y + 2, "energy", permutations=4999).p_value == 1 / 5000


@pytest.mark.parametrize("rounded", [False, True])
def test_against_all_permutations(rounded):
    x, y = normal(7, 5, 1, seed=3)
    rows = np.r_[x, y + 0.8].round(0 if rounded else 10)
    matrix = kernel_matrix(rows, rows, "energy", None)
    values = np.array(
        [unbiased(matrix, np.isin(range(12), each)) for each in itertools.combinations(range(12), 7)]
    )
    exact = np.mean(values >= values[0] - 1e-12)
    assert 0.02 < exact < 0.98
    test = torchcfd.two_sample_test(rows[:7], rows[7:], "energy", permutations=20_000)
    assert test.p_value == pytest.approx(exact, abs=4 * (exact * (1 - exact) / 20_000) ** 0.5)


@pytest.mark.parametrize(
    "kernel, runs", [("gaussian", 300), ("auto", 60), pytest.param("auto", 600, marks=pytest.mark.slow)]
)
def test_p_values_are_uniform_on_sorted_ties(kernel, runs):
    """The rows of each sample are sorted, so a tie that was broken by place would show."""
    p_values = []
    for run in range(runs):
        x, y = (np.sort(each.round(), axis=0) for each in normal(30, 14, 1, run))
        x, y = (np.c_[each, np.random.default_rng([run, len(each)]).poisson(1, len(each))] for each in (x, y))
        p_values.append(torchcfd.two_sample_test(x, y, kernel, run, permutations=63).p_value)
    counts = np.histogram(p_values, np.linspace(0, 1, 5) + 1e-9)[0]
    assert stats.chisquare(counts).pvalue > 0.001


def test_batches_of_any_size_give_one_answer(monkeypatch):
    x, y = normal()
    whole = torchcfd.two_sample_test(x, y + 0.3)
    monkeypatch.setattr(permutations, "_LABELS", 1)
    assert torchcfd.two_sample_test(x, y + 0.3).p_value == whole.p_value
