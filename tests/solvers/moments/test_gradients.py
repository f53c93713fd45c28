import pytest
import torch

from tests.constrained import dosed
from torchcfd import CFDWeights


@pytest.mark.parametrize(
    "options",
    [
        {"moments": 2},
        {"moments": 2, "moment_tolerance": 0.1, "estimand": "att"},
        {"moments": 1, "moment_tolerance": 0.02, "max_weight": 2.2},
        {"moments": 1, "moment_tolerance": 0.02, "continuous": True},
    ],
)
def test_gradients(options, solver):
    layer = CFDWeights("gaussian", ridge=0.1, solver=solver, tol=1e-10, **options)
    x, z = dosed(40, 2, seed=1)
    z = z.requires_grad_() if layer.continuous else z + x[:, 1].sin().mul(99).sin() > 0.2

    def solved(x, z, s):
        solution = layer.solve(torch.cat([x, x[:, :1]], 1), z, s if "max_weight" in options else None)
        return torch.cat([solution.weights, solution.objective[None]])

    sampling = (1 + x[:, 1].cos() / 5).requires_grad_()
    assert torch.autograd.gradcheck(solved, (x.requires_grad_(), z, sampling), fast_mode=True)
