"""The fast path for a plain training step agrees with the general path."""

import collections

import pytest
import torch

from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, ConvergenceWarning, kernels
from torchcfd.nn import settings, weights
from torchcfd.nn.moments import Columns
from torchcfd.nn.plain.entry import balance_plainly
from torchcfd.nn.rows import Rows
from torchcfd.nn.settings import Settings
from torchcfd.operators.backends import native


def results(layer, x, z, target=None, **options):
    x = x.clone().requires_grad_()
    target = None if target is None else target.clone().requires_grad_()
    solution = layer.solve(x, z, target=target, **options)
    inputs = [x, *layer.parameters(), *([] if target is None else [target])]
    losses = (solution.weights * x[..., 0].detach().nan_to_num().exp()).sum(), solution.objective.sum()
    gradients = [torch.autograd.grad(loss, inputs, retain_graph=True) for loss in losses]
    return solution, [
        solution.weights,
        solution.objective,
        *(torch.cat([g.flatten() for g in each]) for each in gradients),
    ]


def by_both_paths(monkeypatch, *arguments, **options):
    """Return the fast path's results, and then the general one's."""
    for name, replacement in ("balance_rows", None), ("balance_plainly", lambda *_: None):
        with monkeypatch.context() as patch:
            patch.setattr(weights, name, replacement)
            yield results(*arguments, **options)


@pytest.mark.parametrize("width", [2, 130])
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
    (plain, actual), (general, expected) = by_both_paths(monkeypatch, layer, x, z)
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
    (_, actual), (_, expected) = by_both_paths(monkeypatch, layer, x, z if groups > 1 else None, **options)
    assert max(map(relative_error, actual, expected)) < 1e-9


@pytest.mark.parametrize("extras", ["mask", "weights", "moments", "squares", "mask weights moments target"])
@pytest.mark.parametrize(
    ("kernel", "groups", "options"),
    [("energy", 3, {}), ("gaussian", 2, {"max_weight": 6}), ("matern", 2, {"estimand": "att"})],
)
def test_with_a_mask_sampling_weights_or_moments(kernel, groups, options, extras, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2, 150, 4, generator=generator, dtype=torch.float64)
    x[..., 2] = x[..., 2] > 0
    x[..., 3] = 5.0
    z = (torch.arange(150) % groups).double().repeat(2, 1)
    given = {}
    if "mask" in extras:
        given["mask"] = torch.rand(2, 150, generator=generator) < 0.8
        x[~given["mask"]] = z[~given["mask"]] = torch.nan
    if "weights" in extras:
        given["sample_weight"] = torch.randint(8, (2, 150), generator=generator)
    if "target" in extras and "estimand" not in options:
        given["target"] = x[0, :60].nan_to_num(0.5).index_fill(1, torch.tensor(3), 5.0)
    moments = 2 if "squares" in extras else int("moments" in extras)
    layer = CFDWeights(kernel, moments=moments, **options)
    (plain, actual), (general, expected) = by_both_paths(monkeypatch, layer, x, z, **given)
    assert plain.converged.all() and general.converged.all()
    assert max(map(relative_error, actual, expected)) < 1e-7


def test_moments_that_cannot_be_met_take_the_general_path():
    x, z = sample(60)
    with pytest.raises(ValueError, match="No weights meet the moments"):
        CFDWeights(moments=1)(x + 20 * z[:, None], z)


def test_a_step_on_wide_rows_evaluates_the_kernel_once(monkeypatch):
    calls = []
    call = native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: calls.append(name) or call(name, *rest))
    x, z = sample(100, 130)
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
            assert (balance_plainly(kernels.Energy(), *arguments, Columns()) is not None) == is_plain


@pytest.mark.parametrize("focal", [None, 0])
def test_a_new_estimand_is_not_taken_for_the_atc(focal, monkeypatch):
    monkeypatch.setattr(settings, "ESTIMANDS", (*settings.ESTIMANDS, "new"))
    with pytest.raises(ValueError, match="no target for estimand='new'"):
        CFDWeights(estimand="new", focal=focal)(*sample(40))


def test_an_unfinished_solve_takes_the_general_path():
    x, z = sample(200)
    with pytest.warns(ConvergenceWarning):
        assert not CFDWeights("gaussian", max_iter=1).solve(x, z).converged


def test_a_second_derivative_is_refused_even_for_a_linear_loss():
    x, z = sample(30)
    (gradient,) = torch.autograd.grad(CFDWeights()(x.requires_grad_(), z)[0], x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        (gradient.square().sum() + x.sum()).backward()
