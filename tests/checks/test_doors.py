"""One input means one thing at every door."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch

import torchcfd
from tests.checks.cases import heard, table
from torchcfd import kernels

DATA = table(80)
X = DATA[["x", "u"]]
ONES = pd.Series(np.linspace(1, 2, 80))
DOORS = {
    "layer": lambda x, z, y, s, target: torchcfd.cfd_weights(x, z, sample_weight=s, target=target),
    "loss": lambda x, z, y, s, target: torchcfd.CFDLoss()(x, z, s),
    "distance": lambda x, z, y, s, target: torchcfd.squared_cfd(x, target, x_weights=s),
    "weighted_effect": lambda x, z, y, s, target: torchcfd.weighted_effect(y, z, s),
    "tune": lambda x, z, y, s, target: torchcfd.tune(x, z, y, sample_weight=s, steps=2, seed=0).scales,
    "estimate_effect": lambda x, z, y, s, target: (
        torchcfd.estimate_effect(x, z, y, sample_weight=s, target=target, inference=None).estimate
    ),
    "balance": lambda x, z, y, s, target: (
        torchcfd.balance({"x": x, "z": z}, "z", "x", sample_weight=s, target={"x": target})
        .effect(y, None)
        .estimate
    ),
}
ARGUMENTS = {"x": X, "z": DATA.t, "y": DATA.y, "s": ONES, "target": X + [0.2, -0.2]}


@pytest.mark.parametrize("door", DOORS)
def test_pandas_objects_are_paired_by_index_and_name(door):
    expected = DOORS[door](**{name: each.to_numpy() for name, each in ARGUMENTS.items()})
    first = "y" if door == "weighted_effect" else "x"
    shuffled = {
        name: each.sample(frac=1, random_state=len(name) + ord(name[0])) for name, each in ARGUMENTS.items()
    }
    shuffled |= {first: ARGUMENTS[first], "target": shuffled["target"][["u", "x"]]}
    np.testing.assert_allclose(DOORS[door](**shuffled), expected, rtol=1e-6, atol=1e-8)
    with pytest.raises(ValueError, match="another index"):
        DOORS[door](**ARGUMENTS | {"s": ONES.set_axis(range(100, 180))})


@pytest.mark.parametrize("door", DOORS)
def test_columns_of_one_value_a_row(door):
    plain = {name: each.to_numpy() for name, each in ARGUMENTS.items()}
    columns = {name: each.reshape(80, -1) for name, each in plain.items()}
    np.testing.assert_allclose(DOORS[door](**columns), DOORS[door](**plain))


@pytest.mark.parametrize("door", sorted(set(DOORS) - {"weighted_effect"}))
def test_mixed_frames_work_and_sparse_or_masked_input_is_refused(door):
    mixed = X.assign(u=X.u > 0)
    found, expected = (DOORS[door](**ARGUMENTS | {"x": x, "target": x}) for x in (mixed, mixed.astype(float)))
    np.testing.assert_allclose(found, expected)
    for sparse in (
        scipy.sparse.csr_matrix(X),
        scipy.sparse.coo_array(X),
        torch.tensor(X.to_numpy()).to_sparse(),
    ):
        with pytest.raises(TypeError, match="sparse.*dense"):
            DOORS[door](**ARGUMENTS | {"x": sparse})
    with pytest.raises(ValueError, match="NaN"):
        DOORS[door](**ARGUMENTS | {"x": np.ma.masked_greater(X.to_numpy(), 1)})


@pytest.mark.parametrize("door", ["layer", "distance", "estimate_effect", "balance"])
def test_columns_with_other_names_are_refused(door):
    with pytest.raises(ValueError, match="has the columns 'x', 'v'"):
        DOORS[door](**ARGUMENTS | {"target": X.rename(columns={"u": "v"})})


DAYS = ["2020-01-01", "2021-06-30"]


@pytest.mark.parametrize(
    "labels",
    [
        pd.to_datetime(DAYS),
        pd.to_datetime(DAYS).tz_localize("Asia/Tokyo"),
        pd.PeriodIndex(DAYS, freq="M"),
        pd.Categorical(pd.to_datetime(DAYS)),
        np.array(DAYS, "M8[D]"),
        np.array([datetime.date.fromisoformat(day) for day in DAYS]),
        np.array([2**53, 2**53 + 1]),
        np.array([2**64 - 2, 2**64 - 1], np.uint64),
        pd.array([2**60, 2**60 + 1], "Int64"),
        pl.Series([2**60, 2**60 + 1]),
        pl.Series(DAYS).str.to_date(),
    ],
)
def test_dates_and_huge_integers_stay_labels(labels):
    data = {"x": DATA.x.to_numpy(), "y": DATA.y.to_numpy(), "t": labels[DATA.t.to_numpy(int)]}
    effect = torchcfd.balance(data, "t", "x", estimand="att", focal=labels[0]).effect("y", None)
    expected = torchcfd.balance(DATA, "t", "x", estimand="atc").effect("y", None)
    assert effect.estimate == pytest.approx(-expected.estimate)
    assert effect.contrasts == (" vs ".join(str(labels[j]).removesuffix(" 00:00:00") for j in (0, 1)),)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("offer", [(0, 1), (2, 1), ("no", "yes"), ("none", "letter")])
@pytest.mark.parametrize("took", [(0, 1), (1, 0), (2, 1), ("no", "yes")])
def test_the_late_has_its_sign_or_focal_is_refused(estimand, offer, took):
    taken = DATA.t & (DATA.u > -1)
    data = {"x": DATA.x, "y": 2 * taken + DATA.x / 4}
    data |= {"offer": np.array(offer)[1 * DATA.t], "took": np.array(took)[1 * taken]}
    try:
        fit = torchcfd.balance(data, "took", "x", "offer", estimand=estimand, focal=took[estimand != "atc"])
    except ValueError as error:
        assert "focal" in str(error) and estimand != "ate"
    else:
        assert fit.effect("y", None).estimate == pytest.approx(2, abs=0.1)


def test_one_column_in_two_roles():
    data = DATA.assign(s=ONES, copy=DATA.u, arm=1 + DATA.t)
    fit = torchcfd.balance(data, "t", ["x", "u"], sample_weight="s")
    for outcome, expected in ("t", "also the treatment"), ("s", "also the sample_weight"), ("copy", "as 'u'"):
        assert expected in heard(fit.effect, outcome, None)[1]
    with pytest.raises(ValueError, match="both the treatment and sample_weight"):
        torchcfd.balance(data, "arm", "x", sample_weight="arm")
    data["t"] = pd.Categorical(np.where(data.t, "Yes", "No"), ["Yes", "No"], ordered=True)
    assert "flip the effect's sign" in heard(torchcfd.balance, data, "t", "x")[1]


@pytest.mark.parametrize(("bandwidth", "word"), [(1e-3, "small"), (1e5, "large")])
def test_the_loss_tells_of_a_flat_kernel_once(bandwidth, word):
    x = torch.randn(64, 8, generator=torch.Generator().manual_seed(0))
    z = torch.arange(64) % 2
    loss = torchcfd.CFDLoss(kernels.Gaussian(bandwidth))
    assert f"{bandwidth:.3g}, is so {word}" in heard(loss, x, z)[1]
    assert heard(loss, x, z)[1] == ""
    assert (
        word
        in heard(
            torchcfd.squared_cfd,
            x[:30],
            x[30:],
            kernels.Laplacian(bandwidth / 100 if word == "small" else 1e9),
        )[1]
    )
    assert heard(torchcfd.CFDLoss(kernels.Gaussian(3.0)), x, z)[1] == ""
    assert heard(torchcfd.CFDLoss(kernels.Gaussian(bandwidth)), 0 * x, z)[1] == ""


def test_the_flatness_check_reads_the_device_no_more_often():
    def reads(kernel):
        with torch.profiler.profile() as profile:
            torchcfd.CFDLoss(kernel)(torch.tensor(X.to_numpy()), torch.arange(80) % 2)
        names = ("torchcfd::report_findings", "aten::item", "aten::nonzero")
        return sum(event.name in names for event in profile.events())

    assert 0 < reads(kernels.Gaussian(1.0)) <= reads("energy")


@pytest.mark.parametrize("shapes", [((9, 3), (9, 3)), ((9, 3), (5, 3)), ((4, 4), (4, 4)), ((9, 1), (5, 1))])
def test_the_loss_called_on_two_samples_names_the_function(shapes):
    with pytest.raises(ValueError, match=r"squared_cfd\(source, target\)"):
        torchcfd.CFDLoss()(*(torch.full(shape, 0.5) for shape in shapes))


@pytest.mark.parametrize(
    "transform", [torch.func.grad, torch.func.vmap, torch.func.jacrev, torch.func.jacfwd]
)
def test_torch_func_is_told_what_to_call(transform):
    with pytest.raises(RuntimeError, match="torch.autograd.grad"):
        transform(lambda x: torchcfd.cfd_weights(x, torch.arange(6) % 2).square().sum())(torch.ones(2, 6, 3))


@pytest.mark.parametrize("mistake", ["NaN", "a dose", "a short z", "negative weights", "one column"])
def test_one_mistake_gets_one_message_at_every_door(mistake):
    x = torch.arange(80.0).view(40, 2).sin()
    z = torch.arange(40) % 2
    given = {"x": x, "z": z, "sample_weight": None} | {
        "NaN": {"x": x.where(x < 0.99, torch.nan)},
        "a dose": {"z": z / 2},
        "a short z": {"z": z[1:]},
        "negative weights": {"sample_weight": z - 0.1},
        "one column": {"x": x[:, 0]},
    }[mistake]
    messages = set()
    for door, more in (
        (torchcfd.cfd_weights, {}),
        (torchcfd.estimate_effect, {"y": z}),
        (torchcfd.tune, {"y": z}),
    ):
        with pytest.raises(ValueError) as caught:
            door(**given, **more)
        messages.add(str(caught.value))
    assert len(messages) == 1
