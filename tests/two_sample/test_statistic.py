import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchcfd
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, kernel_matrix, median_bandwidth
from tests.two_sample.cases import normal, unbiased
from torchcfd import kernels
from torchcfd.two_sample import door
from torchcfd.two_sample.search import neighbours
from torchcfd.two_sample.search.views import Standardised


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_statistic_and_the_witness(kernel, backend, device):
    x, y = normal(200, 110)
    y += 0.3
    rows = np.r_[x, y]
    backend = backend if device == "cpu" else "auto"
    test = torchcfd.two_sample_test(x, y, kernel, permutations=19, backend=backend, device=device)
    bandwidth = median_bandwidth(rows, kernel)
    assert test.statistic == pytest.approx(
        unbiased(kernel_matrix(rows, rows, kernel, bandwidth), np.arange(310) < 200)
    )
    new = 5 * normal(seed=1)[0]
    expected = kernel_matrix(new, x, kernel, bandwidth).mean(1) - kernel_matrix(
        new, y, kernel, bandwidth
    ).mean(1)
    np.testing.assert_allclose(test.witness(new), expected, atol=1e-9)


OTHERS = {
    "spectral": lambda: kernels.Spectral(torch.distributions.Normal(0.0, 1.0), 32),
    "sum": lambda: kernels.Energy() + 2 * kernels.Laplacian(),
    "custom": lambda: RationalQuadratic().requires_grad_(False),
    "auto": lambda: "auto",
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_statistic_is_that_of_the_reported_kernel(name):
    x, y = normal()
    test = torchcfd.two_sample_test(x, 2 * y, OTHERS[name]())
    matrix = torchcfd.gram(test.kernel, torch.tensor(np.r_[x, 2 * y])).to_dense().numpy()
    assert test.sizes == (60, 40) and test.p_value < 0.05
    assert test.statistic == pytest.approx(unbiased(matrix, np.arange(100) < 60))


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "auto"])
def test_keops_gives_the_same(kernel):
    x, y = normal()
    tests = [torchcfd.two_sample_test(x, y + 0.3, kernel, backend=each) for each in ("keops", "native")]
    assert tests[0].p_value == tests[1].p_value
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-4)


@pytest.mark.parametrize(
    "kernel, error",
    [("energy", 0.02), ("gaussian", 1e-3), (kernels.Gaussian(0.05), 0.15), ("laplacian", 0.02)],
)
def test_the_linear_path_is_near_the_exact_one(kernel, error, monkeypatch):
    """The narrow kernel is beyond the factor, and is served by the leaves."""
    x, y = normal(2600, 1900, 2)
    y[:400] = 0.5 + 0.2 * y[:400]
    exact = torchcfd.two_sample_test(x, y, kernel, permutations=19)
    monkeypatch.setattr(door, "EXACT_ROWS", 0)
    monkeypatch.setattr(door, "_RANK", 64)
    linear = torchcfd.two_sample_test(x, y, kernel, permutations=19)
    assert (
        linear.is_approximate and not exact.is_approximate and "linear time" in " ".join(str(linear).split())
    )
    assert linear.statistic == pytest.approx(exact.statistic, rel=error)


def test_one_leaf_makes_the_linear_path_exact(monkeypatch):
    x, y = normal()
    exact = torchcfd.two_sample_test(x, y + 0.3, "energy")
    monkeypatch.setattr(door, "EXACT_ROWS", 0)
    monkeypatch.setattr(door, "_RANK", 4)
    linear = torchcfd.two_sample_test(x, y + 0.3, "energy")
    assert linear.p_value == exact.p_value and linear.statistic == pytest.approx(exact.statistic, rel=1e-4)


def test_the_edges_between_neighbours_are_the_unbiased_statistic_of_their_graph():
    rows = normal(100)[0]
    view = Standardised(torch.tensor(rows)).views(None)[0]
    labels = np.random.default_rng(0).permuted(np.tile(np.arange(100) < 30, (20, 1)), axis=1)
    values = neighbours.Neighbours(view, 0.3, "torch", 1.0)(torch.tensor(labels.T))[1].numpy()
    graph = cdist(view.points(), view.points()).argsort(1).argsort(1) <= 8
    expected = np.array([unbiased((graph + graph.T * 1.0) / 2, each) for each in labels])
    multiple = 1 / (30 * 29) + 1 / (70 * 69) + 2 / (30 * 70)
    np.testing.assert_allclose(multiple * (values - values[0]), expected - expected[0], atol=1e-6)


def test_neighbours_in_leaves_are_nearly_all_the_true_ones(monkeypatch):
    monkeypatch.setattr(neighbours, "_LEAF", 300)
    rows = normal(1001, width=2)[0]
    places = neighbours._nearest(torch.tensor(rows), 2, "torch")[0].numpy()
    assert np.mean(places[:, 0] == cdist(rows, rows).argsort(1)[:, 1]) > 0.9
