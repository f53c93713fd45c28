"""Every door gives the same numbers whatever torch's default dtype, default device and autocast are."""

import contextlib
import functools

import numpy as np
import pytest
import torch

import torchcfd
from tests.gpu.doors import DOORS, STUDIES, TABLE, distance, through


@contextlib.contextmanager
def float64_by_default():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


SETTINGS = {
    "float64": float64_by_default,
    "meta": lambda: torch.device("meta"),
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
}
QUICK = ("loss energy", "loss, dose", "active_set", "encoded in a model")
# These run an encoder, which follows autocast, or put arrays on the default device.
UNLIKE = {(f"{door} encoded", "autocast") for door in ("loss", "weights", "static")}
UNLIKE.add(("encoded in a model, weighted", "autocast"))  # it reports the model's loss, which follows it too
as_usual = functools.cache(lambda name: through(name, "cpu"))


@pytest.mark.parametrize(
    "name, setting",
    [
        pytest.param(name, setting, marks=[pytest.mark.slow] * (name in STUDIES and name not in QUICK))
        for name in DOORS
        for setting in SETTINGS
        if (name, setting) not in UNLIKE
    ],
)
def test_a_door(name, setting):
    with SETTINGS[setting]():
        results = through(name, "cpu")
    assert distance(results, as_usual(name)) < 1e-4


@pytest.mark.parametrize("setting", SETTINGS)
def test_a_dose_model_predicts_the_same(setting):
    def predictions():
        model = torchcfd.models.CounterfactualRegression(
            steps=2, folds=2, process=False, continuous=True, seed=0
        )
        return model.fit(TABLE["x"], TABLE["s"], TABLE["y"], reference=1.0).predict(TABLE["x"])

    with SETTINGS[setting]():
        changed = predictions()
    np.testing.assert_allclose(changed, predictions(), atol=1e-5)
