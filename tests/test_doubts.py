"""Every kind of doubt, through every public call that can meet it."""

import functools
import re
import warnings
from typing import NamedTuple

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import torchcfd
from tests.cases import rules
from torchcfd.models import CounterfactualRegression
from torchcfd.outcomes.process import learning

ROWS = 160


def clean():
    """A trial with no fault. The instrument and the dose are there for the calls that use them."""
    random = np.random.default_rng(0)
    x = random.uniform(20, 60, size=(ROWS, 2))
    z = np.arange(ROWS) % 2
    dose = random.uniform(0, 4, ROWS)
    return {"x": x, "z": z, "dose": dose, "y": x[:, 0] / 20 + z + random.normal(size=ROWS)}


def with_code(values, code):
    values = values.copy()
    values[[3, 50, 77, 100, 131]] = code
    return values


def without_overlap():
    data = clean()
    data["x"][:, 0] = np.where(data["z"] == 1, 10 + data["x"][:, 0] / 2, data["x"][:, 0])
    return data


def with_a_far_group():
    data = clean()
    data["x"][:, 0] += 200 * data["z"]
    return data


def with_one_wild_outcome():
    data = clean()
    data["y"][np.abs(data["dose"] - 2).argmin()] = 3e4
    return data


def decided_by_rules():
    """The check for a missed pattern needs 2,000 rows."""
    data = rules.table(2100)
    return data | {"dose": 1.5 * data.pop("score") + np.random.default_rng(1).normal(size=2100)}


def barely_learned():
    """The rules can be found in the rows of four folds, and not in half as many."""
    data = rules.table(1000, selection=2.5)
    for_dose, further = np.random.default_rng(5).normal(size=(2, 1000))
    return data | {"dose": 1.5 * data.pop("score") + for_dose, "y": data["y"] + further}


def given_by_school():
    data = clean()
    school = np.arange(ROWS) % 40
    data["x"][:, 1] = data["x"][school, 1]
    return data | {"dose": data["dose"][school]}


def table_of_cells():
    cells = np.array([[age, sex] for age in (30.0, 40, 50) for sex in (0, 1)])
    return clean() | {"x": cells[np.random.default_rng(0).integers(6, size=ROWS)], "target": cells}


class Doubt(NamedTuple):
    data: dict
    message: str
    needs: set = set()  # of the call
    depends_on_the_model: bool = False


