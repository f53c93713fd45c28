"""Which part of the target no weights can reach."""

import itertools

import numpy as np
import pandas as pd
import pytest

import torchcfd
from tests.checks.cases import heard, table

COVARIATES = ["x", "u", "age", "site"]


def printed(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("part", "words"),
    [
        ("site == 'west'", ["site is west"]),
        ("age > 64", ["age is from 6", "to 80"]),
        ("40 <= age <= 55", ["age is from 40 to 55"]),
        ("site != 'west' and age > 49", ["site is not west", "age > "]),
        ("x + u - (age - 49) / 18 > 0", ["x", "u", "age"]),
    ],
)
def test_the_part_its_share_and_the_remedy_are_named(part, words):
    data = table(800)
    inside = data.eval(part)
    data["t"] |= inside
    fit, message = heard(torchcfd.balance, data, "t", COVARIATES)
    for text in (message, printed(fit)):
        assert "t = False has" in text and "estimand='atc'" in text
        assert all(word in text.split("t = False has", 1)[1] for word in words)
    assert max(gap.share for gap in fit._gaps) == pytest.approx(inside.mean(), abs=0.12)
    assert "No weights" not in heard(torchcfd.balance, data, "t", COVARIATES, estimand="atc")[1]


def test_every_door_warns():
    data = table(200)
    data["t"] |= data.age > 60
    effect, message = heard(torchcfd.estimate, data, "t", "y", COVARIATES)
    assert "age is from" in message and "age is from" in printed(effect)
    columns = data[["x", "age"]]
    assert "'age' is from" in heard(torchcfd.estimate_effect, columns, data.t, data.y, inference=None)[1]


def test_a_target_beyond_the_sample():
    data = table()
    message = heard(torchcfd.balance, data[data.age < 60], covariates=["x", "age"], target=data)[1]
    assert f"age is from 60 to 80, which is {(data.age >= 60).mean():.0%} of the target" in message


@pytest.mark.parametrize("rows", [30, 100, 1000])
def test_overlapping_groups_raise_no_alarm(rows):
    for seed in range(10):
        fit, message = heard(torchcfd.balance, table(rows, seed), "t", COVARIATES, method="ipw")
        assert "No weights" not in message
        assert "no large part" in printed(fit)


@pytest.mark.parametrize("where", ["target", "few in target", "treated", "controls of an ATT"])
def test_values_missing_on_one_side(where):
    data = table()
    options = {"missing": "indicator", "estimand": "att" if "ATT" in where else "ate"}
    gaps = data.assign(u=data.u.mask(data.index % (100 if "few" in where else 4) == 0))
    if "target" in where:
        options["target"] = gaps
    else:
        data = gaps.where(data.t == (where == "treated"), data)
    message = heard(torchcfd.balance, data, "t", ["x", "u"], **options)[1]
    assert "u is missing" in message or "'u' is missing" in message
    assert heard(torchcfd.balance, gaps, "t", ["x", "u"], missing="indicator")[1] == ""


@pytest.mark.parametrize("weights", [[90_000, 110_000] * 3, [0.15, 0.18333] * 3])
def test_census_cells(weights):
    data = table().assign(old=lambda d: d.age > 49)
    data["y"] += 5 * data.old
    cells = pd.DataFrame(
        itertools.product(["north", "south", "west"], [False, True]), columns=["site", "old"]
    )
    options = {"covariates": ["site", "old"], "target": cells, "target_weight": weights}
    fit = torchcfd.balance(data, **options)
    assert "fixed_target=True" in heard(fit.effect, "y", "influence")[1]
    assert "fixed_target=True" in heard(torchcfd.estimate, data, outcome="y", **options)[1]
    effect, message = heard(fit.effect, "y", "influence", fixed_target=True)
    by_cell = data.groupby(["site", "old"]).y
    assert effect.estimate == pytest.approx(np.average(by_cell.mean(), weights=weights), abs=0.01)
    assert effect.std_error == pytest.approx(np.sqrt(by_cell.var().mean() / len(data)), rel=0.15)
    assert message == ""


def test_published_means():
    data = table()
    means = {"x": [0.3], "age": [52.0]}
    assert "method='entropy'" in heard(torchcfd.balance, data, covariates=list(means), target=means)[1]
    fit, message = heard(torchcfd.balance, data, covariates=list(means), target=means, method="entropy")
    assert message == "" and np.average(data.age, weights=fit.weights) == pytest.approx(52)


@pytest.mark.parametrize("inference", ["subsampling", "influence", "bootstrap", "paper"])
def test_imbalance_in_a_wide_table_is_allowed_for_or_named(inference):
    data = table(200)
    t = data.x + np.random.default_rng(0).logistic(size=200) / 2 > 0
    columns = {"x": data.x, "text": np.random.default_rng(1).normal(size=(200, 250)), "t": t}
    fit = heard(torchcfd.balance, columns, "t", ["x", "text"], scale="mahalanobis")[0]
    effect, message = heard(fit.effect, 2 * data.x + t + data.u, inference, draws=20, seed=0)
    assert effect.estimate > 2
    assert "imbalance" in message or effect.interval[0] < 1


@pytest.mark.parametrize("kind", ["complete", "a level"])
def test_separation_is_no_convergence(kind):
    for seed in range(12):
        data = table(300, seed)
        data["t"] = data.x + data.u > 0 if kind == "complete" else data.t | (data.site == "west")
        fit, message = heard(torchcfd.balance, data, "t", ["x", "u", "site"], method="ipw")
        assert not fit.solution.converged and "no finite estimate" in message
