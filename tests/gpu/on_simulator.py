"""What would stop or corrupt a run on a GPU, shown on the simulated device."""

import copy
import functools

import pytest
import torch

import torchcfd
from tests.gpu import simulated
from tests.gpu.doors import DOORS, MODULES, STUDIES, differentiated, distance, through
from tests.gpu.simulated import DEVICE, watching
from tests.reference import KERNELS, sample
from torchcfd import CFDLoss, CFDWeights, doctor
from torchcfd.models.objective import Labelled
from torchcfd.operators.backends import choice as backends
from torchcfd.operators.backends import tiled
from torchcfd.operators.factorisation import cholesky
from torchcfd.outcomes.process import systems
from torchcfd.solvers import memory
from torchcfd.support import devices, ranks

QUICK_STUDIES = ("estimate", "tune, likelihood")
NAMES = [
    pytest.param(name, marks=[pytest.mark.slow] * (name in STUDIES and name not in QUICK_STUDIES))
    for name in DOORS
]


@functools.cache
def on_the_cpu(name):
    return through(name, "cpu")


@pytest.fixture
def as_training_scripts_do():
    torch.set_float32_matmul_precision("high")
    torch.use_deterministic_algorithms(True)
    yield
    assert torch.get_float32_matmul_precision() == "high" and torch.are_deterministic_algorithms_enabled()
    torch.set_float32_matmul_precision("highest")
    torch.use_deterministic_algorithms(False)


def test_the_simulator_has_the_faults_of_a_gpu(as_training_scripts_do):
    x = torch.full((4, 4), 1 + 2**-12).to(DEVICE)
    assert (x @ x).cpu()[0, 0] == 4
    with pytest.raises(RuntimeError, match="deterministic"):
        x.nanmedian(1)
    with pytest.raises(AssertionError, match="mixes"):
        x + torch.ones(4)
    with watching(float64=False), pytest.raises(TypeError, match="float64"):
        x.double()


@pytest.mark.parametrize("name", NAMES)
def test_under_tf32_and_deterministic_mode(name, as_training_scripts_do):
    # A user's encoder runs as the user's settings say.
    assert distance(through(name, DEVICE), on_the_cpu(name)) < (1e-2 if "encoded" in name else 1e-4)


@pytest.mark.filterwarnings("ignore::torchcfd.FallbackWarning")
@pytest.mark.parametrize("name", NAMES)
def test_without_float64(name, monkeypatch):
    monkeypatch.setattr(devices, "_NO_FLOAT64", {DEVICE.type})
    with watching(float64=False):
        assert distance(through(name, DEVICE), on_the_cpu(name)) < 1e-4


def test_a_study_says_that_it_leaves_such_a_device(monkeypatch):
    monkeypatch.setattr(devices, "_NO_FLOAT64", {DEVICE.type})
    with pytest.warns(torchcfd.FallbackWarning, match="no float64"):
        through("balance", DEVICE)


def test_a_solve_in_single_precision_under_tf32(as_training_scripts_do):
    x, z = sample(1200, 30)
    solutions = [CFDWeights(solver="matrix_free").solve(x.to(each), z.to(each)) for each in (DEVICE, "cpu")]
    assert solutions[0].converged and int(solutions[0].iterations) <= int(solutions[1].iterations) + 1


@pytest.mark.slow
def test_estimate_with_no_matrix(monkeypatch, as_training_scripts_do):
    monkeypatch.setattr(systems, "DENSE_ROWS", 50)
    assert distance(through("estimate", DEVICE), through("estimate", "cpu")) < 1e-3


@pytest.mark.parametrize("kernel", ["energy", "laplacian"])
def test_the_memory_of_a_wide_embedding_with_close_rows(kernel, monkeypatch):
    monkeypatch.setattr(tiled, "_budget", lambda _: 2**16)
    x, z = sample(96, 768)
    step = differentiated(CFDLoss(kernel), (x + 100 * (torch.arange(96) % 4 < 2)[:, None]).float(), z)
    with watching() as ledger:
        results = [each.detach().cpu() for each in step(DEVICE)]
    assert distance(results, [each.detach() for each in step("cpu")]) < 1e-4
    assert ledger.largest_bytes <= 4 * 4 * 2**16  # all differences would take 28 MB


