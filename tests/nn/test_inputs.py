import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd import BalanceWarning, CFDLoss, CFDWeights, cfd_weights, kernels

X, Z = sample(40)


def test_a_problem_does_not_depend_on_its_neighbours(solver, device):
    x, z = (each.to(device) for each in sample(40, groups=3, batch=(2, 2)))
    x[0, 1] *= 1000
    z[1, 0] = 7 * (z[1, 0] > 0) - 2
    sizes = torch.tensor([[40, 31], [22, 40]], device=device)
    mask = torch.arange(40, device=device) < sizes[..., None]
    layer = CFDWeights("gaussian", solver=solver, tol=1e-9)
    padded = x.masked_fill(~mask[..., None], torch.nan)
    together = layer.solve(padded.requires_grad_(), z, mask=mask)
    together.weights.square().sum().backward()
    assert together.converged.shape == together.bandwidth.shape == (2, 2)
    assert not together.weights[~mask].any()
    assert not padded.grad[~mask].any()
    for at in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        alone = x[at][mask[at]].requires_grad_()
        weights = layer(alone, z[at][mask[at]])
        assert relative_error(together.weights[at][mask[at]], weights) < 1e-8
        assert (
            relative_error(padded.grad[at][mask[at]], torch.autograd.grad(weights.square().sum(), alone)[0])
            < 1e-7
        )


def test_a_batch_larger_than_one_chunk(two_threads):
    x, z = sample(300, batch=(30,))
    assert relative_error(cfd_weights(x, z, "gaussian")[-1], cfd_weights(x[-1], z[-1], "gaussian")) < 1e-10


def test_leading_dimensions_broadcast():
    z = torch.stack([Z, Z.flip(0)])
    assert relative_error(cfd_weights(X, z)[1], cfd_weights(X, z[1])) < 1e-12


@pytest.mark.parametrize(
    "z", [Z.bool(), Z.float(), Z.to(torch.uint8), 2 * Z - 1, Z[:, None], Z.numpy(), Z.tolist()]
)
def test_forms_of_z(z):
    assert torch.equal(cfd_weights(X, z, estimand="att"), cfd_weights(X, Z, estimand="att"))


