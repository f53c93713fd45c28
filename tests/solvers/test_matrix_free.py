import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd import CFDWeights
from torchcfd.solvers import iterative, matrix_free, surrogate
from torchcfd.solvers.preconditioner import Preconditioner
from torchcfd.solvers.woodbury import Woodbury


def test_the_safeguard_with_neighbours(monkeypatch):
    x, z = sample(1100, 2)
    expected = CFDWeights(max_weight=2)(x, z)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    assert relative_error(CFDWeights(solver="matrix_free", max_weight=2)(x, z), expected) < 1e-3


def test_no_preconditioner_is_built_for_a_direct_solve(monkeypatch):
    x, z = sample(200)
    system = system_of(monkeypatch, x, z)
    monkeypatch.setattr(iterative, "Preconditioner", None)
    few = system.problem.among(torch.arange(200)[None] % 10 == 0)
    step, change = system.newton(x[None, :, 0], few, None, None)
    assert step.any() and few.centred(change - x[None, :, 0]).abs().max() < 1e-10


def system_of(monkeypatch, x, z, **options):
    found = []
    monkeypatch.setattr(matrix_free, "minimise", lambda search, *_: found.append(search.system) or 1 / 0)
    with pytest.raises(ZeroDivisionError):
        CFDWeights(**{"solver": "matrix_free"} | options)(x, z)
    return found[0]


@pytest.mark.parametrize("options", [{}, {"three_way": False}, {"solver": "low_rank", "rank": 30}])
@pytest.mark.parametrize(("n", "groups"), [(150, 2), (1100, 4)])
def test_the_preconditioner_is_the_same_in_cpp_and_in_tensors(monkeypatch, n, groups, options):
    pytest.importorskip("torchcfd._native")
    system = system_of(monkeypatch, sample(n, 2)[0], torch.arange(n) % groups, **options)
    problem = system.problem
    fused, general = (Preconditioner(problem, system.split) for _ in range(2))
    general.inner = Woodbury(float(problem.within), problem.between)
    free = problem.among(torch.arange(n)[None] % 7 > 0)
    residual = free.centred(torch.arange(n).double().cos()[None])
    for each in fused, general:
        each.update(free.rows, None)
    assert relative_error(fused(residual), general(residual)) < 1e-8


@pytest.mark.parametrize("kernel", ["energy", "gaussian"])
@pytest.mark.parametrize("cap", [1.05, 1.3, 2])
def test_a_tight_cap_takes_few_passes(kernel, cap):
    x, z = sample(1100, 2)
    solution = CFDWeights(kernel, solver="matrix_free", max_weight=cap).solve(x, z)
    assert solution.converged and solution.iterations < 60
    dense = CFDWeights(kernel, max_weight=cap).solve(x, z)
    assert relative_error(solution.weights, dense.weights) < 1e-3
    assert dense.converged and (dense.backend != "native" or dense.iterations < 25)


def test_the_surrogate_of_a_low_rank_kernel_is_the_program_itself(monkeypatch):
    x, z = sample(500, 3)
    options = {"solver": "low_rank", "rank": 20, "max_weight": 1.3}
    expected = CFDWeights(**options, tol=1e-8)(x, z)
    monkeypatch.setattr(surrogate, "_SETTLED", 0)
    system = system_of(monkeypatch, x, z, **options)
    problem = system.problem
    gradient = system.product(problem.start) - problem.embedding
    masses = system.guess(problem.start, gradient, problem.among(problem.active))
    assert relative_error((masses / problem.start)[0], expected) < 1e-3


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
