import numpy as np
import pandas as pd
import pytest

import torchcfd
from torchcfd.models import CounterfactualRegression

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=200)
OFFERED = RANDOM.random(200) < 0.5
TOOK = OFFERED ^ (RANDOM.random(200) < 0.15)
HIRED = X + TOOK + RANDOM.logistic(size=200) > 0
BOOLEANS = {"offered": OFFERED, "took": TOOK, "hired": HIRED, "seen": np.arange(200) % 6 > 0}
FORMS = {
    "Yes": lambda values: np.where(values, "Yes", "No"),
    "TRUE and false": lambda values: np.where(values, "TRUE", "false"),
    "mixed": lambda values: [
        ("yes", "YES ", "Yes")[k % 3] if v else ("no", "No")[k % 2] for k, v in enumerate(values)
    ],
    "categorical": lambda values: pd.Categorical(np.where(values, "yes", "no"), ["yes", "no"]),
}
CALLS = {
    "ATT": lambda data: torchcfd.balance(data, "took", "x", estimand="att").effect(
        "hired", None, measure="ratio"
    ),
    "LATE": lambda data: torchcfd.balance(data, "took", "x", "offered").effect("hired", None),
    "observed": lambda data: torchcfd.balance(data, "took", "x", observed="seen").effect("hired", None),
}


def table(form):
    return {"x": X} | {name: form(values) for name, values in BOOLEANS.items()}


@pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("form", FORMS)
def test_the_result_is_that_of_the_booleans(form, call):
    assert CALLS[call](table(FORMS[form])).estimate == CALLS[call](table(np.array)).estimate


def test_estimate_keeps_the_labels_and_takes_gaps():
    words, booleans = table(FORMS["Yes"]), table(np.array)
    words["hired"] = np.where(booleans["seen"], words["hired"], None)
    booleans["hired"] = np.where(booleans["seen"], HIRED, np.nan)
    effect, expected = (
        torchcfd.estimate(each, "took", "hired", "x", missing_outcome="weight") for each in (words, booleans)
    )
    assert effect.interval == expected.interval and list(effect.means) == ["No", "Yes"]


def test_focal_still_decides():
    data = table(FORMS["mixed"])
    effects = [
        torchcfd.balance(data, "took", "x", focal=focal).effect("hired", None).estimate
        for focal in ("YES", True, "no")
    ]
    assert effects[0] == effects[1] == -effects[2] > 0


def test_a_model_reads_them_too():
    def predictions(data, treated):
        model = CounterfactualRegression(steps=3, folds=2, process=False, seed=0)
        return model.fit(X[:, None], data["took"], data["hired"]).predict(X[:, None], treated)

    np.testing.assert_array_equal(
        predictions(table(FORMS["mixed"]), "YES"), predictions(table(np.array), True)
    )


def test_other_words_are_not_guessed_at():
    data = table(np.array) | {
        "arm": np.where(TOOK, "drug", "diet"),
        "answer": np.where(HIRED, "Yes", "Maybe"),
    }
    with pytest.raises(ValueError, match="needs focal="):
        torchcfd.balance(data, "arm", "x").effect("hired", None)
    with pytest.raises(ValueError, match="must hold numbers"):
        torchcfd.balance(data, "took", "x").effect("answer", None)
