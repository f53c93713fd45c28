"""What a release stored opens in every later one. To add this version: python -m tests.release.test_stored"""

from pathlib import Path

import pytest
import torch

import torchcfd
from tests.reference import relative_error
from torchcfd import CFDLoss, CFDWeights, kernels

FOLDER = Path(__file__).with_name("stored")


def modules(value):
    """Every way in which a module holds state. The values differ with `value`; the layout does not."""
    seed = int(10 * value)
    normal = torch.distributions.Normal(0.0, value)
    torch.manual_seed(seed)
    of_kernels = {
        "energy": kernels.Energy([value, 1.0]),
        "gaussian": kernels.Gaussian(value, learnable=True),
        "laplacian": kernels.Laplacian(torch.nn.Parameter(torch.tensor(value))),
        "matern": kernels.Matern(2.0, num_frequencies=8, seed=seed),
        "student": kernels.Student(4, learnable=True, num_frequencies=8, seed=seed),
        "spectral": kernels.Spectral(normal, 8),
        "frequencies": kernels.Spectral(torch.randn(8, 2), learn_frequencies=True),
        "sum": kernels.Sum("energy", "student", weights=[1.0, value], learnable=True),
        "rescaled": value * kernels.Rescaled("matern", [1.0, value], learnable=True),
        "encoded": kernels.Encoded("energy", torch.nn.Linear(2, 3)),
    }
    return {name: CFDWeights(kernel) for name, kernel in of_kernels.items()} | {
        "learned ridge": CFDWeights(ridge=torch.nn.Parameter(torch.tensor(value))),
        "fixed ridge": CFDWeights(ridge=torch.tensor(value), estimand="att", max_weight=3),
        "loss": CFDLoss(kernels.Gaussian(value)),
    }


@pytest.mark.parametrize("version", ["0.1.0", "0.2.0", "0.3.0", "0.4.0", "0.5.0"])
@pytest.mark.parametrize("name", modules(1.0))
def test_stored_modules_give_the_same_results(version, name):
    stored = torch.load(FOLDER / f"{version}-states.pt", weights_only=True)
    inputs = stored["inputs"]
    expected = stored["outputs"][name]
    fresh = modules(0.5)[name]
    assert relative_error(fresh(*inputs), expected) > 1e-3
    fresh.load_state_dict(stored["states"][name])
    whole = torch.load(FOLDER / f"{version}-modules.pt", weights_only=False)[name]
    for module in (fresh, whole):
        assert relative_error(module(*inputs), expected) < 1e-5


if __name__ == "__main__":
    saved = modules(2.0)
    inputs = torch.randn(16, 2, dtype=torch.float64), torch.arange(16) % 2
    record = {
        "inputs": inputs,
        "states": {name: module.state_dict() for name, module in saved.items()},
        "outputs": {name: module(*inputs).detach() for name, module in saved.items()},
    }
    FOLDER.mkdir(exist_ok=True)
    for kind, content in (("states", record), ("modules", saved)):
        with open(FOLDER / f"{torchcfd.__version__}-{kind}.pt", "xb") as file:
            torch.save(content, file)
