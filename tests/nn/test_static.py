"""The solver and the loss that never wait for the device, against those that do."""

import copy

import pytest
import torch

import torchcfd
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, relative_error, sample
from torchcfd import BalanceWarning, CFDLoss, CFDWeights, ConvergenceWarning, kernels
from torchcfd.checks.deferred import CALLS_PER_LOOK

pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
X, Z = sample(60, 3, 3, batch=(2,))
TARGET = sample(25, 3)[0] + 0.3
MASK = torch.arange(60) < torch.tensor([[60], [45]])
PADDED = X.masked_fill(~MASK[..., None], torch.nan)
DOSE = X[..., 0] + X.flip(1)[..., 1]
# The options of the module, and the arguments of its call.
CASES = {
    **{name: ({"kernel": name}, {"x": X, "z": Z}) for name in KERNELS},
    "learned": (
        {"kernel": kernels.Sum(kernels.Gaussian(learnable=True), "energy", learnable=True)},
        {"x": X, "z": Z},
    ),
    "sampled": ({"kernel": kernels.Matern(2.0, num_frequencies=16)}, {"x": X, "z": Z}),
    "encoded": ({"kernel": kernels.Encoded("energy", torch.nn.Linear(3, 4, bias=False))}, {"x": X, "z": Z}),
    "custom": ({"kernel": RationalQuadratic()}, {"x": X, "z": Z}),
    "target": ({}, {"x": X, "target": TARGET}),
    "all": (
        {"kernel": "gaussian"},
        {"x": PADDED, "z": Z * 2.0 - 1, "mask": MASK, "target": TARGET, "target_weight": TARGET[:, 0].exp()},
    ),
    "dose": ({"continuous": True}, {"x": X, "z": DOSE}),
    "dose, all": (
        {"continuous": True, "kernel": "matern"},
        {"x": PADDED, "z": DOSE, "mask": MASK, "target": TARGET},
    ),
}
OF_LAYER = CASES | {
    "two-way": ({"three_way": False}, {"x": X, "z": Z}),
    "att": ({"estimand": "att"}, {"x": PADDED, "z": Z > 0, "mask": MASK}),
    "atc": ({"estimand": "atc"}, {"x": X, "z": Z % 2}),
    "focal": ({"estimand": "att", "focal": 1, "max_weight": 3}, {"x": X, "z": Z}),
    "capped": ({"kernel": "gaussian", "max_weight": 1.7}, {"x": PADDED, "z": Z, "mask": MASK}),
    "capped dose": ({"continuous": True, "max_weight": 2}, {"x": X, "z": DOSE}),
    "learned ridge": ({"ridge": torch.nn.Parameter(torch.tensor(0.1))}, {"x": X, "z": Z}),
    "the paper's ridge": ({"ridge": "paper"}, {"x": X, "z": Z}),
}
OF_LOSS = CASES | {"weighted": ({}, {"x": PADDED, "z": Z, "mask": MASK, "weights": PADDED[..., 0].exp()})}


def results(module, arguments, dtype=torch.float64, device="cpu", wrap=lambda call: call):
    """Each output, and the gradients of a function of it in all that has one."""
    module = copy.deepcopy(module).to(device, dtype)
    given = {name: each.to(device, copy=True) for name, each in arguments.items()}
    varying = [
        name for name in given if given[name].is_floating_point() and (name != "z" or module.continuous)
    ]
    given |= {name: given[name].to(dtype).requires_grad_() for name in varying}

    def call(given):
        if isinstance(module, CFDLoss):
            return [module(**given)]
        solution = module.solve(**given)
        return [solution.weights, solution.objective]

    outputs = wrap(call)(given)
    leaves = [*(given[name] for name in varying), *module.parameters()]
    gradients = [torch.autograd.grad(each.square().sum(), leaves, retain_graph=True) for each in outputs]
    return [*outputs, *(torch.cat([each.flatten() for each in of_output]) for of_output in gradients)]


def modules(name):
    kind, _, case = name.partition(": ")
    options, arguments = (OF_LAYER if kind == "layer" else OF_LOSS)[case]
    if kind == "layer":
        return CFDWeights(**options, solver="static"), CFDWeights(**options, solver="active_set"), arguments
    return CFDLoss(**options, backend="static"), CFDLoss(**options), arguments


NAMES = [*(f"layer: {name}" for name in OF_LAYER), *(f"loss: {name}" for name in OF_LOSS)]