def test_strides_do_not_matter_and_inputs_are_not_changed():
    x = X.repeat(1, 2).T.contiguous().T[:, :3]
    z = Z.repeat_interleave(2)[::2]
    assert relative_error(cfd_weights(x, z), cfd_weights(X, Z)) < 1e-12
    assert torch.equal(x, sample(40)[0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_is_solved_in_high_precision(dtype, device):
    x = X.to(device, dtype).requires_grad_()
    with torch.autocast(device, torch.bfloat16):
        weights = cfd_weights(x, Z.to(device))
        loss = CFDLoss()(x, Z.to(device))
    (weights.square().sum() + loss).backward()
    assert weights.dtype == loss.dtype == x.grad.dtype == dtype
    assert torch.equal(weights, cfd_weights(x.double(), Z.to(device)).to(dtype))


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_a_batch_that_lacks_a_group_warns_once(estimand, solver):
    layer = CFDWeights(estimand=estimand, solver=solver)
    x = torch.stack([X, X]).requires_grad_()
    z = torch.stack([Z, torch.ones_like(Z)])
    with pytest.warns(BalanceWarning, match="lacks a group") as caught:
        weights = layer(x, z)
        alone = layer(x[1], z[1])
    assert len(caught) == 1
    (weights.square().sum() + alone.square().sum()).backward()
    assert (weights[1] == 1).all()
    assert (alone == 1).all()
    assert not x.grad[1].any()
    assert relative_error(weights[0], layer(X, Z)) < 1e-9


def test_zero_sampling_weights_drop_rows(solver):
    s = (torch.arange(40) % 5).double()
    weights = cfd_weights(X, Z, "gaussian", sample_weight=s, solver=solver, tol=1e-9)
    assert not weights[s == 0].any()
    assert (
        relative_error(weights[s > 0], cfd_weights(X[s > 0], Z[s > 0], "gaussian", sample_weight=s[s > 0]))
        < 1e-8
    )


def test_groups_of_one_row(solver):
    assert cfd_weights(X[:2], [0, 1], solver=solver).tolist() == pytest.approx([1, 1])
    assert cfd_weights(X, torch.arange(40) == 3, solver=solver)[3] == pytest.approx(1)


@pytest.mark.parametrize("factor", [1e-100, 1e100])
def test_the_units_of_x_and_of_the_kernel_do_not_matter(factor, solver):
    expected = cfd_weights(X, Z)
    assert relative_error(cfd_weights(X * factor, Z, solver=solver, tol=1e-8), expected) < 1e-7
    assert (
        relative_error(cfd_weights(X, Z, factor * kernels.Energy(), solver=solver, tol=1e-8), expected) < 1e-7
    )


@pytest.mark.parametrize(("bandwidth", "word"), [(1e-6, "1e-06, is so small"), (1e9, r"1e\+09, is so large")])
def test_a_flat_kernel_warns(bandwidth, word, solver):
    with pytest.warns(BalanceWarning, match=f"bandwidth, {word}"):
        assert cfd_weights(X, Z, kernels.Gaussian(bandwidth), solver=solver).isfinite().all()


def spoilt(tensor, value):
    tensor = tensor.double().clone()
    tensor[3] = value
    return tensor


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": spoilt(X, torch.nan)}, "x has 3 NaN"),
        ({"x": spoilt(X, torch.inf)}, "x has 3 NaN or infinite"),
        ({"x": X * 1e200}, "overflow"),
        ({"x": X[:, 0]}, r"x must have shape.*\(40,\)"),
        ({"x": X[:0], "z": Z[:0]}, r"no rows.*\(0, 3\)"),
        ({"z": Z[1:]}, r"\(39,\).*\(40, 3\)"),
        ({"z": Z.to("meta")}, "z is on meta, but the other tensors are on cpu"),
        ({"z": spoilt(Z, torch.nan)}, "z has 1 NaN"),
        ({"z": X[:, 0]}, "Continuous treatments"),
        ({"z": torch.arange(40)}, r"too many distinct values \(40\)"),
        ({"z": torch.arange(40) % 3, "estimand": "att"}, "needs focal="),
        ({"sample_weight": spoilt(Z, -1)}, "sample_weight must not be negative, but holds 1"),
        ({"sample_weight": Z}, "zero for all 20 rows of a group"),
        ({"mask": 2 * Z}, "mask must be boolean"),
        ({"target": X[:, :2]}, "widths differ"),
        ({"target": spoilt(X, torch.nan)}, "target has 3 NaN"),
        ({"target": X, "estimand": "att"}, "both name a target"),
        ({"target": X, "target_weight": 0 * Z}, "target_weight is zero on every row"),
        ({"target_weight": Z}, "without target"),
        ({"max_weight": 0.9}, "max_weight must be at least 1"),
        ({"ridge": -1}, "ridge"),
        ({"ridge": torch.tensor(-1.0)}, "ridge must not be negative"),
        ({"ridge": "small"}, "'small'"),
        ({"estimand": "late"}, "'late'"),
        ({"solver": "osqp"}, "'matrix_free'.*'osqp'"),
        ({"backend": "jax"}, "'keops'.*'jax'"),
        ({"tol": 0}, "tol"),
        ({"max_iter": 1.5}, "max_iter"),
        ({"rank": 5}, "only to solver='low_rank'"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        cfd_weights(**{"x": X, "z": Z, **changes})


def test_the_loss_sums_the_pairwise_distances(device):
    x, z = (each.to(device) for each in sample(30, groups=3))
    weights = x[:, 0].abs()
    kernel = kernels.Gaussian(1.5)
    expected = sum(
        torchcfd.squared_cfd(x[z == g], x[z == h], kernel, weights[z == g], weights[z == h])
        for g, h in [(0, 1), (0, 2), (1, 2)]
    )
    assert relative_error(CFDLoss(kernel)(x, z, weights), expected) < 1e-12
    assert CFDLoss()(x, 0 * z) == 0


def test_the_loss_is_batched_masked_and_differentiable():
    x, z = sample(10, groups=3, batch=(2,))
    mask = torch.arange(10) < torch.tensor([[10], [7]])
    loss = CFDLoss("matern")
    actual = loss(x, z, mask=mask)
    assert actual[1] == pytest.approx(loss(x[1, :7], z[1, :7]).item())
    assert CFDLoss("matern", reduction="mean")(x, z, mask=mask) == actual.mean()
    inputs = (x.requires_grad_(), (x[..., 0].detach().abs() + 0.1).requires_grad_())
    assert torch.autograd.gradcheck(lambda x, weights: loss(x, z, weights, mask), inputs)
