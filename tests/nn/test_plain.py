"""The fast path for a plain training step agrees with the general path, which a mask forces."""

import collections

import pytest
import torch

from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, ConvergenceWarning, kernels
from torchcfd.nn import settings, weights
from torchcfd.nn.plain import balance_plainly
from torchcfd.nn.rows import Rows
from torchcfd.nn.settings import Settings
from torchcfd.operators.backends import native


def results(layer, x, z, mask, target=None, **options):
    x = x.clone().requires_grad_()
    target = None if target is None else target.clone().requires_grad_()
    solution = layer.solve(x, z, mask=mask, target=target, **options)
    inputs = [x, *layer.parameters(), *([] if target is None else [target])]
    losses = (solution.weights * x[..., 0].detach().exp()).sum(), solution.objective.sum()
    gradients = [torch.autograd.grad(loss, inputs, retain_graph=True) for loss in losses]
    return solution, [
        solution.weights,
        solution.objective,
        *(torch.cat([g.flatten() for g in each]) for each in gradients),
    ]


@pytest.mark.parametrize("width", [2, 40])
@pytest.mark.parametrize(
    ("kernel", "groups", "options"),
    [
        *((kernel, 2, {}) for kernel in KERNELS),
        ("energy", 4, {"max_weight": 3}),
        ("energy", 3, {"three_way": False, "ridge": 0.3}),
        ("gaussian", 2, {"estimand": "att", "max_weight": 6}),
        ("energy", 2, {"estimand": "atc"}),
        (kernels.Gaussian(learnable=True), 2, {}),
        (kernels.Sum("energy", "matern", learnable=True), 2, {}),
    ],
)
def test_values_and_gradients(kernel, groups, options, width, monkeypatch):
    x, z = sample(70, width, groups, batch=(3,))
    x[:, 1] = x[:, 0]
    z = 5 * z - 3
    layer = CFDWeights(kernel, **options).double()
    general, expected = results(layer, x, z, torch.ones(70, dtype=torch.bool))
    monkeypatch.setattr(weights, "balance_rows", None)
    plain, actual = results(layer, x, z, None)
    assert max(map(relative_error, actual, expected)) < 1e-9
    assert plain.residual.max() < 1e-9 and plain.converged.all()
    assert (plain.solver, plain.backend) == (general.solver, general.backend)
    assert torch.equal(plain.iterations, general.iterations)
    assert plain.bandwidth is general.bandwidth or torch.allclose(plain.bandwidth, general.bandwidth)


@pytest.mark.parametrize(
    "kernel", ["energy", kernels.Gaussian(learnable=True), kernels.Sum("energy", "matern")]
)
@pytest.mark.parametrize("groups, weight", [(1, None), (3, torch.arange(30) % 4)])
def test_with_a_target(kernel, groups, weight, monkeypatch):
    x, z = sample(70, 12, 3, batch=(2,))
    options = {"target": sample(30, 12)[0] + 0.3, "target_weight": weight}
    layer = CFDWeights(kernel, max_weight=5).double()
    _, expected = results(layer, x, z % groups, torch.ones(70, dtype=torch.bool), **options)
    monkeypatch.setattr(weights, "balance_rows", None)
    _, actual = results(layer, x, z if groups > 1 else None, None, **options)
    assert max(map(relative_error, actual, expected)) < 1e-9


def test_a_step_evaluates_the_kernel_once(monkeypatch):
    calls = []
    call = native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: calls.append(name) or call(name, *rest))
    x, z = sample(100, 16)
    CFDWeights()(x.requires_grad_(), z).square().sum().backward()
    assert calls == ["matrix", "pivot", "newton"]


def with_new_field(record, default, value):
    """The record as it would be if its class gained a field."""
    fields = [*record._fields, "new"]
    defaults = [*record._field_defaults.values(), default]
    members = {"cap": Settings.cap} if isinstance(record, Settings) else {}
    return type("Extended", (collections.namedtuple("Fields", fields, defaults=defaults),), members)(
        *record, value
    )


@pytest.mark.parametrize(
    ("default", "other"), [(None, 0), (False, True), (0.0, 0.5), (None, torch.ones(1, 40))]
)
def test_a_new_setting_or_field_of_the_rows_takes_the_general_path(default, other):
    rows = Rows(*sample(40, batch=(1,)), None, None)
    for value, is_plain in ((default, True), (other, False)):
        for arguments in (
            (with_new_field(Settings(), default, value), rows),
            (Settings(), with_new_field(rows, default, value)),
        ):
            assert (balance_plainly(kernels.Energy(), *arguments) is not None) == is_plain


@pytest.mark.parametrize("focal", [None, 0])
@pytest.mark.parametrize("mask", [None, torch.ones(40, dtype=torch.bool)], ids=["plain", "general"])
def test_a_new_estimand_is_not_taken_for_the_atc(mask, focal, monkeypatch):
    monkeypatch.setattr(settings, "ESTIMANDS", (*settings.ESTIMANDS, "new"))
    with pytest.raises(ValueError, match="no target for estimand='new'"):
        CFDWeights(estimand="new", focal=focal)(*sample(40), mask=mask)


def test_an_unfinished_solve_takes_the_general_path():
    x, z = sample(200)
    with pytest.warns(ConvergenceWarning):
        assert not CFDWeights("gaussian", max_iter=1).solve(x, z).converged


def test_a_second_derivative_is_refused_even_for_a_linear_loss():
    x, z = sample(30)
    (gradient,) = torch.autograd.grad(CFDWeights()(x.requires_grad_(), z)[0], x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        (gradient.square().sum() + x.sum()).backward()
