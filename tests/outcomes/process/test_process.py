"""The Gaussian process against textbook formulas on dense matrices, built with NumPy and scikit-learn."""

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal, rankdata
from sklearn.gaussian_process.kernels import Matern

from tests.cases.tensors import confounded
from torchcfd import ConvergenceWarning, kernels
from torchcfd.outcomes.process import covariance, systems
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.blocks import neighbourhoods
from torchcfd.outcomes.process.covariance import UserKernel
from torchcfd.outcomes.process.layout import DoseLayout, Layout
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.likelihood import Batch, likelihood_of
from torchcfd.outcomes.process.posterior import Process
from torchcfd.samples.spline import Spline


def prior(parameters, x, rows, groups):
    """The covariance of f at all points x in group 0, then in group 1, and so on."""
    x = x.numpy()
    ranks = [[(rankdata([v, *column[:rows]])[0] - 1) / rows for v in column] for column in x.T]
    waves = np.sqrt(2) * np.cos(np.pi * np.array(ranks).T[..., None] * np.arange(1, 9))
    waves = (waves * parameters.bends.numpy()).reshape(len(x), -1)
    x = (x - x[:rows].mean(0)) / x[:rows].std(0)
    linear = x * parameters.slopes.numpy()
    smooth, rough = parameters.scales.numpy()
    parts = [
        np.ones((len(x), len(x))),
        linear @ linear.T,
        waves @ waves.T,
        Matern(np.sqrt(5), nu=2.5)(x * smooth),
        Matern(1.0, nu=0.5)(x * rough),
    ]
    return sum(np.kron(mix, part) for mix, part in zip(parameters.mixes.numpy(), parts, strict=True))


def some_parameters(x, groups, has_user_kernel=False):
    layout = Layout(Basis.of(x)(x), torch.ones(groups, dtype=torch.bool), has_user_kernel)
    return layout, 0.3 * torch.tensor(np.random.default_rng(0).normal(size=sum(layout.lengths)))


def setting(n, groups=2, targets=0, weighted=False):
    x, z, y = confounded(n, 0, groups)
    points = torch.cat([x, confounded(targets, 1)[0] + 0.5])
    weight = 0.3 + y.abs() if weighted else None
    layout, vector = some_parameters(x, groups)
    process = Process(Basis.of(x), layout.parameters(layout.split(vector)), y.new_zeros(groups), 1.0)
    masses = torch.nn.functional.one_hot(z) * (0.5 + x[:, :1].abs())
    target = torch.zeros(n + targets, dtype=torch.float64)
    target[-(targets or n) :] = 1 / (targets or n)
    return process, ObservedRows(points, z, groups, weight, "auto"), (y, masses / masses.sum(0), target)


