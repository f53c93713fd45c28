"""The quick form of each example runs, draws its figure and beats its baseline."""

import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "method", "baseline", "ratio"),
    [
        ("counterfactual_regression", "the model", "a constant effect", 0.5),
        ("learned_encoder", "learned", "fixed kernel", 0.5),
        ("learned_spectrum", "learned", "gaussian", 0.5),
        ("many_studies", "weighted", "unweighted", 0.5),
        ("wrong_labels", "ReweightedLoss", "cross-entropy", 0.5),
    ],
)
def test_quick_form(name, method, baseline, ratio, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        errors = runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](quick=True)
    plt.close("all")
    assert errors[method] < ratio * errors[baseline]
    assert plt.imread(tmp_path / f"{name}.png").std() > 0
