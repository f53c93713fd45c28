import math

import numpy as np
import pytest
import torch
from torch import distributions

import torchcfd
from tests.reference import KERNELS, kernel_matrix, median_bandwidth, relative_error, sample
from torchcfd import kernels

X = sample(40)[0]


def dense(kernel, x=X, **options):
    return torchcfd.gram(kernel, x, **options).to_dense()


@pytest.mark.parametrize("backend", ["native", "torch"])
@pytest.mark.parametrize("nu", [0.5, 1.5, 3.5, 10.5])
def test_half_integer_orders_match_the_bessel_function(nu, backend):
    for name, kernel in [("matern", kernels.Matern(nu, 1.3)), ("student", kernels.Student(2 * nu, 1.3))]:
        assert relative_error(dense(kernel, backend=backend), kernel_matrix(X, X, name, 1.3, nu)) < 1e-10


def test_other_orders_are_sampled():
    options = {"bandwidth": 2.0, "num_frequencies": 40_000}
    for name, kernel in [
        ("matern", kernels.Matern(2.0, **options)),
        ("student", kernels.Student(4, **options)),
    ]:
        assert np.abs(dense(kernel).numpy() - kernel_matrix(X, X, name, 2.0, 2.0)).max() < 4 / 200


def test_a_bandwidth_per_column_divides_the_columns():
    widths = torch.tensor([0.5, 1.0, 4.0], dtype=torch.float64)
    expected = kernel_matrix(X / widths, X / widths, "gaussian", 1.0)
    assert relative_error(dense(kernels.Gaussian(widths.tolist())), expected) < 1e-13


def test_sums_multiples_and_scales():
    scales = torch.tensor([2.0, 0.0, 0.5], dtype=torch.float64)
    kernel = 3 * kernels.Energy() + kernels.Rescaled("laplacian", scales) * 0.5
    y = X * scales
    expected = 3 * kernel_matrix(X, X, "energy", 1) + 0.5 * kernel_matrix(
        y, y, "laplacian", median_bandwidth(y, "laplacian")
    )
    assert relative_error(dense(kernel), expected) < 1e-13


def test_an_encoder_comes_after_the_scales_and_runs_in_its_own_dtype():
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 5), torch.nn.Tanh())
    encoded = encoder(2 * X.float()).detach().double()
    actual = dense(kernels.Rescaled(kernels.Encoded("energy", encoder), 2.0))
    assert relative_error(actual, kernel_matrix(encoded, encoded, "energy", 1)) < 1e-6


def frequencies_of(name, count, generator):
    """Draws from each density, for a bandwidth of one."""
    if name == "gaussian":
        return math.sqrt(2) * generator.normal(size=(count, 3))
    if name == "laplacian":
        return generator.standard_cauchy((count, 3))
    if name == "student":
        return generator.standard_t(5, (count, 3))
    return generator.normal(size=(count, 3)) / np.sqrt(generator.chisquare(5, (count, 1)) / 5)


@pytest.mark.parametrize("name", KERNELS)
def test_the_characteristic_function_approaches_each_closed_form(name):
    x = X[:20]
    y = X[20:] + 0.7
    generator = np.random.default_rng(0)
    kernel = type(kernels.as_kernel(name))(bandwidth=1.0)
    exact = torchcfd.squared_cfd(x, y, kernel)
    errors = []
    for count in (100, 40_000):
        if name == "energy":
            # In three dimensions the density is 1 / (π² ‖t‖⁴). Sample it by half-Cauchy radii.
            directions = generator.normal(size=(8, count, 3))
            radii = np.abs(generator.standard_cauchy((8, count)))
            t = directions / np.linalg.norm(directions, axis=2, keepdims=True) * radii[..., None]
            ratio = torch.tensor(2 * (1 + radii**2) / radii**2)
        else:
            t = frequencies_of(name, 8 * count, generator).reshape(8, count, 3)
            ratio = 1
        gap = torchcfd.characteristic_function(x, torch.tensor(t)) - torchcfd.characteristic_function(
            y, torch.tensor(t)
        )
        errors.append(((ratio * gap.abs().square()).mean(1) / exact - 1).square().mean().sqrt())
    assert errors[1] < 0.02
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("backend", ["native", "torch"])
def test_spectral_is_the_mean_cosine(backend):
    t = sample(50, seed=1)[0]
    expected = ((X[:, None] - X[None]) @ t.T / 1.5).cos().mean(2)
    gram = torchcfd.gram(kernels.Spectral(t, bandwidth=1.5), X, backend=backend)
    assert relative_error(gram.to_dense(), expected) < 1e-12
    assert relative_error(gram @ X, expected @ X) < 1e-12


def test_spectral_samples_a_distribution_and_leaves_the_random_stream_alone():
    state = torch.get_rng_state()
    actual = dense(kernels.Spectral(distributions.Normal(0.0, math.sqrt(2)), 40_000))
    assert torch.equal(state, torch.get_rng_state())
    assert (actual - dense("gaussian")).abs().max() < 4 / 200


def test_a_learned_bandwidth_stays_positive():
    kernel = kernels.Gaussian(0.1, learnable=True)
    kernel.bandwidth.sum().backward()
    torch.optim.SGD(kernel.parameters(), lr=100).step()
    assert 0 < kernel.bandwidth < 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Gaussian(0.0), "bandwidth"),
        (lambda: kernels.Gaussian([1.0, math.nan]), "bandwidth"),
        (lambda: kernels.Matern(nu=-1), "nu"),
        (lambda: -1 * kernels.Energy(), "positive"),
        (lambda: kernels.Sum("energy", weights=[1.0, 2.0]), "1 kernels and 2 weights"),
        (lambda: dense("rbf"), "'gaussian'.*'rbf'"),
        (lambda: dense(kernels.Gaussian([1.0, 2.0])), "2 bandwidths, but x has 3 columns"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
