"""Any call gives feasible weights that agree with PIQP, a convergence warning, or a clear error.

TORCHCFD_EXAMPLES=5000 makes this a long campaign, and TORCHCFD_SEED another one.
"""

import importlib.util
import os
import warnings

import numpy as np
import torch
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import torchcfd
from tests.reference import KERNELS, Program, kernel_matrix, median_bandwidth, relative_error

SEED = int(os.environ.get("TORCHCFD_SEED", "0"))
campaign = settings(
    max_examples=int(os.environ.get("TORCHCFD_EXAMPLES", "100")),
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
SOLVERS = ["active_set", "matrix_free", "low_rank", *(["qpth"] if importlib.util.find_spec("qpth") else [])]


@st.composite
def points(draw, n, d):
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    x = random.normal(size=(n, d))
    kind = draw(st.sampled_from(["normal", "binary", "repeats", "heavy", "uneven"]))
    if kind == "binary":
        x = (x > 0.5).astype(float)
    elif kind == "repeats":
        x = x[random.integers(max(1, n // 4), size=n)]
    elif kind == "heavy":
        x = x / random.normal(size=(n, 1))
    elif kind == "uneven":
        x = x * 10.0 ** random.integers(-4, 4, d)
    x = (x + draw(st.sampled_from([0, 1000]))) * draw(st.sampled_from([1, 1e-12, 1e12]))
    return torch.tensor(x).to(draw(st.sampled_from([torch.float64, torch.float32])))


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.sampled_from([1, 2, 3, 8, 17, 40]), min_size=2, max_size=4))
    n = sum(sizes)
    extra = draw(st.sampled_from([0, 0, 1, 9]))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    x = draw(points(n + extra, draw(st.sampled_from([1, 2, 5, 33]))))
    z = np.repeat(np.arange(len(sizes)), sizes)
    if draw(st.booleans()):
        x = x[x[:, 0].argsort()]  # no overlap at all
    options = {
        "kernel": draw(st.sampled_from(KERNELS)),
        "three_way": draw(st.booleans()),
        "ridge": draw(st.sampled_from([0.01, 0.01, 1e-4, 1e-7, 0, 100, "paper"])),
        "max_weight": draw(st.sampled_from([None, None, 1, 1.001, 2, 5])),
    }
    if extra:
        options["target"] = x[n:]
    elif draw(st.booleans()):
        options |= {"estimand": "att", "focal": draw(st.integers(0, len(sizes) - 1))}
    if draw(st.booleans()):
        options["sample_weight"] = torch.tensor(random.lognormal(0, draw(st.sampled_from([0.5, 3])), n))
    return x[:n], torch.tensor(z), options


@seed(SEED)
@campaign
@given(problems(), st.sampled_from(SOLVERS), st.sampled_from(["native", "torch"]))
def test_weights(problem, solver, backend):
    x, z, options = problem
    program = Program(x, z, **options)
    leaf = x.clone().requires_grad_()
    arguments = {name: options[name] for name in ("target", "sample_weight") if name in options}
    layer = torchcfd.CFDWeights(
        solver=solver, backend=backend, **{k: v for k, v in options.items() if k not in arguments}
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = layer.solve(leaf, z, **arguments)
        assert solution.converged != any(each.category is torchcfd.ConvergenceWarning for each in caught)
        solution.weights.square().sum().backward()
    assert leaf.grad.isfinite().all()
    weights = solution.weights.detach().double()
    rounding = 10 * torch.finfo(x.dtype).eps + 1e-12
    masses = (weights.numpy() / program.size)[program.rows]
    assert (masses >= 0).all()
    assert (masses <= program.upper * (1 + rounding)).all()
    assert np.abs(program.members @ masses - 1).max() < rounding
    if program.variance <= 1e-12 * abs(program.peak):
        return
    ridge = options["ridge"]
    assert solution.converged or ridge == "paper" or ridge < 0.01
    if solution.converged:
        expected = program.solve()
        slack = 1e-5 * program.objective(program.base * program.size) + 1e-7 * program.variance
        assert program.objective(weights) <= program.objective(expected) + slack
        if ridge in (0.01, 100):
            assert relative_error(weights, expected) < (
                1e-3 if solver in ("matrix_free", "low_rank") else 1e-5
            )


@seed(SEED)
@settings(campaign, max_examples=max(1, campaign.max_examples // 10))
@given(
    st.data(),
    st.sampled_from([1, 1, 2, 5]),
    st.sampled_from(["energy", "energy", *KERNELS]),
    st.integers(2, 3),
)
def test_tables_that_are_large_enough_for_float32_and_sorting(data, d, kernel, groups):
    x = data.draw(points(1300, d)).double()
    x = torch.cat([x, x[: data.draw(st.sampled_from([0, 300]))]])
    shuffled = torch.rand(len(x), generator=torch.Generator().manual_seed(data.draw(st.integers(0, 99))))
    z = ((shuffled + 0.5 * x[:, 0].argsort().argsort() / len(x)) * groups / 1.5).long()
    cap = data.draw(st.sampled_from([None, None, 3]))
    actual, expected = (
        torchcfd.CFDWeights(kernel, solver=solver, max_weight=cap).solve(x, z)
        for solver in ("matrix_free", "active_set")
    )
    assert actual.converged and relative_error(actual.weights, expected.weights) < 1e-3


@seed(SEED)
@campaign
@given(
    st.data(),
    st.integers(2, 80),
    st.sampled_from([1, 3, 40]),
    st.sampled_from(KERNELS),
    st.sampled_from(["native", "torch"]),
)
def test_distances(data, n, d, kernel, backend):
    x = data.draw(points(n, d))
    cut = data.draw(st.integers(1, n - 1))
    gram = kernel_matrix(x.double(), x.double(), kernel, median_bandwidth(x.double(), kernel))
    signed = np.where(np.arange(n) < cut, 1 / cut, -1 / (n - cut))
    error = torchcfd.squared_cfd(x[:cut], x[cut:], kernel, backend=backend).item() - signed @ gram @ signed
    assert abs(error) <= np.abs(gram).max() * (1e-4 if x.dtype == torch.float32 else 1e-10)
