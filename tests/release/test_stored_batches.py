"""The modules that weight batches, as a release stored them in the middle of training.

To add this version: python -m tests.release.test_stored_batches
"""

import pytest
import torch

import torchcfd
from tests.reference import relative_error
from tests.release.test_stored import FOLDER
from torchcfd import CFDLoss, CFDWeights, ReweightedLoss, kernels


def modules(bandwidth):
    return {
        "reweighted": ReweightedLoss(warm_up=4, label_smoothing=0.1),
        "static": CFDWeights(kernels.Gaussian(bandwidth), solver="static", max_weight=3),
        "static loss": CFDLoss(kernels.Gaussian(bandwidth), backend="static"),
    }


def output(module, x, labels):
    if isinstance(module, ReweightedLoss):
        module(x[:40], labels[:40], x[40:], x[40:].argmax(1))
        return module.weights
    return module(x[:40], target=x[40:] + 0.5)


@pytest.mark.parametrize("version", ["0.5.0"])
@pytest.mark.parametrize("name", modules(1.0))
def test_stored_modules_go_on_as_they_would_have(version, name):
    stored = torch.load(FOLDER / f"{version}-batch-states.pt", weights_only=True)
    expected = stored["outputs"][name]
    fresh = modules(0.5)[name]
    assert relative_error(output(fresh, *stored["inputs"]), expected) > 1e-2
    fresh.load_state_dict(stored["states"][name])
    whole = torch.load(FOLDER / f"{version}-batch-modules.pt", weights_only=False)[name]
    for module in (fresh, whole):
        assert relative_error(output(module, *stored["inputs"]), expected) < 1e-5


if __name__ == "__main__":
    torch.manual_seed(0)
    saved = modules(2.0)
    *earlier, inputs = ((torch.randn(60, 3, dtype=torch.float64), torch.randint(3, (60,))) for _ in range(6))
    for module in saved.values():
        for batch in earlier:
            output(module, *batch)
    with open(FOLDER / f"{torchcfd.__version__}-batch-modules.pt", "xb") as file:
        torch.save(saved, file)
    record = {
        "inputs": inputs,
        "states": {name: module.state_dict() for name, module in saved.items()},
        "outputs": {name: output(module, *inputs).detach() for name, module in saved.items()},
    }
    with open(FOLDER / f"{torchcfd.__version__}-batch-states.pt", "xb") as file:
        torch.save(record, file)
