import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure

from tests.cases.applied import COVARIATES, table, weighted_means
from torchcfd import balance, estimate
from torchcfd.samples import design

DATA = table()
SITES = ("east", "north", "west")
pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "att", "kernel": "gaussian"},
        {"sample_weight": "s"},
        {"method": "cbps"},
        {"target": table(90, 1)},
    ],
)
def test_each_stratum_is_balanced_as_if_alone(options):
    fit = balance(DATA, "z", COVARIATES, by="site", **options)
    effect = fit.effect("y", None, by="site")
    alone = []
    for site in SITES:
        site_options = options | (
            {"target": options["target"].query("site == @site")} if "target" in options else {}
        )
        alone.append(
            balance(DATA[DATA.site == site], "z", COVARIATES, **site_options).effect("y", None).estimate
        )
    target = options.get("target", DATA[DATA.z == 1] if "estimand" in options else DATA)
    shares = (target.s if "sample_weight" in options else target.s * 0 + 1).groupby(target.site).sum()
    np.testing.assert_allclose(effect.estimate, alone, rtol=1e-6)
    overall = pytest.approx(np.average(alone, weights=shares))
    assert effect.levels == SITES and effect.overall.estimate == overall == fit.effect("y", None).estimate
    assert np.diff(weighted_means(DATA, fit.weights))[0] == overall
    np.testing.assert_allclose(fit.weights.groupby(DATA.z).mean(), 1)


def test_small_strata_share_one_solve_and_large_ones_do_not(monkeypatch):
    calls = []
    solve = design.solve_with
    monkeypatch.setattr(
        design, "solve_with", lambda *args, **changes: calls.append(1) or solve(*args, **changes)
    )
    batched = balance(DATA, "z", COVARIATES, by="site").weights
    assert len(calls) == 1
    monkeypatch.setattr(design, "_SMALL", 0)
    np.testing.assert_allclose(balance(DATA, "z", COVARIATES, by="site").weights, batched, atol=1e-7)
    assert len(calls) == 4


def test_a_plain_fit_is_balanced_again_and_strata_cross():
    data = table(400).assign(old=lambda d: d.age > 0)
    plain, by_site, by_both = (
        balance(data, "z", COVARIATES, by=by) for by in (None, "site", ["old", "site"])
    )
    np.testing.assert_allclose(*(each.effect("y", None, by="site").estimate for each in (plain, by_site)))
    np.testing.assert_allclose(*(each.effect("y", None, by="old").estimate for each in (by_site, by_both)))
    assert by_both.effect("y", None, by=["old", "site"]).levels[1] == (False, "north")


def test_the_errors_and_the_test_are_those_of_a_model_with_interactions():
    fit = balance(DATA, "z", COVARIATES, by="site", method="ipw")
    effect = fit.effect("y", "influence", by="site")
    sites = pd.get_dummies(DATA.site).to_numpy(float)
    model = sm.WLS(DATA.y, np.c_[sites * DATA[["z"]].to_numpy(), sites], fit.weights).fit(cov_type="HC0")
    np.testing.assert_allclose(effect.std_error, model.bse[:3])
    test = model.wald_test(np.diff(np.eye(6)[:3], axis=0), scalar=True)
    assert effect.heterogeneity == pytest.approx((test.statistic, 2, test.pvalue), rel=1e-4)
    shares = sites.mean(0)
    between = shares @ (effect.estimate - effect.overall.estimate) ** 2 / 240
    assert effect.overall.std_error**2 == pytest.approx(shares**2 @ effect.std_error**2 + between)


@pytest.mark.parametrize("inference", ["subsampling", "bootstrap"])
def test_draws_balance_inside_the_strata_too(inference):
    fit = balance(DATA, "z", COVARIATES)
    drawn, sandwich = (
        fit.effect("y", each, by="site", draws=40, seed=0) for each in (inference, "influence")
    )
    np.testing.assert_allclose(drawn.std_error, sandwich.std_error, rtol=0.4)
    assert drawn.heterogeneity.p_value < 0.01 and "overall" in str(drawn)


def test_estimate():
    effect = estimate(DATA, "z", ["y", "event"], COVARIATES, by="site")
    assert effect.estimate.shape == (3, 2) and np.all(
        np.abs(effect.estimate[:, 0] - [1, 1, 3]) < 3 * effect.std_error[:, 0]
    )
    np.testing.assert_allclose(
        DATA.site.value_counts(True).sort_index() @ effect.estimate, effect.overall.estimate
    )
    assert effect.heterogeneity.p_value[0] < 0.001 and "p = " in str(pickle.loads(pickle.dumps(effect)))
    assert effect.to_frame().level.tolist() == [each for each in (*SITES, "overall") for _ in range(2)]
    west, east = effect.individual({"age": [0, 0], "income": [0, 0], "site": ["west", "east"]}).estimate[:, 0]
    assert west > east + 1
    ax = effect.plot(Figure().subplots())
    assert [each.get_text() for each in ax.get_yticklabels()] == [
        *(f"site = {each}" for each in SITES),
        "overall",
    ]


def test_a_late_in_each_stratum():
    data = table(400).assign(took=lambda d: d.z * (d.s > 1.4))
    effect = balance(data, "took", COVARIATES, "z").effect(
        3 * data.took * (1 + (data.site == "west")), "influence", by="site"
    )
    np.testing.assert_allclose(effect.estimate, [3, 3, 6])
    assert effect.first_stage.shape == (3,) and 3 < effect.overall.estimate < 6


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"z": DATA.z.mask(DATA.site == "north", 1)}, {}, "no rows of z = 0 where site = north"),
        (
            {"incomplete": DATA.y.mask((DATA.site == "east") & (DATA.z == 1))},
            {"observed": "incomplete"},
            "outcome of z = 1 where site = east",
        ),
        ({"site": DATA.site.mask(DATA.age > 1)}, {}, "'site' has .* missing values"),
        ({}, {"target": DATA[DATA.site != "west"]}, "target has no rows where site = west"),
        ({}, {"method": "ipw", "normalized": False}, "not available with by="),
    ],
)
def test_errors(change, options, message):
    with pytest.raises(ValueError, match=message):
        balance(DATA.assign(**change), "z", COVARIATES, by="site", **options)
