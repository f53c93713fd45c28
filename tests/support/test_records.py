"""A result is stored as plain arrays and names."""

import copy
import dataclasses
import io
import multiprocessing.reduction
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import Ridge

import torchcfd
from tests.lifetimes.cases import curves, patients, with_causes
from tests.panels.cases import counties, study
from tests.regimes.cases import over_time
from tests.regimes.cases import patients as courses
from tests.release.grid import COVARIATES, table
from tests.two_sample.cases import customers
from torchcfd.support import records

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


class Tied(torch.nn.Module):
    """A user's encoder, with one parameter under two names, a bfloat16 buffer and a reference to itself."""

    def __init__(self):
        super().__init__()
        self.first = self.second = torch.nn.Parameter(torch.eye(4, dtype=torch.float64))
        self.register_buffer("shift", torch.full((4,), 1.5, dtype=torch.bfloat16))
        self.family = {"self": self}

    def forward(self, x):
        return x @ self.first + self.shift


@pytest.fixture(scope="module")
def results():
    data = table(80) | {"took": pd.array(table(80)["took"])}
    effect = torchcfd.estimate(data, "took", "y", COVARIATES, by="sex", outcome_model=[Ridge(), "auto"])
    curve = torchcfd.estimate(data, "hours", "y", COVARIATES, continuous=True, outcome_model=Ridge())
    tuned = torchcfd.balance(data, "took", COVARIATES, tune_on="y", tune_kernels="matern", seed=0)
    drawn = torchcfd.balance(data, "took", COVARIATES, method="ipw").effect("y", draws=20, sizes=40, seed=0)
    bounds = drawn.sensitivity(benchmarks="age")
    assert bounds.benchmarks  # they are kept once they have been computed
    return {
        "estimate": effect,
        "individual": effect.individual(),
        "curve": curve,
        "pooled": torchcfd.pool([curve, curve]),
        "dose fit": curve.fit,
        "tuned fit": tuned,
        "encoded fit": torchcfd.balance(
            data, "took", COVARIATES, kernel=torchcfd.kernels.Encoded("energy", Tied())
        ),
        "tuning": tuned.tuning,
        "solution": tuned.solution,
        "table": tuned.balance_table(),
        "effect": drawn,
        "sensitivity": bounds,
        "simulation": torchcfd.simulate(20, seed=0),
        "two samples": torchcfd.two_sample_test(customers(30, 0), customers(30, 1, missing=0.6)),
        "survival": curves(with_causes(patients(80)), ["age"], at=[0.5]),
        "panel": study(counties(24, starts=(2002, np.inf)).query("year < 2003"), "size"),
        "regimes": over_time(courses(60)),
        "quantiles": torchcfd.estimate(data, "took", "y", COVARIATES, quantiles=[0.5]),
        "validation": effect.validate("age"),
        "policy": effect.policy(depth=1),
    }


def named_in(stream):
    names = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Listing(io.BytesIO(stream)).load()
    return names


def test_every_public_result_is_among_these(results):
    public = (getattr(torchcfd, name) for name in torchcfd.__all__)
    kinds = {kind for kind in public if isinstance(kind, type) and dataclasses.is_dataclass(kind)}
    assert kinds == set(map(type, results.values()))


def test_a_pickle_names_no_tensor_and_no_class_of_ours_but_public_ones(results):
    for name, result in results.items():
        for module, attribute in named_in(pickle.dumps(result)):
            if module.partition(".")[0] == "torch":  # the layers of a kernel
                assert module.startswith("torch.nn.modules."), (name, module, attribute)
            if module.startswith("torchcfd"):
                assert module in ("torchcfd", "torchcfd.kernels"), (name, module, attribute)
                assert attribute in {*torchcfd.__all__, *torchcfd.kernels.__all__}


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_result_opens_as_it_was(results, protocol):
    for name, result in results.items():
        opened = pickle.loads(pickle.dumps(result, protocol))
        assert type(opened) is type(result) and repr(opened) == repr(result), name


def test_an_opened_estimate_computes_what_it_did(results):
    effect = results["estimate"]
    opened = pickle.loads(pickle.dumps(effect))
    np.testing.assert_array_equal(opened.individual().interval, results["individual"].interval)
    np.testing.assert_array_equal(opened.influence, effect.influence)
    assert opened.sensitivity(benchmarks=[]).bounds == effect.sensitivity(benchmarks=[]).bounds
    assert opened.heterogeneity.p_value == effect.heterogeneity.p_value
    assert torch.equal(opened.tensor, effect.tensor)


def test_a_users_module_keeps_its_ties_and_its_types(results):
    fit = pickle.loads(pickle.dumps(results["encoded fit"]))
    (encoder,) = (module for module in fit._weighting.layer.modules() if isinstance(module, Tied))
    assert encoder.first is encoder.second and isinstance(encoder.first, torch.nn.Parameter)
    assert encoder.first.requires_grad and encoder.shift.dtype == torch.bfloat16
    assert encoder.family["self"] is encoder
    assert fit.effect("y", None, by="sex").estimate == pytest.approx(
        results["encoded fit"].effect("y", None, by="sex").estimate
    )


def test_a_result_goes_to_another_process_as_plain_bytes(results):
    """PyTorch would put each tensor in shared memory, and hold a file open for it."""
    sent = bytes(multiprocessing.reduction.ForkingPickler.dumps(results["estimate"]))
    assert not [module for module, _ in named_in(sent) if module.startswith("torch.")]


def test_a_later_format_is_refused(results, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(records, "FORMAT", records.FORMAT + 1)
        stream = pickle.dumps(results["effect"])
    with pytest.raises(ValueError, match=f"format {records.FORMAT + 1} by a later torchcfd"):
        pickle.loads(stream)


def test_a_copy_keeps_its_gradient_and_a_pickle_its_value():
    data = torchcfd.simulate(60, seed=0)
    y = data.y.requires_grad_()
    effect = torchcfd.estimate_effect(data.x, data.z, y, inference=None)
    assert copy.copy(effect).tensor.grad_fn is effect.tensor.grad_fn is not None
    assert pickle.loads(pickle.dumps(effect)).tensor.item() == effect.estimate


def test_a_deep_copy_shares_nothing(results):
    twin = copy.deepcopy(results["estimate"])
    assert repr(twin) == repr(results["estimate"])
    assert not np.shares_memory(twin.estimate, results["estimate"].estimate)
