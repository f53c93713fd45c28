"""Sampling weights, large offsets, and the doubts that a fit raises."""

import io

import numpy as np
import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchcfd
from torchcfd.models import CounterfactualRegression

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(200, 2))
Z = (X[:, 0] + 2 * RANDOM.logistic(size=200) > 0) * 1
Y = X[:, 0] + Z + RANDOM.normal(size=200) / 3


def quick(*encoder, **options):
    return CounterfactualRegression(
        *encoder, **{"steps": 5, "folds": 2, "process": False, "seed": 0} | options
    )


@pytest.mark.parametrize("options", [{}, {"process": True, "weighted": False}])
def test_sampling_weights_give_the_effect_in_the_population(options):
    """The effect is 4 for a hidden half of the sample and 0 for the rest, who stand for three rows each."""
    is_helped = np.arange(200) % 2
    y = Y - Z + 4 * Z * is_helped
    weights = np.where(is_helped, 1, 3)
    expected = np.average(4 * is_helped[Z == 1], weights=weights[Z == 1])
    model = quick(steps=60, **options).fit(X, Z, y, sample_weight=weights)
    assert model.effect(X).mean() == pytest.approx(expected, abs=0.35)
    assert model.average_effect().estimate == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("form", [lambda x: x, lambda x: {"a": x[:, 0], "b": x[:, 1]}])
def test_rows_of_zero_weight_have_no_say(form):
    weights = 5.0 * (np.arange(200) < 150)
    model = quick().fit(form(X), Z, np.where(weights > 0, Y, np.nan), sample_weight=weights)
    expected = quick().fit(form(X[:150]), Z[:150], Y[:150])
    np.testing.assert_array_equal(model.predict(form(X)), expected.predict(form(X)))


def test_the_loss_counts_a_weight_of_two_as_two_rows():
    model = quick(weighted=False).prepare(X, Z, Y)
    rows = np.r_[:200, :50]
    twice = quick(weighted=False, penalty=0).prepare(X, Z, Y)
    weighted = twice(X, Z, Y, np.bincount(rows))
    assert weighted.item() == pytest.approx(twice(X[rows], Z[rows], Y[rows]).item(), rel=1e-5)
    with pytest.raises(ValueError, match="sample_weight must not be negative"):
        model.loss(X, Z, Y, -np.ones(200))


@pytest.mark.parametrize(
    "weights, message", [(-np.ones(200), "negative"), (Z, "zero in every row"), ([1], "shape")]
)
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        quick().fit(X, Z, Y, sample_weight=weights)


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_large_offsets_change_nothing(dtype):
    x, y = (np.round(20 * values).astype(dtype) for values in (X, Y))
    near = quick().fit(x, Z, y)
    far = quick().fit(x + [1_700_000_000, 0], Z, y + 1_700_000_000)
    np.testing.assert_allclose(far.effect(x + [1_700_000_000, 0]), near.effect(x), atol=1e-3)
    assert far.average_effect().interval == pytest.approx(near.average_effect().interval, abs=1e-3)
    rows = torch.tensor(x + [1_700_000_000, 0]), torch.tensor(Z), torch.tensor(y + 1_700_000_000)
    assert far.loss(*rows).item() == pytest.approx(near.loss(x, Z, y).item(), abs=1e-4)


def test_a_dose_with_a_heap_and_a_large_offset():
    dose = np.maximum(X[:, 1] + RANDOM.normal(size=200), 0)
    near, far = (
        quick(continuous=True).fit(X, dose + offset, Y).predict(X, dose + offset) for offset in (0, 1.7e9)
    )
    np.testing.assert_allclose(far, near, atol=1e-3)


@pytest.mark.parametrize(
    "x, y, encoder, message",
    [
        (X + [1.7e9, 0], Y, [torch.nn.Flatten()], r"x\[:, 0\] varies so little"),
        (X, np.arange(200) < 2, [], "so few events"),
        (np.c_[X, Z], Y, [], r"no rows where x\[:, 2\]"),
        (RANDOM.normal(size=(200, 200)), Y, [], "200 columns, for only 200 rows"),
    ],
    ids=["rounding", "events", "the treatment among the columns", "wide"],
)
def test_a_doubt_is_raised_and_kept(x, y, encoder, message):
    with pytest.warns(torchcfd.BalanceWarning, match=message) as caught:
        model = quick(*encoder).fit(x, Z, y)
    assert set(model.doubts) == {str(each.message) for each in caught}


def test_the_state_holds_no_float64_for_map_location_to_trip_on():
    model = quick(process=True).fit(X, Z, Y)
    tensors = [each for each in tree_leaves(model.state_dict()) if isinstance(each, torch.Tensor)]
    assert torch.float64 not in {each.dtype for each in tensors}
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    file.seek(0)
    opened = quick()
    opened.load_state_dict(torch.load(file, weights_only=True))
    assert opened.average_effect().interval == model.average_effect().interval