SOLVERS = ["active_set", pytest.param("qpth", marks=pytest.mark.qpth)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("foreseen", [True, False])
def test_a_batch_that_does_not_fit_is_split(solver, foreseen, monkeypatch):
    step = differentiated(CFDWeights(solver=solver), *sample(100, 1, batch=(16,)))
    matrix = 8 * 102**2
    if foreseen:
        monkeypatch.setattr(devices, "free_memory", lambda _: 32 * matrix)
        monkeypatch.setattr(memory, "_TRIFLE", 0)
    monkeypatch.setattr(tiled, "_budget", lambda _: 2**14)
    with watching(room=float("inf") if foreseen else 8 * matrix) as ledger:
        results = [each.detach().cpu() for each in step(DEVICE)]
    assert distance(results, [each.detach() for each in step("cpu")]) < 1e-6
    assert not foreseen or ledger.largest_bytes <= 8 * matrix


@pytest.mark.qpth
def test_one_problem_that_overflows_qpth():
    x, z = sample(100, 1)
    layer = CFDWeights(solver="qpth", max_weight=3)
    with watching(room=8 * 101**2), pytest.warns(torchcfd.FallbackWarning, match="out of memory"):
        weights = layer(x.to(DEVICE), z.to(DEVICE))
    assert distance([weights.cpu()], [layer(x, z)]) < 1e-6


@pytest.mark.parametrize("served, given", [("sim:nccl", "cpu"), ("cpu:gloo,cuda:gloo", DEVICE)])
def test_collectives_get_tensors_that_they_can_send(served, given, monkeypatch):
    """The other rank is made to hold the same tensor."""

    def on_the_wire(tensor):
        assert f"{tensor.device.type}:" in served
        return tensor

    fakes = {
        "get_backend_config": lambda _: served,
        "all_reduce": lambda tensor, group: on_the_wire(tensor).mul_(2),
        "all_gather": lambda pieces, tensor, group: [each.copy_(on_the_wire(tensor)) for each in pieces],
        "broadcast": lambda tensor, *_: on_the_wire(tensor),
        "broadcast_object_list": lambda *_: None,
    }
    for name, fake in fakes.items():
        monkeypatch.setattr(torch.distributed, name, fake)
    two = ranks.Ranks(size=2)
    tensor = torch.tensor([1.0, 2.0]).to(given)
    results = [two.sum(tensor), two.gather(tensor, 0, [2, 2]), two.first(tensor, tensor.device)]
    assert [each.tolist() for each in results] == [[2, 4], [1, 2, 1, 2], [1, 2]]
    assert {each.device for each in results} == {tensor.device}


def test_the_doctor_tries_a_device():
    verdicts = dict(doctor._trials(DEVICE))
    assert len(verdicts) == 6 and not [each for each in verdicts.values() if each.startswith("FAILED")]


@pytest.fixture
def as_keops(monkeypatch):
    monkeypatch.setitem(backends.BACKENDS, "torch", simulated.Fused())


def counted(call):
    with watching() as ledger:
        call()
    assert ledger.largest_to_host <= 16
    return ledger.waits, ledger.launches


@pytest.mark.parametrize(
    "module, most",
    [
        (CFDLoss(), (4, 95)),
        (CFDLoss("gaussian"), (4, 170)),
        (CFDWeights(solver="active_set"), (14, 750)),
        (CFDWeights(solver="static"), (0, 300)),
        (CFDLoss(backend="static"), (0, 95)),
        pytest.param(CFDWeights(solver="qpth"), (105, 2000), marks=pytest.mark.qpth),
    ],
    ids=["loss", "gaussian loss", "active_set", "static", "static loss", "qpth"],
)
def test_the_cost_of_a_training_step(module, most, as_keops):
    random = torch.Generator().manual_seed(0)
    x = torch.randn(8, 64, 16, generator=random)
    z = (torch.rand(8, 64, generator=random) < x[..., 0].sigmoid()).to(DEVICE)
    x = x.to(DEVICE).requires_grad_()
    waits, launches = counted(lambda: module(x, z).square().sum().backward())
    print(f"\n{module}: {waits} waits, {launches} launches")
    assert waits <= most[0] and launches <= most[1]


def static_steps():
    x, z = (each.to(DEVICE) for each in sample(64, 3, 3, batch=(2,)))
    x = x.float().requires_grad_()
    mask = x[..., 0].detach() < 1
    many = sample(1100, 40)[0].float().to(DEVICE).requires_grad_()
    static = functools.partial(CFDWeights, solver="static")
    layers = {name: static(copy.deepcopy(kernel)).to(DEVICE) for name, kernel in MODULES.items()}
    criterion = torchcfd.ReweightedLoss(warm_up=0)
    model = torchcfd.models.CounterfactualRegression(device=DEVICE).prepare(*sample(64), torch.arange(64.0))
    batch = Labelled(x[:1], z[:1] % 2, x[:1, :, 0].detach(), None)
    return {
        **{name: functools.partial(static(name), x, z) for name in KERNELS},
        **{name: functools.partial(layer, x, z) for name, layer in layers.items()},
        "every option": lambda: static(max_weight=3)(x, z, target=x + 1, mask=mask, target_weight=mask),
        "att": lambda: static(estimand="att", focal=1)(x, z),
        "dose": lambda: static(continuous=True)(x, x[..., 0] * x[..., 1], target=x, mask=mask),
        "large": lambda: static("gaussian", max_iter=1)(many, target=many[:50]),
        "loss": lambda: CFDLoss("gaussian", backend="static")(x, z, mask * 1.0 + 1, mask, target=x),
        "ReweightedLoss": lambda: criterion(x[0], z[0], x[1], z[1]),
        "CounterfactualRegression": lambda: model.objective(model.network, batch).total,
    }


def test_no_static_step_costs_a_wait():
    for name, step in static_steps().items():
        waits, launches = counted(lambda step=step: step().square().sum().backward())
        print(f"{name}: {waits} waits, {launches} launches")
        assert waits == 0, name


def test_a_run_of_nan_is_reported_from_the_device():
    x, z = (each.to(DEVICE) for each in sample(16))
    loss = CFDLoss(backend="static")
    with pytest.warns(torchcfd.BalanceWarning, match="NaN in 50 of the last 50"), watching() as ledger:
        for _ in range(60):
            loss(x * torch.nan, z)
    assert ledger.waits == 1  # the simulated device counts even a copy that does not block


@pytest.mark.filterwarnings("ignore::torchcfd.ConvergenceWarning")
def test_the_cost_of_a_matrix_free_pass(as_keops):
    x, z = (each.to(DEVICE) for each in sample(1200, 4))
    layers = [CFDWeights(solver="matrix_free", ridge=1.0, tol=1e-12, max_iter=most) for most in (4, 6)]
    fewer, more = (counted(functools.partial(layer, x, z)) for layer in layers)
    waits, launches = ((after - before) / 2 for before, after in zip(fewer, more, strict=True))
    print(f"\nA pass: {waits} waits, {launches} launches")
    assert waits == 2 and 0 < launches <= 125


@pytest.mark.slow
def test_a_whole_solve_keeps_its_rows_on_the_device(as_keops):
    x, z = (each.to(DEVICE) for each in sample(1200, 4))
    for options in ({"solver": "matrix_free", "max_weight": 2}, {"solver": "low_rank"}):
        layer = CFDWeights("gaussian", **options)
        counted(lambda layer=layer: layer(x.requires_grad_(), z).square().sum().backward())


def test_the_preconditioner_is_built_in_blocks():
    gram = torchcfd.gram("gaussian", sample(1200, 10)[0].to(DEVICE))._operator
    centre = gram.points.new_zeros(1, 1200)
    with watching() as ledger:
        columns = cholesky.pivoted_cholesky(gram, centre, 256, 0.0).columns.shape[2]
    assert columns == 256 and ledger.launches < columns and ledger.waits < columns / 10
