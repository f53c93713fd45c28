import pytest
import torch
import torch.distributed as dist

import torchcfd
from tests.constrained import dosed
from tests.ranks import run_on_two_ranks
from tests.reference import relative_error, sample
from torchcfd import CFDLoss, CFDWeights, kernels
from torchcfd.operators.low_rank import approximate
from torchcfd.solvers import matrix_free
from torchcfd.support.ranks import Ranks

CASES = {
    "dense": (60, 23, {}),
    "sharded": (1100, 700, {"solver": "matrix_free", "tol": 1e-9}),
    "sharded, tiled, ATT": (
        90,
        20,
        {"solver": "matrix_free", "tol": 1e-9, "estimand": "att", "backend": "torch"},
    ),
    "low rank": (90, 50, {"solver": "low_rank", "rank": 20, "tol": 1e-9}),
    "dose": (
        60,
        25,
        {"solver": "matrix_free", "tol": 1e-9, "continuous": True, "moments": 1, "moment_tolerance": 0.05},
    ),
    "dose, low rank": (60, 25, {"solver": "low_rank", "rank": 20, "tol": 1e-9, "continuous": True}),
    "moments, low rank": (90, 50, {"solver": "low_rank", "rank": 20, "tol": 1e-9, "moments": 1}),
    "an empty shard": (40, 0, {"max_weight": 2}),
}


class Model(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = torch.nn.Linear(3, 2, bias=False)
        ridge = torch.nn.Parameter(torch.tensor(0.02))
        self.layer = CFDWeights(kernels.Laplacian(learnable=True), ridge=ridge, **options)
        self.loss = CFDLoss(
            kernels.Gaussian(learnable=True),
            **{name: options.get(name, False) for name in ("distributed", "continuous")},
        )
        self.double()

    def forward(self, x, z):
        embedding = self.encoder(x)
        z = z + x[:, 1].mul(99).sin() if self.layer.continuous else z
        solution = self.layer.solve(embedding, z, x[:, 2].abs() + 0.5)
        shared = 50 * self.loss(embedding, z, solution.weights) + 50 * solution.objective
        return solution.weights, (solution.weights * x[:, 1].square()).sum(), shared


def gradients(model):
    return torch.cat([each.grad.flatten() for each in model.parameters()])


def without_gradients():
    target = (
        sample(150, seed=1)[0] + 0.3
    )  # so large that the second rank holds none of the factor's sample rows
    return {
        "close rows": (*sample(1500, 2), {"solver": "matrix_free"}, None),
        "one column": (*sample(2100, 1), {}, None),
        "averaged landmarks": (*sample(2400, 12), {}, None),
        "low rank, target": (*sample(100), {"solver": "low_rank", "rank": 30}, target),
    }


def dose_and_target():
    return *dosed(50), sample(21, seed=1)[0] / 2


def on_each_rank():
    rank = dist.get_rank()
    results = {}
    for name, (n, cut, options) in CASES.items():
        x, z = (each.tensor_split([cut])[rank] for each in sample(n))
        model = torch.nn.parallel.DistributedDataParallel(Model(distributed=True, **options))
        weights, local, shared = model(x, z)
        (local + shared).backward()
        results[name] = weights.detach(), gradients(model)
    x, z = sample(20, seed=rank)
    results["target"] = CFDWeights(distributed=True, solver="matrix_free", tol=1e-9)(
        x, z, target=x[: 5 + rank] + 1
    )
    for name in ("matrix_free", "low_rank"):
        x, dose, target = (each.tensor_split(2)[rank] for each in dose_and_target())
        layer = CFDWeights(distributed=True, continuous=True, solver=name, tol=1e-9)
        weights = layer(x, dose, target=target.requires_grad_())
        weights.square().sum().backward()
        results["dose", name] = weights.detach(), target.grad
    for name, (x, z, options, target) in without_gradients().items():
        shard = [None if each is None else each.tensor_split(2)[rank] for each in (x, z, target)]
        results[name] = CFDWeights(distributed=True, tol=1e-8, **options)(*shard[:2], target=shard[2])
    gram = torchcfd.gram("energy", sample(101)[0])._operator
    results["share"] = approximate(gram, torch.ones(1, 101) > 0, 20, Ranks.of(True))[0].points.shape
    x, z = sample(20, seed=rank)
    bad = {"NaN": (x * torch.nan, z), "one value per row": (x, z[1:]), "disagree on width": (x[:, :2], z)}
    for cause, arguments in bad.items():
        with pytest.raises(ValueError, match=cause) as caught:
            CFDWeights(distributed=True)(*(arguments if rank else (x, z)))
        results[cause] = str(caught.value)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(matrix_free, "minimise", lambda *_: 1 / 0)
        with pytest.raises((ZeroDivisionError, ValueError)) as caught:
            CFDWeights(distributed=True, solver="matrix_free")(x, z)
    results["solver"] = repr(caught.value)
    return results


@pytest.fixture(scope="module")
def ranks():
    return run_on_two_ranks(on_each_rank)


@pytest.mark.parametrize("name", CASES)
def test_two_ranks_match_one_process(ranks, name):
    n, _, options = CASES[name]
    model = Model(**options)
    weights, local, shared = model(*sample(n))
    (local / 2 + shared).backward()  # the mean of the ranks' losses
    assert relative_error(torch.cat([each[name][0] for each in ranks]), weights) < 1e-7
    for each in ranks:
        assert each[name][1].tolist() == pytest.approx(gradients(model).tolist(), rel=1e-6)


@pytest.mark.parametrize("name", without_gradients())
def test_each_kind_of_factor_is_shared_out(ranks, name):
    x, z, options, target = without_gradients()[name]
    expected = CFDWeights(tol=1e-8, **options)(x, z, target=target)
    assert relative_error(torch.cat([each[name] for each in ranks]), expected) < 1e-7


def test_a_rank_holds_only_its_rows_of_a_low_rank_factor(ranks):
    assert [each["share"] for each in ranks] == [(1, 51, 21), (1, 50, 21)]


def test_a_target_is_sharded_too(ranks):
    x, z = sample(20, seed=0)
    more, more_z = sample(20, seed=1)
    expected = CFDWeights()(
        torch.cat([x, more]), torch.cat([z, more_z]), target=torch.cat([x[:5], more[:6]]) + 1
    )
    assert relative_error(torch.cat([each["target"] for each in ranks]), expected) < 1e-7


@pytest.mark.parametrize("name", ["matrix_free", "low_rank"])
def test_the_target_of_a_dose_is_sharded_too(ranks, name):
    x, dose, target = dose_and_target()
    expected = CFDWeights(continuous=True, solver=name, tol=1e-9)(x, dose, target=target.requires_grad_())
    expected.square().sum().backward()
    weights, gradient = map(torch.cat, zip(*(each["dose", name] for each in ranks), strict=True))
    assert relative_error(weights, expected) < 1e-7
    assert relative_error(gradient, target.grad) < 1e-6


def test_bad_input_on_one_rank_is_an_error_on_both(ranks):
    assert ranks[0]["NaN"] == ranks[1]["NaN"]
    assert ranks[0]["one value per row"].startswith("Rank 1 failed")


def test_only_the_first_rank_runs_the_solver_and_its_error_reaches_the_other(ranks):
    assert ranks[0]["solver"].startswith("ZeroDivisionError")
    assert "Rank 0 failed with ZeroDivisionError" in ranks[1]["solver"]