CLEAN = clean()
DOUBTS = {
    "a code in a covariate": Doubt(CLEAN | {"x": with_code(CLEAN["x"], -999)}, "is -999 in 5 rows"),
    "a code in the outcome": Doubt(CLEAN | {"y": with_code(CLEAN["y"], 9999)}, "is 9999 in 5 rows"),
    "a code in the sampling weights": Doubt(
        CLEAN | {"sample_weight": with_code(1 + CLEAN["dose"], 999)}, "is 999 in 5 rows", {"sample_weight"}
    ),
    "a code among the groups": Doubt(
        CLEAN | {"z": np.where(np.arange(ROWS) < 40, 99, CLEAN["z"])}, "is 99 in some rows", {"groups"}
    ),
    "the outcome among the covariates": Doubt(CLEAN | {"y": CLEAN["x"][:, 1]}, "is among the covariates"),
    "the outcome as the sampling weights": Doubt(
        CLEAN | {"y": CLEAN["y"] + 9, "sample_weight": CLEAN["y"] + 9},
        "is also the sample_weight",
        {"sample_weight"},
    ),
    "a gap in the overlap": Doubt(without_overlap(), "No weights can reach", {"groups"}),
    "a target beyond the rows": Doubt(
        CLEAN | {"target": CLEAN["x"][:90] + [25, 0]}, "No weights can reach", {"target"}
    ),
    "a group that stays far from the target": Doubt(
        with_a_far_group(), "standard deviations from the target's", {"groups"}
    ),
    "a target of one row": Doubt(
        CLEAN | {"target": CLEAN["x"][:1]}, "target has one row", {"target", "no draws"}
    ),
    "a target of cells": Doubt(table_of_cells(), "look like the cells of a table", {"target", "no draws"}),
    "few effective rows": Doubt(
        CLEAN | {"sample_weight": np.where(np.arange(ROWS) < 2, 3000, 1 + CLEAN["dose"])},
        "effective sample size",
        {"sample_weight"},
    ),
    "a small group": Doubt(
        CLEAN | {"z": (np.arange(ROWS) % 20 == 0) * 1}, "effective sample size", {"groups"}
    ),
    "few clusters": Doubt(CLEAN | {"cluster": np.arange(ROWS) // 9}, "only 18 clusters", {"cluster"}),
    "clusters that are not named": Doubt(given_by_school(), "always have the same treatment"),
    "a dose that the covariates determine": Doubt(
        CLEAN | {"dose": np.cos(CLEAN["x"][:, 0] / 3)}, "determine the dose", {"dose"}
    ),
    "few events": Doubt(CLEAN | {"y": (np.arange(ROWS) % 53 == 1) * 1.0}, "so few events", {"outcome"}),
    "one row carries the error": Doubt(
        with_one_wild_outcome(), "One or two rows carry", {"outcome"}, depends_on_the_model=True
    ),
    "more columns than rows": Doubt(
        CLEAN | {"x": np.random.default_rng(1).normal(size=(ROWS, ROWS))}, "160 columns, for only 160 rows"
    ),
    "a pattern that the model misses": Doubt(
        decided_by_rules(), "Boosted trees find a pattern", {"no trees"}
    ),
    "learners that need more rows": Doubt(
        barely_learned(), "hard to learn from so few rows", {"learners"}, depends_on_the_model=True
    ),
    "a weak instrument": Doubt(
        CLEAN | {"took": (np.arange(ROWS) // 2 % 2) | (np.arange(ROWS) == 1)}, "instrument is weak", {"took"}
    ),
}


def _design(data, is_dose):
    table = {name: values for name, values in data.items() if name != "target"}
    options = {"treatment": "dose", "continuous": True} if is_dose else {"treatment": "z"}
    if "took" in data:
        options |= {"treatment": "took", "instrument": "z"}
    if "target" in data:
        options["target"] = {"x": data["target"]}
    return {"data": table, "covariates": "x", "sample_weight": data.get("sample_weight")} | options


def estimate(data, is_dose=False, **options):
    return torchcfd.estimate(outcome="y", cluster=data.get("cluster"), **_design(data, is_dose), **options)


def survival(data):
    """The outcome is the time, and few rows are censored."""
    design = _design(data, False)
    design["data"] |= {"y": data["y"].clip(min=0.01)}
    died = np.arange(len(data["y"])) % 7 > 0
    return torchcfd.survival(time="y", event=died, cluster=data.get("cluster"), **design)


def _draws(data, inference):
    sizes = {"sizes": 9 if "cluster" in data else 70} if inference == "subsampling" else {}
    return {"inference": inference, "draws": 20, "seed": 0, "cluster": data.get("cluster")} | sizes


def fit_effect(data, inference):
    return torchcfd.balance(**_design(data, False)).effect("y", **_draws(data, inference))


def dose_response(data):
    return torchcfd.balance(**_design(data, True)).dose_response("y", cluster=data.get("cluster"))


def estimate_effect(data, inference):
    given = {name: data.get(name) for name in ("sample_weight", "target")}
    return torchcfd.estimate_effect(
        data["x"], data["z"], data["y"], treatment=data.get("took"), **given, **_draws(data, inference)
    )


def average_effect(data):
    model = CounterfactualRegression(steps=2, folds=2, weighted=False, penalty=0, seed=0)
    model.fit(data["x"], data["z"], data["y"], reference=0, sample_weight=data.get("sample_weight"))
    return model.average_effect()


def pooled(call, data):
    return torchcfd.pool([call(data)] * 2)


_OF_TABLES = {"outcome", "sample_weight", "target", "cluster", "no trees"}
_OF_GROUPS = _OF_TABLES | {"groups", "took"}


def _by_default(abilities):
    return abilities - {"no trees"} | {"no draws", "learners"}


# Each call, with what it can be given. A target too small to draw from is refused by subsampling.
CALLS = {
    "estimate": (estimate, _by_default(_OF_GROUPS)),
    "estimate, with a learner": (
        functools.partial(estimate, outcome_model=Ridge()),
        _OF_GROUPS | {"no draws"},
    ),
    "estimate, for a dose": (functools.partial(estimate, is_dose=True), _by_default(_OF_TABLES) | {"dose"}),
    "estimate, for quantiles": (
        functools.partial(estimate, quantiles=0.5),
        _OF_GROUPS - {"outcome", "no trees"} | {"no draws"},
    ),
    "survival": (survival, _OF_TABLES - {"outcome", "no trees"} | {"groups", "no draws"}),
    "fit.effect": (functools.partial(fit_effect, inference="subsampling"), _OF_GROUPS),
    "fit.effect, by influence": (
        functools.partial(fit_effect, inference="influence"),
        _OF_GROUPS | {"no draws"},
    ),
    "fit.dose_response": (dose_response, _OF_TABLES | {"no draws", "dose"}),
    "estimate_effect": (functools.partial(estimate_effect, inference="influence"), _OF_GROUPS | {"no draws"}),
    "average_effect": (average_effect, {"outcome", "groups", "sample_weight"}),
    "pool": (functools.partial(pooled, estimate), _by_default(_OF_GROUPS)),
    "pool, of curves": (functools.partial(pooled, dose_response), _OF_TABLES | {"no draws", "dose"}),
}

QUICK_CALLS = ("estimate", "fit.dose_response")


def raised_by(call, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(data)
    return result, [str(each.message) for each in caught if each.category is torchcfd.BalanceWarning]


@pytest.mark.parametrize(
    "doubt, call",
    [
        pytest.param(doubt, call, marks=[pytest.mark.slow] * (call not in QUICK_CALLS))
        for doubt in DOUBTS
        for call in CALLS
        if DOUBTS[doubt].needs <= CALLS[call][1]
    ],
)
def test_a_doubt_is_raised_kept_and_printed(doubt, call, monkeypatch):
    data, message, _, depends_on_the_model = DOUBTS[doubt]
    if not depends_on_the_model:
        monkeypatch.setattr(learning, "_STEPS", 4)  # to save time
    result, raised = raised_by(CALLS[call][0], data)
    assert any(re.search(message, text) for text in raised), raised
    # A model's fit also warns about its own predictions, which is no doubt about its average effect.
    assert set(result.doubts) == {text for text in raised if "the model predicts" not in text}
    assert re.search(message, " ".join(str(result).split()))


@pytest.mark.parametrize("call", CALLS)
def test_clean_data_raise_no_doubt(call):
    result, raised = raised_by(CALLS[call][0], clean())
    assert raised == [] and result.doubts == ()


def test_one_cause_is_warned_of_once_with_a_remedy_that_the_call_has():
    data = clean() | {"z": np.arange(ROWS) % 40 == 0}
    _, raised = raised_by(estimate, data)
    (message,) = (text for text in raised if "effective sample size" in text)
    assert "ridge" not in message


@pytest.mark.parametrize("call", ["fit.effect, by influence", "fit.dose_response", "estimate_effect"])
def test_the_bias_that_weights_leave_is_a_doubt(call):
    """`estimate` corrects for this bias, so it has none to warn of."""
    data = clean()
    random = np.random.default_rng(1)
    data["z"] = (data["x"][:, 0] + 3 * random.logistic(size=ROWS) > 40) * 1
    data["dose"] = data["x"][:, 0] / 4 + random.normal(size=ROWS)
    data["y"] = data["x"][:, 0] + random.normal(size=ROWS) / 100
    result, _ = raised_by(CALLS[call][0], data)
    assert any("imbalance left after weighting" in doubt for doubt in result.doubts)


@pytest.mark.parametrize("call", ["estimate, for a dose", "fit.dose_response", "pool, of curves"])
def test_a_dose_that_stays_correlated_is_a_doubt(call):
    data = clean()
    data["dose"] = data["x"][:, 0] + data["dose"] / 10
    result, _ = raised_by(CALLS[call][0], data)
    assert any("still has a correlation" in doubt for doubt in result.doubts)


def test_the_draws_own_warnings_are_no_doubts():
    """A draw that lacks a group makes the layer warn. Only the count of such draws is reported."""
    data = clean() | {"z": (np.arange(ROWS) % 10 == 0) * 1}
    effect, raised = raised_by(
        lambda d: torchcfd.estimate_effect(d["x"], d["z"], d["y"], sizes=12, draws=100, seed=0), data
    )
    assert effect.failed_draws > 5 and list(effect.doubts) == raised and len(raised) == 1


def test_a_model_warns_of_poor_overlap_when_it_is_fitted():
    data = without_overlap()
    with pytest.warns(
        torchcfd.BalanceWarning, match="effects that the model predicts there are extrapolations"
    ):
        model = CounterfactualRegression(steps=2, folds=2, seed=0).fit(data["x"], data["z"], data["y"])
    # The treated all have controls like them, so their effect does not inherit that doubt.
    effect, _ = raised_by(lambda _: model.average_effect("att"), None)
    assert not any("No weights can reach" in doubt for doubt in effect.doubts)
