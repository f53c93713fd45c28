"""CounterfactualRegression against effects that are known."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.base import clone
from torch import nn

import torchcfd
from torchcfd.models import CounterfactualRegression, companion
from torchcfd.models.objective import Labelled

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


def confounded(rows=300, seed=0):
    random = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 4, generator=random)
    z = (torch.rand(rows, generator=random) < x[:, 0].sigmoid()).long()
    effect = 2 + x[:, 1]
    return x, z, 2 * x[:, 0] + z * effect + 0.3 * torch.randn(rows, generator=random), effect


X, Z, Y, EFFECT = confounded()
NEW, _, _, NEW_EFFECT = confounded(200, 1)


def quick(encoder=None, **options):
    return CounterfactualRegression(encoder, **({"steps": 120, "batch_size": 64, "seed": 0} | options))


def rmse(found, expected):
    return float(np.sqrt(np.mean((np.asarray(found) - np.asarray(expected)) ** 2)))


def restored(model, fresh):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return fresh


@pytest.fixture(scope="module")
def model():
    return quick().fit(X, Z, Y)


def test_effects_and_outcomes(model):
    assert rmse(model.effect(NEW), NEW_EFFECT) < 0.15
    assert rmse(quick(process=False).fit(X, Z, Y).effect(NEW), NEW_EFFECT) < 0.35
    assert rmse(model.predict(NEW, 0), 2 * NEW[:, 0]) < 0.15
    assert torch.equal(model.predict(X, Z), model.predict(X)[torch.arange(len(X)), Z])


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_the_average_effect(model, estimand):
    found = model.average_effect(estimand)
    rows = {"ate": Z >= 0, "att": Z == 1, "atc": Z == 0}[estimand]
    assert abs(found.estimate - EFFECT[rows].mean()) < 0.12
    # The effects' own spread sets a floor, and the noise adds a little.
    assert 1 < found.std_error / (EFFECT[rows].std() / rows.sum() ** 0.5) < 1.6


def test_no_row_predicts_itself():
    """On pure noise, a model that has seen a row would beat the variance."""
    x, noise = torch.randn(2, 100, 60, generator=torch.Generator().manual_seed(0))
    found = quick(process=False, weighted=False).fit(x, Z[:100], noise[:, 0])
    rows = found._state["rows"]
    assert (rows["predictions"][torch.arange(100), rows["group"]] - rows["y"]).square().mean() > 0.9


def test_units_do_not_matter(model):
    scaled = quick().fit(1e3 * X.double() + 5, Z, 1e-4 * Y.double() - 7)
    assert rmse(1e4 * scaled.effect(1e3 * NEW.double() + 5), model.effect(NEW)) < 0.02


def test_a_binary_outcome_gives_probabilities():
    x, z, *_ = confounded(600)
    chances = (2 * x[:, :1] + torch.tensor([0.0, 1.5])).sigmoid()
    y = torch.rand(600, generator=torch.Generator().manual_seed(5)) < chances[torch.arange(600), z]
    found = quick().fit(x, z, y).predict(x)
    assert found.min() >= 0 and found.max() <= 1 and rmse(found, chances) < 0.1


def test_several_groups_and_a_reference():
    arm = np.array(["a", "b", "c"])[np.arange(300) % 3]
    y = X[:, 0].numpy() + 1 * (arm == "b") + 5 * (arm == "c")
    found = quick().fit(X.numpy(), arm, y, reference="b")
    assert found.labels == ("b", "a", "c")
    assert found.effect(NEW.numpy()).mean(0) == pytest.approx([-1, 4], abs=0.05)
    assert found.average_effect("att", focal="c").estimate == pytest.approx([-1, 4], abs=0.05)
    assert rmse(found.predict(X.numpy(), arm), y) < 0.05


def test_a_table_with_categories_and_gaps():
    table = pd.DataFrame({"year": 2e9 + X[:, 0].double(), "site": np.where(X[:, 1] > 0, "p", "q"), "same": 1})
    table["code"] = np.arange(300) % 3
    table["gappy"] = X[:, 2].masked_fill(X[:, 3] > 1, torch.nan)
    effect = 1 + 2 * (table.site == "p") + 3 * table.gappy.isna() + (table.code == 1)
    y = (X[:, 0].numpy() + Z.numpy() * effect).sample(frac=1, random_state=0)  # matched by its index
    found = quick().fit(table, Z.numpy(), y, categorical="code", missing="indicator")
    effects = found.effect(table)
    assert rmse(effects, effect) < 0.1
    assert found.effect(pl.from_pandas(table.iloc[7:8, ::-1])) == pytest.approx(effects[7:8], abs=1e-5)
    assert np.array_equal(restored(found, CounterfactualRegression()).effect(table), effects)
    with pytest.raises(ValueError, match="levels that the fitted rows lack"):
        found.effect(table.assign(site="r"))
    with pytest.raises(TypeError, match="fitted to a table"):
        found.effect(X)


@pytest.mark.parametrize("trains", [True, False])
def test_a_users_encoder_on_images(trains):
    images, new = (each.view(-1, 1, 2, 2) for each in (X, NEW))
    with torch.random.fork_rng():
        torch.manual_seed(0)
        encoder = nn.Sequential(nn.Conv2d(1, 8, 2), nn.BatchNorm2d(8)).requires_grad_(trains)
    before = copy.deepcopy(encoder.state_dict())
    found = quick(encoder, folds=3, steps=200).fit(images, Z, Y)
    assert rmse(found.effect(new), NEW_EFFECT) < 0.5 and abs(found.average_effect().estimate - 2) < 0.3
    assert all(torch.equal(each, before[name]) for name, each in encoder.state_dict().items())
    assert torch.equal(found.network.encoders[0][0].weight, encoder[0].weight) != trains
    assert torch.equal(restored(found, CounterfactualRegression(encoder)).effect(new), found.effect(new))


def test_it_is_stored_and_cloned(model):
    fresh = restored(model, CounterfactualRegression())
    for each in (fresh, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert torch.equal(each.predict(NEW), model.predict(NEW))
    assert b"torchcfd.models." not in pickle.dumps(model)  # it names only stable paths
    assert fresh.average_effect().interval == model.average_effect().interval
    again = clone(model)
    state = torch.get_rng_state()
    assert again.get_params() == model.get_params() and not again.labels
    assert torch.equal(again.fit(X, Z, Y).predict(NEW), model.predict(NEW))
    assert torch.equal(torch.get_rng_state(), state)
    assert clone(quick(nn.Linear(4, 2))).set_params(penalty=3).penalty == 3


def test_a_loop_of_ones_own(tmp_path):
    own = quick(nn.Identity()).prepare(X, 3 + Z, 100 * Y)
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        wrapped = nn.parallel.DistributedDataParallel(own)
        optimizer = torch.optim.Adam(own.parameters(), 0.01)
        for step in range(200):
            rows = slice(step % 3, None, 3)
            optimizer.zero_grad()
            wrapped(X[rows], 3 + Z[rows], 100 * Y[rows]).backward()
            optimizer.step()
    finally:
        torch.distributed.destroy_process_group()
    assert rmse(own.effect(NEW) / 100, NEW_EFFECT) < 0.4
    with pytest.raises(RuntimeError, match="cross-fitted"):
        own.average_effect()


def test_the_penalty_balances_the_embedding():
    found = [quick(weighted=False, process=False, penalty=each).fit(X, Z, Y) for each in (0, 30)]
    assert found[1].history["imbalance"][-1] < found[0].history["imbalance"][-1] / 2


def test_the_process_on_part_of_a_large_sample(monkeypatch):
    monkeypatch.setattr(companion, "_MOST_ROWS", 100)
    state, predictions = companion.fit(Labelled(X, Z, Y, None), 2, None, 0)
    assert len(state["points"]) == 100 and rmse(predictions.diff()[:, 0], EFFECT) < 0.25


def test_the_plot(model):
    errors, balance = model.plot()
    assert list(errors.lines[1].get_ydata()) == model.history["held-out error"]
    assert list(balance.lines[0].get_ydata()) == model.history["imbalance"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.fit(X[:, 0], Z, Y), "must have shape"),
        (lambda m: m.fit(X.view(-1, 2, 2), Z, Y), "need an encoder"),
        (lambda m: m.fit(X / (X > -2), Z, Y), "NaN or infinite"),
        (lambda m: m.fit(X, Z[1:], Y), "one value for each"),
        (lambda m: m.fit(X, Z, Y / Z), "'y'|outcome"),
        (lambda m: m.fit(X, 0 * Z, Y), "only one level"),
        (lambda m: m.fit(X, Y, Y), "ontinuous"),
        (lambda m: m.fit(X, torch.arange(300) < 3, Y), "has 3 rows"),
        (lambda m: m.fit(X, np.where(Z, "left", "right"), Y), "reference="),
        (lambda m: m.fit(X, Z, Y, categorical="a"), "to be a table"),
        (lambda m: m.set_params(stepz=3), "steps"),
        (lambda m: m.set_params(penalty=-1).fit(X, Z, Y), "penalty"),
        (lambda m: m.effect(X[:, :3]), "rows of shape"),
        (lambda m: m.predict(X, Z + 1), "not among the fitted labels"),
        (lambda m: m.predict(X, "one"), "not among the fitted labels"),
        (lambda m: m.loss(X, Z, Y[1:]), "y has shape"),
    ],
)
def test_bad_input_changes_nothing(model, call, message):
    own = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        call(own)
    assert torch.equal(own.effect(NEW), model.effect(NEW))


def test_before_a_fit():
    with pytest.raises(RuntimeError, match="not fitted"):
        torchcfd.models.CounterfactualRegression().effect(X)
