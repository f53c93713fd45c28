import copy

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchcfd
from tests.reference import kernel_matrix
from tests.two_sample.cases import normal, unbiased
from torchcfd import PowerLoss, kernels
from torchcfd.two_sample import door


def encoder(width, hidden=16, dropout=0.0):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = nn.Linear(width, hidden), nn.SiLU(), nn.Dropout(dropout), nn.Linear(hidden, 4)
        return kernels.Encoded("gaussian", nn.Sequential(*layers))


def test_the_loss_by_its_definition(device):
    x, y = normal(12, 9)
    rows = np.r_[x, y + 1]
    matrix = kernel_matrix(rows, rows, "gaussian", 2.0)
    in_x = np.arange(21) < 12
    others = ~np.eye(21, dtype=bool)
    witness = np.array(
        [matrix[i, in_x & others[i]].mean() - matrix[i, ~in_x & others[i]].mean() for i in range(21)]
    )
    error = 2 * np.sqrt(witness[in_x].var(ddof=1) / 12 + witness[~in_x].var(ddof=1) / 9)
    loss = PowerLoss(kernels.Gaussian(2.0))(
        torch.tensor(x, device=device), torch.tensor(y + 1, device=device)
    )
    assert float(loss) == pytest.approx(-unbiased(matrix, in_x) / error)


def test_its_standard_error_is_the_spread_over_samples():
    x, y = torch.randn(2, 400, 150, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y += 1
    ratios = -PowerLoss(kernels.Gaussian(2.0))(x, y)
    rows = torch.cat([x, y], 1)
    values = np.array(
        [unbiased(kernel_matrix(each, each, "gaussian", 2.0), np.arange(300) < 150) for each in rows]
    )
    assert np.mean(values / ratios.numpy()) == pytest.approx(values.std(), rel=0.12)


def test_its_gradients():
    x, y = (torch.tensor(each, requires_grad=True) for each in normal(6, 5, 2))
    bandwidth = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, y, b: PowerLoss(kernels.Matern(bandwidth=b))(x, y), (x, y, bandwidth)
    )


@pytest.mark.parametrize("kernel", ["gaussian", "energy"])
def test_equal_rows_give_it_a_finite_gradient(kernel):
    x = torch.ones(5, 2, requires_grad=True)
    loss = PowerLoss(kernel)(x, x)
    loss.backward()
    assert float(loss.detach()) == 0 and x.grad.isfinite().all()
    with pytest.raises(ValueError, match="y has a single row"):
        PowerLoss(kernel)(x, x[:1])


def test_it_compiles_whole():
    x, y = (torch.tensor(each) for each in normal())
    criterion = PowerLoss(kernels.Gaussian(learnable=True))
    torch.testing.assert_close(
        torch.compile(criterion, fullgraph=True, backend="aot_eager")(x, y), criterion(x, y)
    )


def test_training_finds_the_column():
    x, y = normal(300, 300, 20)
    y[:, 5] *= 2
    given = kernels.Rescaled("gaussian", torch.ones(20), learnable=True)
    test = torchcfd.two_sample_test(x, y, given, steps=60)
    assert test.p_value == 0.001 and test.sizes == test.trained_on == (150, 150)
    assert test.kernel.scales[5] > 2 * test.kernel.scales.median() and next(iter(test.importance)) == "x5"
    assert (given.scales == 1).all() and not any(each.requires_grad for each in test.kernel.parameters())
    again = torchcfd.two_sample_test(*normal(width=20, seed=1), test.kernel)
    assert again.trained_on == (0, 0)


def test_a_learned_bandwidth_reaches_a_local_difference():
    random = np.random.default_rng(0)
    x, y = random.choice([-20.0, 20.0], (2, 400, 2)) + random.normal(size=(2, 400, 2)) * [[[1]], [[1.8]]]
    test = torchcfd.two_sample_test(x, y, kernels.Gaussian(learnable=True), steps=9)
    assert test.p_value == 0.001 and test.kernel.bandwidth < 0.2


def test_a_spectral_density_is_trained_toward_the_frequency_that_differs():
    random = np.random.default_rng(0)
    x, y = random.normal(size=(2, 2000))
    y = y[random.random(2000) < (1 + np.sin(4 * y)) / 2][:400]
    given = kernels.Spectral(torch.linspace(0.5, 3.2, 4)[:, None], bandwidth=1.0, learn_frequencies=True)
    test = torchcfd.two_sample_test(x[:400], y, given, steps=60, learning_rate=0.05)
    assert test.p_value == 0.001 and (test.kernel.frequencies(1) - 4).abs().min() < 0.3


class Density(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(3))

    def forward(self):
        return torch.distributions.Normal(torch.zeros(3), self.log_scale.exp())


def test_a_density_that_is_a_module_is_trained():
    x, y = normal(200, 200)
    y[:, 1] *= 2.5
    test = torchcfd.two_sample_test(x, y, kernels.Spectral(Density(), 64), steps=40, learning_rate=0.05)
    assert test.p_value == 0.001 and int(test.kernel.density.log_scale.argmax()) == 1


def test_the_tested_rows_never_train(monkeypatch):
    seen = []
    train = door.train
    monkeypatch.setattr(
        door, "train", lambda kernel, samples, *rest: seen.append(samples) or train(kernel, samples, *rest)
    )
    test = torchcfd.two_sample_test(*normal(), encoder(3), steps=2)
    trained, tested = (set(each.points[:, 0].tolist()) for each in (seen[0], test._samples))
    assert len(trained | tested) == 100 and not trained & tested


@pytest.mark.slow
def test_an_encoder_that_memorises_keeps_the_level():
    options = {"steps": 27, "learning_rate": 0.05, "permutations": 63}
    tests = [
        torchcfd.two_sample_test(*normal(20, 20, 10, run), encoder(10), run, **options) for run in range(150)
    ]
    assert (
        stats.chisquare(np.histogram([each.p_value for each in tests], np.linspace(0, 1, 5) + 1e-9)[0]).pvalue
        > 0.001
    )


def test_one_seed_gives_one_result_with_dropout_and_in_inference_mode():
    x, y = normal()
    given = encoder(3, dropout=0.5)
    before = copy.deepcopy(given.state_dict()), torch.get_rng_state()
    first = torchcfd.two_sample_test(x, y, given, steps=3)
    with torch.inference_mode():
        second = torchcfd.two_sample_test(torch.tensor(x), torch.tensor(y), given, steps=3)
        assert second.importance == first.importance
    assert (first.p_value, first.statistic) == (second.p_value, second.statistic)
    torch.testing.assert_close((given.state_dict(), torch.get_rng_state()), before, rtol=0, atol=0)
    assert given.training and not first.kernel.training
