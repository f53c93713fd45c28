import sys

import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd import CFDWeights


@pytest.mark.qpth
def test_qpth_survives_the_batched_lu_crash(two_threads):
    x, z = sample(256, batch=(3,))
    assert relative_error(torchcfd.cfd_weights(x, z, solver="qpth"), torchcfd.cfd_weights(x, z)) < 1e-6


@pytest.mark.qpth
def test_qpth_does_the_work_and_pivoting_only_finishes():
    x, z = sample(60, groups=3, batch=(4,))
    z[0] = z[0].clamp(max=1)
    mask = torch.arange(60) < torch.tensor([[60], [50], [40], [60]])
    by_qpth, by_pivoting = (
        CFDWeights("gaussian", solver=name).solve(x, z, mask=mask) for name in ("qpth", "auto")
    )
    assert by_qpth.iterations.max() <= 2 < by_pivoting.iterations.min()


def test_a_missing_qpth_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth.qp", None)
    with pytest.raises(ImportError, match="pip install qpth"):
        torchcfd.cfd_weights(*sample(10), solver="qpth")