@pytest.mark.parametrize("dtype, tolerance", [(torch.float64, 1e-6), (torch.float32, 2e-3)])
@pytest.mark.parametrize("name", NAMES)
def test_values_and_gradients_are_the_exact_ones(name, dtype, tolerance, device):
    static, exact, arguments = modules(name)
    actual = results(static, arguments, dtype, device)
    assert {each.dtype for each in actual} == {dtype}
    errors = [
        relative_error(a.cpu().double(), b) for a, b in zip(actual, results(exact, arguments), strict=True)
    ]
    assert max(errors) < tolerance
    static.check()


@pytest.mark.parametrize("name", NAMES)
def test_on_the_meta_device(name):
    static, _, arguments = modules(name)
    on_meta = results(static, arguments, torch.float32, "meta")
    assert [each.shape for each in on_meta] == [each.shape for each in results(static, arguments)]


@pytest.mark.parametrize(
    "name, backend",
    [
        *((name, "aot_eager") for name in ("layer: all", "layer: att", "loss: weighted")),
        *(
            pytest.param(name, "aot_eager", marks=pytest.mark.slow)
            for name in ("layer: dose, all", "layer: custom", "layer: learned")
        ),
        pytest.param("layer: energy", "inductor", marks=pytest.mark.slow),
    ],
)
def test_it_compiles_as_one_graph(name, backend):
    static, _, arguments = modules(name)
    torch.compiler.reset()
    with torch._functorch.config.patch(donated_buffer=False):
        compiled = results(static, arguments, wrap=torch.compile(fullgraph=True, backend=backend))
    assert max(map(relative_error, compiled, results(static, arguments))) < 1e-8


