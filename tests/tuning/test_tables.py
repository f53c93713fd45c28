"""balance(tune_on=...)."""

import numpy as np
import pandas as pd
import pytest

from tests.data import read
from torchcfd import balance

COVARIATES = ["age", "region", "a", "b", "c"]


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.standard_normal((240, 3)), columns=["a", "b", "c"])
    table["age"] = random.normal(40, 10, 240)
    table["region"] = random.choice(["n", "s", "w"], 240)
    risk = (table.age - 40) / 10 + 2 * (table.region == "s")
    table["offer"] = (risk + 2 * random.logistic(size=240) > 0.7).astype(int)
    table["took"] = table.offer * (table.b > -0.3)
    table["y"] = 2 * risk + table.offer + 0.2 * random.standard_normal(240)
    return table


def tuned(data, treatment="offer", **options):
    return balance(
        data, treatment, COVARIATES, **{"tune_on": "y", "tune_kernels": "energy", "seed": 0} | options
    )


def test_the_summary_ranks_covariates_and_the_effect_uses_the_tuned_weights(data):
    fit = tuned(data, tune_kernels=None)
    shares = fit.tuning.importance
    assert sorted(shares) == sorted(COVARIATES) and shares["age"] + shares["region"] > 0.9
    assert sum(shares.values()) == pytest.approx(1)
    lines = str(fit).split("importance\n")[1].splitlines()
    assert [line.split()[:2] for line in lines] == [[name, f"{share:.1%}"] for name, share in shares.items()]
    effect = fit.effect("y", draws=50)
    means = (fit.weights * data.y).groupby(data.offer).mean()
    assert effect.estimate == pytest.approx(means[1] - means[0])
    assert effect.interval[0] < 1 < effect.interval[1]


def test_the_summary_says_when_nothing_predicts(data):
    noise = np.random.default_rng(1).standard_normal(len(data))
    assert "barely predict" in str(tuned(data.assign(y=noise)))
    assert "barely predict" not in str(tuned(data))


def test_with_an_instrument_what_predicts_the_treatment_counts_too(data):
    tuning = tuned(data, "took", instrument="offer").tuning
    assert tuning.outcomes == ("y", "took")
    assert tuning.importance["b"] > 10 * tuned(data).tuning.importance["b"]


def test_the_options_reach_the_tuning(data):
    tuning = tuned(
        data[:80], tune_objective="held_out", tune_kernels="matern", ridge=0.5, estimand="att"
    ).tuning
    assert (tuning.objective, tuning.chosen, tuning.ridge, tuning.seed) == ("held_out", "matern", 0.5, 0)
    assert tuning.method.estimand == "att"


def test_one_sample_is_tuned_toward_a_target(data):
    source = data[data.offer == 0]
    target = data[data.offer == 1]
    errors = [
        abs((fit.weights * source.y).mean() - (target.y.mean() - 1))
        for fit in (balance(source, covariates=COVARIATES, target=target), tuned(source, None, target=target))
    ]
    assert errors[1] < errors[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tune_on": "age"}, "'age' is the covariate"),
        ({"tune_on": ["y", "offer"]}, "'offer' is the treatment"),
        ({"treatment": "took", "instrument": "offer", "tune_on": "offer"}, "'offer' is the instrument"),
        ({"tune_on": "region_"}, "region"),
        ({"tune_on": "gappy"}, "gappy"),
        ({"tune_objective": "fit"}, "objective must be one of"),
    ],
)
def test_bad_columns_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        tuned(data.assign(gappy=data.y.where(data.a < 1)), **options)


def test_tuning_finds_the_columns_of_an_ihdp_response():
    x = read("ihdp_x.csv").set_index("unit")
    outcomes = read("ihdp_outcomes.csv")
    rows = outcomes[outcomes.rep == 1].set_index("unit")
    # The treated mean is linear in the covariates, so least squares recovers the true coefficients.
    slopes = np.linalg.lstsq(x.assign(one=1.0), rows.mu1, rcond=None)[0][:-1]
    fit = balance(x.join(rows[["t", "y"]]), "t", list(x), tune_on="y", tune_kernels="energy", seed=0)
    assert sum(fit.tuning.importance[name] for name in x.columns[np.abs(slopes) > 0.01]) > 0.8


def test_the_process_is_chosen_where_it_predicts_best(data):
    fit = tuned(data.assign(y=(data.a + data.b) ** 2 + data.offer), tune_kernels=None)
    explained = fit.tuning.explained
    assert list(explained) == ["energy", "laplacian", "process", "untuned"] and fit.tuning.chosen == "process"
    assert 1 - explained["process"] < (1 - explained["energy"]) / 2
    assert set(list(fit.tuning.importance)[:2]) == {"a", "b"} and len(fit.tuning.scales) == 7
    assert fit.tuning.history[-1] < fit.tuning.history[0]
    assert fit.effect("y", None).estimate == pytest.approx(1, abs=0.1)
