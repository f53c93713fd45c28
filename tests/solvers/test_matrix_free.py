import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd import CFDWeights
from torchcfd.solvers import iterative, matrix_free


def test_the_safeguard_with_neighbours(monkeypatch):
    x, z = sample(1100, 2)
    expected = CFDWeights(max_weight=2)(x, z)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    assert relative_error(CFDWeights(solver="matrix_free", max_weight=2)(x, z), expected) < 1e-3


def test_no_preconditioner_is_built_for_a_direct_solve(monkeypatch):
    x, z = sample(200)
    problem = []
    monkeypatch.setattr(matrix_free, "minimise", lambda search, *_: problem.append(search.system) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        CFDWeights(solver="matrix_free")(x, z)
    monkeypatch.setattr(iterative, "Preconditioner", None)
    system = problem[0]
    few = system.problem.among(torch.arange(200)[None] % 10 == 0)
    step, change = system.newton(x[None, :, 0], few, None, None)
    assert step.any() and few.centred(change - x[None, :, 0]).abs().max() < 1e-10


def test_no_square_array_is_made():
    from torch.utils._python_dispatch import TorchDispatchMode

    from torchcfd.solvers import implicit

    largest = [0]

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            out = function(*args, **(kwargs or {}))
            largest[0] = max(largest[0], out.numel() if isinstance(out, torch.Tensor) else 0)
            return out

    class Watched:
        TOLERANCE = 1e-3
        MAX_ITER = 1000
        MATRICES = 0
        solve, adjoint = (
            staticmethod(lambda *a, f=f: watch(f, *a)) for f in (matrix_free.solve, matrix_free.adjoint)
        )

    def watch(function, *args):
        with Watch():
            return function(*args)

    x, z = sample(3000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(implicit.SOLVERS, "matrix_free", Watched)
        torchcfd.cfd_weights(x.requires_grad_(), z).square().sum().backward()
    assert 3000 * 64 < largest[0] < 3000**2 / 5