@pytest.mark.parametrize(("groups", "targets", "weighted"), [(2, 0, False), (3, 15, True), (1, 15, False)])
def test_the_correction_is_the_textbook_posterior(groups, targets, weighted):
    n = 40
    process, observed, (y, masses, target) = setting(n, groups, targets, weighted)
    corrected = process.correct(observed, y, masses, target, True)
    z = observed.group.numpy()
    joint = prior(process.parameters, observed.points, n, groups)
    seen = z * (n + targets) + np.arange(n)
    noise = process.parameters.noise.numpy()[z]
    if weighted:
        weight = observed.sample_weight.numpy()
        noise = noise / weight * np.array([weight[z == g].mean() for g in z])
    matrix = joint[np.ix_(seen, seen)] + np.diag(noise)
    y = y.numpy()
    fitted = joint[:, seen] @ np.linalg.solve(matrix, y)
    aim = np.kron(np.eye(groups), target.numpy()[:, None])
    np.testing.assert_allclose(corrected.fitted.T.flatten(), fitted, atol=1e-7)
    residuals = y - fitted[seen]
    if weighted:  # a row heavier than is typical of its group gets back the residual that it hides
        relative = process.parameters.noise.numpy()[z] / noise
        total, typical = (np.bincount(z, each)[z] for each in (relative, relative**2))
        of_mean = process.parameters.noise.numpy()[z] / (total - relative)
        hidden = (1 / np.linalg.inv(matrix).diagonal() - noise - of_mean).clip(0)
        residuals += hidden * (1 - typical / total / relative) * np.linalg.solve(matrix, y)
    np.testing.assert_allclose(corrected.means, fitted @ aim + residuals @ masses.numpy(), atol=1e-7)

    others = [np.delete(np.arange(n), i) for i in range(n)]
    left_out = [
        y[i] - matrix[i, o] @ np.linalg.solve(matrix[np.ix_(o, o)], y[o]) for i, o in enumerate(others)
    ]
    np.testing.assert_allclose(corrected.residuals, left_out, atol=1e-7)

    aim[seen] -= corrected.coefficients.numpy()
    size = min(1, np.square(relative * left_out).sum() / np.square(left_out).sum()) if weighted else 1
    np.testing.assert_allclose(corrected.bias, size * aim.T @ joint @ aim, atol=1e-9)

    means, covariances = process.predict(observed, corrected.dual, observed.points, True)
    posterior = joint - joint[:, seen] @ np.linalg.solve(matrix, joint[seen])
    np.testing.assert_allclose(means, corrected.fitted, atol=1e-9)
    expected = np.einsum("gphp->pgh", posterior.reshape(groups, n + targets, groups, -1))
    np.testing.assert_allclose(covariances, expected, atol=1e-6)


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_the_likelihoods_gradient_matches_finite_differences(backend):
    x, z, y = confounded(30, 0, groups=3)
    x[5] = x[4]  # the rough part has a kink between equal rows
    layout, vector = some_parameters(x, 3)
    seen = z.numpy() * 30 + np.arange(30)

    def loss(at):
        parameters = layout.parameters(layout.split(at))
        matrix = prior(parameters, x, 30, 3)[np.ix_(seen, seen)] + np.diag(parameters.noise[z])
        return -multivariate_normal(cov=matrix).logpdf(y)

    expected = [
        (loss(vector + step) - loss(vector - step)) / 2e-5 for step in 1e-5 * torch.eye(len(vector)).double()
    ]
    parameters = layout.parameters(layout.split(vector))
    batch = Batch(Basis.of(x)(x), torch.nn.functional.one_hot(z).double(), False, y, 1.0, None, None)
    slopes = likelihood_of(batch, backend)(parameters, None)
    np.testing.assert_allclose(layout.pull_back(vector, parameters, slopes), expected, atol=1e-5)