@pytest.mark.parametrize("kernel, width", [("energy", 1), ("energy", 64), ("gaussian", 3), ("laplacian", 8)])
@pytest.mark.parametrize("cap", [None, 3])
@pytest.mark.parametrize("rows", [64, 256, pytest.param(1024, marks=pytest.mark.slow)])
def test_single_precision_is_within_2e_3(rows, kernel, width, cap):
    x, z = sample(rows, width)
    x = x.float()
    for arguments in ({"z": z}, {"target": x[: rows // 2].flip(1) + width**-0.5}):
        solution = CFDWeights(kernel, max_weight=cap, solver="static").solve(x, **arguments)
        exact = CFDWeights(kernel, max_weight=cap)(x.double(), **arguments)
        assert solution.converged and relative_error(solution.weights.double(), exact) < 2e-3


class Rising(kernels.Kernel):
    def formula(self, pairs):
        return (4 * pairs.distance()).cos()


@pytest.mark.parametrize(
    "options",
    [
        {"max_iter": 1},
        {"max_iter": 1, "max_weight": 1.2},
        {"max_weight": 1},
        {"ridge": 0.0},
        {"kernel": Rising()},
    ],
)
@pytest.mark.parametrize("cap", [None, 2])
def test_the_weights_are_always_feasible(options, cap):
    options = {"kernel": "gaussian", "max_weight": cap} | options
    weights = CFDWeights(**options, solver="static")(PADDED.float(), Z, mask=MASK)
    assert weights.min() >= 0 and weights.max() <= (options["max_weight"] or 60) and not weights[~MASK].any()
    for group in range(3):
        member = (group == Z) & MASK
        torch.testing.assert_close((weights * member).sum(1) / member.sum(1), torch.ones(2))


def test_a_run_of_unconverged_batches_is_reported_once_for_each_look():
    layer = CFDWeights("gaussian", solver="static", max_iter=1)
    with pytest.warns(
        ConvergenceWarning, match=f"{2 * CALLS_PER_LOOK} of the last {2 * CALLS_PER_LOOK}"
    ) as caught:
        for _ in range(CALLS_PER_LOOK + 3):
            solution = layer.solve(X, Z)
    assert len(caught) == 1 and not solution.converged.any()
    with pytest.warns(ConvergenceWarning, match="6 of the last 6"):
        layer.eval()
    layer.check()


@pytest.mark.parametrize("module", [CFDWeights("gaussian", solver="static"), CFDLoss(backend="static")])
@pytest.mark.parametrize(
    "changes, message",
    [
        ({"x": PADDED}, "NaN or infinite"),
        ({"x": PADDED.nan_to_num(torch.inf)}, "NaN or infinite"),
        ({"target": PADDED}, "NaN or infinite"),
        ({"z": torch.where(MASK, Z, 0.5)}, "not whole numbers"),
        ({"z": torch.stack([Z[0], torch.arange(60)])}, "too many distinct"),
        ({"target": X, "target_weight": 2.0 * MASK - 1}, "target_weight has a negative"),
        ({"mask": 2 - MASK.long()}, "mask has values"),
    ],
)
def test_bad_values_give_nan_in_their_problem_and_a_warning(module, changes, message):
    result = module(**{"x": X, "z": Z} | changes)
    assert result[0].isfinite().all() and result[1].isnan().all()
    with pytest.warns(BalanceWarning, match=f"{message}.* NaN in 1 of the last 2"):
        module.check()


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_awkward_batches(estimand):
    layer = CFDWeights(estimand=estimand, solver="static")
    x = torch.stack([X[0], torch.zeros(60, 3), X[0] * torch.nan]).float().requires_grad_()
    mask = torch.tensor([True, True, False])[:, None].expand(3, 60)
    weights = layer(x, torch.stack([0 * Z[0], Z[0] % 2, Z[0] % 2]), mask=mask)
    (gradient,) = torch.autograd.grad((weights * torch.arange(60)).sum(), x)
    torch.testing.assert_close(weights, mask.float())
    assert not gradient[[0, 2]].any() and gradient.isfinite().all()
    with pytest.warns(BalanceWarning, match="lacking in 2 of the last 3"):
        layer.check()


@pytest.mark.parametrize("bandwidth", [1e-4, 1e5])
def test_a_flat_kernel(bandwidth):
    layer = CFDWeights(kernels.Gaussian(bandwidth), solver="static")
    assert layer(X.float(), Z).isfinite().all()
    with pytest.warns(BalanceWarning, match="kernel is flat"):
        layer.check()


def test_half_precision_and_autocast_are_solved_in_single():
    x = X.bfloat16()
    layer = CFDWeights(solver="static")
    with torch.autocast("cpu", torch.bfloat16):
        weights = layer(x, Z)
    assert torch.equal(weights, layer(x.float(), Z).bfloat16())


def test_what_it_cannot_take_is_refused():
    for options in ({"moments": 1}, {"distributed": True}, {"backend": "keops"}):
        with pytest.raises(ValueError, match="solver='static'"):
            CFDWeights(solver="static", **options)
    with pytest.raises(ValueError, match="cannot take sample_weight"):
        CFDWeights(solver="static")(X, Z, X[..., 0].exp())


def test_a_study_hears_at_once_if_it_did_not_converge():
    data = dict(zip("xz", sample(200), strict=True))
    exact = torchcfd.balance(data, "z", "x")
    assert torchcfd.balance(data, "z", "x", solver="static").weights == pytest.approx(exact.weights, abs=1e-6)
    with pytest.warns(ConvergenceWarning):
        assert "did not converge" in torchcfd.balance(data, "z", "x", solver="static", max_iter=1).doubts[0]


@pytest.mark.parametrize("kernel", ["energy", "gaussian"])
def test_a_loss_with_a_target_is_the_distance_between_two_samples(kernel):
    expected = torchcfd.squared_cfd(X, TARGET, kernel=kernel)
    torch.testing.assert_close(CFDLoss(kernel)(X, target=TARGET), expected)


@pytest.mark.parametrize("arguments", [{}, {"z": Z}, {"z": DOSE}], ids=["one group", "groups", "dose"])
def test_a_loss_with_a_target_is_what_the_layer_minimises(arguments):
    continuous = arguments.get("z") is DOSE
    solution = CFDWeights(ridge=0.0, continuous=continuous).solve(X, target=TARGET, **arguments)
    loss = CFDLoss(continuous=continuous)(X, weights=solution.weights, target=TARGET, **arguments)
    torch.testing.assert_close(loss, solution.objective, rtol=1e-6, atol=1e-9)


def test_z_may_be_left_out_only_with_a_target():
    zeros = torch.zeros(60)
    torch.testing.assert_close(
        torchcfd.cfd_weights(X, target=TARGET), torchcfd.cfd_weights(X, zeros, target=TARGET)
    )
    for module in (CFDWeights(), CFDLoss(), torchcfd.cfd_weights):
        with pytest.raises(TypeError, match="pass that as target="):
            module(X)
    for module in (CFDWeights(continuous=True), CFDLoss(continuous=True)):
        with pytest.raises(TypeError, match="tensor of doses"):
            module(X, target=TARGET)
