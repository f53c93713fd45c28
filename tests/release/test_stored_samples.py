"""Two-sample tests, their loss, survival curves and a panel's effects, as a release stored them.

To add this version: python -m tests.release.test_stored_samples
"""

import pickle
import warnings

import numpy as np
import pytest
import torch

import torchcfd
from tests.lifetimes.cases import curves, patients, with_causes
from tests.panels.cases import counties, study
from tests.release.test_stored import FOLDER
from tests.two_sample.cases import customers, normal
from torchcfd import kernels

X, Y = map(torch.tensor, normal())
TABLE = customers(40, 0)


def results():
    data = with_causes(patients(80))
    adjusted = curves(data, ["age"], at=[0.3, 0.6], by="sick")
    return {
        "table": torchcfd.two_sample_test(TABLE, customers(40, 1, missing=0.7)),
        "trained": torchcfd.two_sample_test(
            X, Y + 1, kernels.Encoded("gaussian", torch.nn.Linear(3, 2)), steps=3
        ),
        "loss": torchcfd.PowerLoss(kernels.Gaussian([1.0, 2.0, 3.0], learnable=True)),
        "adjusted": adjusted,
        "panel": study(counties(24, starts=(2003, np.inf)).query("year < 2004"), "size"),
        "pooled": torchcfd.pool([curves(data, measure="ratio")] * 2),
    }


def computed_from(name, result):
    if name == "loss":
        return [result(X, Y + 1).item()]
    if isinstance(result, torchcfd.TwoSampleTest):
        return [
            result.p_value,
            *result.importance.values(),
            *result.witness(TABLE if name == "table" else X.numpy()),
        ]
    if name == "panel":
        return [*np.ravel(result.by_event_time.band), *result.comparisons[2003, 2003].fit.weights]
    parts = result.band, result.incidence[2].mean_intervals[1], result.restricted_mean.interval
    return np.concatenate([np.ravel(part) for part in parts])


@pytest.mark.parametrize("version", ["0.5.0"])
def test_they_open_whole(version):
    with open(FOLDER / f"{version}-samples.pickle", "rb") as file:
        stored = pickle.load(file)
    assert len(stored) == 6
    for name, (result, printed, expected) in stored.items():
        assert repr(result) == printed
        np.testing.assert_allclose(computed_from(name, result), expected, rtol=1e-4, atol=1e-6)


if __name__ == "__main__":
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    streams = {name: pickle.dumps(result) for name, result in results().items()}
    # The stored results have not yet computed what they compute when first asked.
    record = {
        name: (pickle.loads(stream), repr(pickle.loads(stream)), computed_from(name, pickle.loads(stream)))
        for name, stream in streams.items()
    }
    with open(FOLDER / f"{torchcfd.__version__}-samples.pickle", "xb") as file:
        pickle.dump(record, file, protocol=4)