@pytest.mark.parametrize(("n", "has_dose", "is_clustered"), [(5, 0, 0), (48, 0, 1), (131, 1, 1), (73, 1, 0)])
def test_the_fused_likelihood_equals_the_general_one(n, has_dose, is_clustered):
    x, z, y = confounded(n, 0, groups=2)
    inputs = Basis.of(x)(x)
    member = torch.nn.functional.one_hot(z).double()
    layout = Layout(inputs, torch.ones(2, dtype=torch.bool), False, is_clustered)
    if has_dose:
        doses = y.clamp(min=-0.5)  # with a heap
        spline = Spline.of(doses.numpy())
        member = spline(doses)
        layout = DoseLayout(inputs, spline.dose_features(doses), False, is_clustered)
    cluster = torch.arange(n) % 7 if is_clustered else None
    batch = Batch(inputs, member, has_dose, y, 0.5 + x[:, 0].abs(), cluster, None)

    vector = torch.tensor(np.random.default_rng(0).normal(size=sum(layout.lengths))) / 3
    parameters = layout.parameters(layout.split(vector))
    common = layout.cluster_variance(layout.split(vector)) if is_clustered else None
    fused, general = (likelihood_of(batch, backend)(parameters, common) for backend in ("native", "torch"))
    np.testing.assert_allclose(fused.value, general.value, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(
        layout.pull_back(vector, parameters, fused), layout.by_autograd(vector, general), rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("kernel", [None, kernels.Rescaled("energy", [2.0, 0.5])], ids=["plain", "given"])
def test_the_large_systems_agree_with_the_dense_one(monkeypatch, kernel):
    process, observed, data = setting(901, 3, 200, weighted=True)
    if kernel is not None:
        layout, vector = some_parameters(observed.points[:901], 3, has_user_kernel=True)
        process = Process(process.basis, layout.parameters(layout.split(vector)), process.offsets, 1.0)
        observed = observed._replace(given=UserKernel.of(kernel, observed.points, 901, "auto"))
    dense = process.correct(observed, *data, True)
    errors = (dense.coefficients * dense.residuals[:, None]).norm(dim=0)
    monkeypatch.setattr(systems, "DENSE_ROWS", 100)
    monkeypatch.setattr(covariance, "_CHUNK", 5000)
    for exact, gap in (True, 0.03), (False, 0.3):
        corrected = process.correct(observed, *data, exact)
        assert ((corrected.means - dense.means).abs() < gap * errors).all()
        assert (corrected.residuals - dense.residuals).norm() < (
            0.04 if exact else 0.2
        ) * dense.residuals.norm()
        if exact:
            torch.testing.assert_close(corrected.bias.diagonal(), dense.bias.diagonal(), rtol=0.03, atol=0)


def test_large_systems_predict_with_about_the_dense_variance(monkeypatch):
    process, observed, data = setting(900)
    new = confounded(50, 2)[0]
    dense = process.predict(observed, process.correct(observed, *data, True).dual, new, True)
    monkeypatch.setattr(systems, "DENSE_ROWS", 100)
    means, covariances = process.predict(observed, process.correct(observed, *data, True).dual, new, True)
    spreads = [each.diagonal(dim1=1, dim2=2).sqrt() for each in (covariances, dense[1])]
    assert ((means - dense[0]).abs() < 0.1 * spreads[1]).all()
    assert (spreads[0] / spreads[1]).min() > 0.95 and (spreads[0] / spreads[1]).mean() < 1.3


@pytest.mark.parametrize("exact", [True, False])
def test_neither_a_kept_factor_nor_an_earlier_system_changes_a_solve(monkeypatch, exact):
    process, observed, (y, *_) = setting(601, 3)
    monkeypatch.setattr(systems, "DENSE_ROWS", 100)
    noisier = observed._replace(noise_factors=1 + observed.points[:601, 0].abs())
    reused = process.system(noisier, exact, process.system(observed, exact))
    monkeypatch.setattr("torchcfd.outcomes.process.blocks._KEPT_ENTRIES", 0)
    fresh = process.system(noisier, exact)
    assert reused.blocks.kept is not None and fresh.blocks.kept is None
    residuals = [process.held_out(noisier, system, y[:, None]) for system in (reused, fresh)]
    torch.testing.assert_close(*residuals, rtol=0, atol=1e-4)


def test_a_solve_that_stops_early_warns(monkeypatch):
    process, observed, data = setting(600)
    monkeypatch.setattr(systems, "DENSE_ROWS", 100)
    monkeypatch.setattr(systems, "MAX_ITER", 1)
    with pytest.warns(ConvergenceWarning, match="stopped after 1 passes"):
        process.correct(observed, *data, True)


@pytest.mark.parametrize("n", [1, 7, 256, 257, 1001])
def test_neighbourhoods_hold_every_row_once(n):
    layout = confounded(n, 0)[0]
    blocks, real = neighbourhoods(layout, 64)
    assert blocks.shape[1] <= 64 and sorted(blocks[real].tolist()) == list(range(n))
    if n > 1000:
        assert layout[blocks].var(1).mean() < layout.var(0).mean() / 4


def test_a_wide_table_of_noise_is_not_taken_for_signal():
    random = np.random.default_rng(0)
    x = torch.tensor(random.normal(size=(100, 200)))
    y = torch.tensor(random.normal(size=100))
    z = torch.arange(100) % 2
    observed = ObservedRows(x, z, 2, None, "auto")
    process = Process.learn(observed, Basis.of(x), y, 0)
    masses = torch.nn.functional.one_hot(z).double() / 50
    residuals = process.correct(observed, y, masses, masses.mean(1), True).residuals
    assert residuals.std() > 0.8 * y.std()
