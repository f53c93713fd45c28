"""The effects that a fit gives."""

import numpy as np
import polars as pl
import pytest
import torch
from pytest import approx

from tests.cases.basic import METHODS, assert_same, estimate, fit_of, make_table
from torchcfd import BalanceWarning
from torchcfd.inference import estimate_effect


@pytest.mark.filterwarnings("ignore:The weights of")
def test_doubtful_outcomes(data):
    with pytest.warns(BalanceWarning, match="outcome 'y' is among the covariates"):
        estimate(fit_of(data, ["age", "y"]))
    with pytest.warns(BalanceWarning, match="outcome 'y' is -999 in 5 rows"):
        estimate(fit_of(data), data.y.mask(data.index < 5, -999))


def test_forms_of_outcome(data):
    fit = fit_of(data)
    one, other = (fit.weights.mul(data[name]).groupby(data.treated).mean().diff()[1] for name in ("y", "s"))
    for outcome in (
        "y",
        ["y"],
        data.y,
        data.y.tolist(),
        data[["y"]],
        pl.Series(data.y),
        torch.tensor(data.y),
    ):
        assert estimate(fit, outcome) == approx(one)
    both = data[["y", "s"]]
    for outcomes in (
        ["y", "s"],
        ("y", "s"),
        both.columns,
        both,
        both.to_numpy(),
        pl.from_pandas(both),
        [data.y, data.s],
    ):
        assert_same(estimate(fit, outcomes), [one, other])
    assert estimate(fit, data.y > 5) == estimate(fit, (data.y > 5).astype(int).tolist())


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("gaps", "outcome 'gaps' has 3 missing values"),
        ("region", "'region' must hold numbers"),
        (np.array(["-1.5"] * 119 + ["−2.5"]), "text such as '−2.5'"),
        ("Y", "Did you mean 'y'.*pass its values"),
        (np.ones(5), r"shape \(5,\), but data has 120 rows"),
        (None, "Name the outcome"),
    ],
)
def test_unusable_outcomes(data, outcome, message):
    with pytest.raises(ValueError, match=message):
        estimate(fit_of(data.assign(gaps=data.y.mask(data.index < 3))), outcome)


@pytest.mark.parametrize(
    "options",
    [
        {"inference": "subsampling", "draws": 40, "sizes": [30, 40]},
        {"inference": "bootstrap", "draws": 40, "level": 0.8},
        {"inference": "influence", "outcome_model": "kernel"},
    ],
)
def test_intervals_are_those_on_tensors(data, options):
    x, z, y = (torch.tensor(data[names].to_numpy(float)) for names in (["age", "married"], "treated", "y"))
    expected = estimate_effect(x, z, y, seed=3, **options)
    effect = fit_of(data, ["age", "married"], scale=None, seed=3).effect("y", **options)
    assert effect.interval == approx(expected.interval) and effect.outcomes == ("y",)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_removes_the_confounding(method):
    data = make_table(300)
    effect = fit_of(data, method=method).effect("y", "bootstrap", draws=40, seed=0)
    unweighted = data.groupby("treated").y.mean().diff()[1]
    assert effect.interval[0] < 2 < effect.interval[1] < unweighted


def test_the_random_streams_are_left_alone(data):
    before = torch.get_rng_state()
    fit_of(data, kernel="gaussian").effect("y", draws=20, sizes=30)
    assert torch.equal(torch.get_rng_state(), before)
