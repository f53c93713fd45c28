"""`estimate` with its default outcome model, on tables whose true effects are known."""

import pickle

import numpy as np
import pytest
import torch
from scipy.special import expit

import torchcfd
from tests.cases import rules
from torchcfd import estimate
from torchcfd.models import CounterfactualRegression
from torchcfd.outcomes.model import Unlearned
from torchcfd.study import refining

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


def covers(effect, truth):
    return bool(np.all((effect.interval[0] < truth) & (truth < effect.interval[1])))


def with_effects(rows, seed=0):
    """The effect is two inside the first rule, and zero outside it."""
    data = rules.table(rows, seed)
    x = data["x"]
    data["effects"] = 2.0 * ((x[:, 0] > 0.5) & (x[:, 1] < 0.5) & (x[:, 9] > 0.5))
    data["y"] = data["y"] + data["z"] * data["effects"]
    return data


@pytest.fixture(scope="module")
def by_rules():
    data = with_effects(1990)
    return estimate(data, "z", "y", "x"), estimate(data, "z", "y", "x", outcome_model="process")


def test_rules_that_mislead_the_process_are_learned(by_rules):
    effect, of_process = by_rules
    assert covers(effect, 0.25) and abs(effect.estimate - 0.25) < 0.2 < of_process.interval[0] - 0.25
    assert next(iter(effect.model_shares)) == "rules" and sum(effect.model_shares.values()) == pytest.approx(
        1
    )
    assert "by their shares in the predictions: rules" in " ".join(str(effect).split())
    assert of_process.model_shares == {"Gaussian process": 1} and "Outcome models" not in str(of_process)


def test_individual_effects_gain_from_them_and_survive_a_pickle(by_rules):
    new = with_effects(500, seed=1)
    found, of_process = (effect.individual(new) for effect in by_rules)
    assert np.std(found.estimate - new["effects"]) < 0.7 * np.std(of_process.estimate - new["effects"])
    assert np.mean((found.interval[0] < new["effects"]) & (new["effects"] < found.interval[1])) > 0.85
    stream = pickle.dumps(by_rules[0])
    assert b"sklearn" not in stream and b"scipy" not in stream
    np.testing.assert_array_equal(pickle.loads(stream).individual(new).interval, found.interval)


def test_the_weights_balance_the_rules_that_were_learned(by_rules):
    data = with_effects(1990)
    signed = np.where(data["z"], 1 / data["z"].sum(), -1 / (1 - data["z"]).sum()) * data["score"]
    ours, of_process = (abs(signed @ effect.fit.weights) for effect in by_rules)
    assert ours < of_process / 4


def test_a_small_table_with_even_noise_gets_the_process():
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 3))
    data = {"x": x, "z": x[:, 0] + random.logistic(size=200) > 0, "y": x[:, 0] + random.normal(size=200)}
    default, process = (estimate(data, "z", "y", "x", outcome_model=name) for name in ("auto", "process"))
    np.testing.assert_allclose(default.interval, process.interval, rtol=1e-7)


def test_a_large_table_takes_the_linear_path_and_says_so(monkeypatch):
    monkeypatch.setattr(refining, "_MOST_EXACT_POINTS", 1000)
    data = with_effects(1990)
    effect = estimate(data, "z", "y", "x")
    assert effect.fit.solution.solver == "low_rank" and "linear in the rows" in " ".join(str(effect).split())
    assert covers(effect, 0.25) and abs(effect.estimate - 0.25) < 0.2


def test_the_allowance_holds_a_bias_that_falls_as_the_root_of_the_rows():
    bias = torch.tensor([[0.3], [-0.1]], dtype=torch.float64)
    moves = bias * (2**0.5 - 1)
    covariance = Unlearned(moves, torch.zeros(2, 2, 1)).covariance()[..., 0]
    torch.testing.assert_close(1.96**2 * covariance, bias @ bias.T)
    assert Unlearned(moves, torch.eye(2)[..., None]).covariance().abs().max() == 0


def test_a_dose_gains_from_the_learners():
    data = rules.table(1990)
    data["dose"] = data["score"] + np.random.default_rng(1).normal(size=1990)
    data["y"] = data["y"] + np.sin(data["dose"])
    options = {"continuous": True, "at": [-1.5, 1.5], "reference": 0}
    curve, of_process = (
        estimate(data, "dose", "y", "x", outcome_model=m, **options) for m in ("auto", "process")
    )
    truth = np.sin(curve.doses)
    assert covers(curve, truth) and "rules" in str(curve)
    assert np.abs(curve.estimate - truth).max() < np.abs(of_process.estimate - truth).max() / 3


def test_the_deep_models_companion_gains_and_its_state_loads_safely(tmp_path):
    data = rules.table(1500)
    new = rules.table(300, seed=1)
    model = CounterfactualRegression(steps=5, folds=2, seed=0).fit(data["x"], data["z"], data["y"])
    predictions = np.asarray(model.predict(new["x"]))
    assert np.std(predictions[:, 0] - 3 * new["score"]) < 0.3 * np.std(3 * new["score"])
    torch.save(model.state_dict(), tmp_path / "state.pt")
    fresh = CounterfactualRegression()
    fresh.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    np.testing.assert_array_equal(fresh.predict(new["x"]), predictions)


def _with_every_structure():
    data = with_effects(3000)
    random = np.random.default_rng(1)
    data["lost"] = np.where(random.random(3000) < expit(data["score"] - 2), np.nan, data["y"])
    data["took"] = data["z"] * (random.random(3000) < 0.8)
    data["late"] = data["y"] - data["z"] * data["effects"] + data["took"]
    data["arm"] = data["z"] * random.integers(1, 3, 3000)
    data["event"] = random.random(3000) < expit(2 * data["score"])
    return data | {
        "half": data["x"][:, 11] > 0.5,
        "w": random.uniform(0.5, 2, 3000),
        "pair": np.arange(3000) // 2,
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"outcome": "lost", "missing_outcome": "weight", "cluster": "pair"}, 0.25),
        ({"treatment": "took", "instrument": "z", "outcome": "late"}, 1),
        ({"treatment": "arm", "sample_weight": "w"}, 0.25),
        ({"by": "half", "target": rules.table(900, seed=2) | {"half": np.arange(900) % 2 > 0}}, 0.25),
        ({"outcome": "event", "measure": "ratio", "estimand": "att"}, 1),
        ({"moments": 1, "max_weight": 5, "solver": "low_rank"}, 0.25),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_the_learners_serve_every_option(options, truth):
    data = _with_every_structure()
    effect = estimate(data, covariates="x", **{"treatment": "z", "outcome": "y", "level": 0.99} | options)
    assert covers(effect, truth) and np.abs(effect.estimate - truth).max() < 0.35
    assert effect.model_shares.get("Gaussian process", 0) < 0.5
    assert np.isfinite(effect.individual().estimate).all()
    assert np.isfinite(torchcfd.pool([effect] * 2).std_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_confounding_through_hidden_directions(seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(6000, 30))
    first, second = (x @ np.linalg.qr(random.normal(size=(30, 2)))[0]).T
    z = random.logistic(size=6000) < 0.7 * first * second
    effect = estimate(
        {"x": x, "z": z, "y": first * second + random.normal(size=6000)}, "z", "y", "x", level=0.99
    )
    assert next(iter(effect.model_shares)) == "network" and covers(effect, 0) and abs(effect.estimate) < 0.12
