import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import torchcfd
from torchcfd.outcomes.process import learning

WAYS = ["firm", "year"]


@pytest.fixture(scope="module")
def panel():
    random = np.random.default_rng(0)
    firm, year = np.indices((50, 40)).reshape(2, -1)[:, random.random(2000) < 0.4]
    shared = random.normal(size=(2, 50))[:, firm] + random.normal(size=(2, 40))[:, year]
    x, luck, noise = random.normal(size=(3, len(firm)))
    z = (shared[0] + luck > 0) * 1
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "z": z, "y": z + shared[1] + x / 4 + noise})


@pytest.fixture(scope="module")
def fit(panel):
    return torchcfd.balance(panel, "z", "x", method="entropy")


def by_statsmodels(panel, weights, ways):
    model = sm.WLS(panel.y, sm.add_constant(panel.z), weights)
    return model.fit(cov_type="cluster", cov_kwds={"groups": panel[ways].to_numpy()}, use_t=True)


def test_weighted_means_agree_with_statsmodels(panel, fit):
    """Each corrects for few clusters in its own way, by some per cent."""
    effect = fit.effect("y", "influence", cluster=WAYS)
    expected = by_statsmodels(panel, fit.weights, WAYS)
    assert effect.estimate == pytest.approx(expected.params["z"])
    assert effect.std_error == pytest.approx(expected.bse["z"], rel=0.04)
    assert effect.std_error > 1.15 * max(fit.effect("y", "influence", cluster=way).std_error for way in WAYS)
    assert effect.clusters == 40 and "40 × 50 two-way clusters" in str(effect)


def test_a_trial_agrees_with_statsmodels(panel):
    effect = torchcfd.estimate(panel, "z", "y", [], cluster=WAYS)
    assert effect.std_error == pytest.approx(by_statsmodels(panel, 1.0, WAYS).bse["z"], rel=0.1)


def test_the_standard_error_follows_from_the_influence(panel, fit):
    effect = fit.effect("y", "influence", cluster=WAYS)
    firm, year, cell = (
        np.square(pd.Series(effect.influence).groupby([panel[way] for way in ways]).sum()).sum()
        for ways in (["firm"], ["year"], WAYS)
    )
    assert effect.std_error == pytest.approx(np.sqrt(firm + year - cell))


def test_every_form_of_two_columns(panel, fit):
    expected = fit.effect("y", "influence", cluster=WAYS).interval
    values = panel[WAYS]
    forms = [
        WAYS[::-1],
        tuple(WAYS),
        values.columns,
        values[::-1],
        values.to_numpy(),
        pl.DataFrame(values.to_dict("list")),
    ]
    for cluster in [*forms, [panel.firm, panel.year]]:
        assert fit.effect("y", "influence", cluster=cluster).interval == pytest.approx(expected)


def test_one_column_and_nested_ones_are_one_way(panel, fit):
    expected = fit.effect("y", "influence", cluster="firm").interval
    for cluster in (["firm"], ["firm", "firm"], [2 * panel.firm + panel.year % 2, panel.firm]):
        assert fit.effect("y", "influence", cluster=cluster).interval == pytest.approx(expected)


def test_draws_and_tensors(panel, monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 10)
    rows = panel[["x"]], panel.z, panel.y
    drawn = torchcfd.estimate_effect(*rows, cluster=panel[WAYS], draws=60, sizes=12, seed=0)
    by_influence = torchcfd.estimate_effect(*rows, cluster=panel[WAYS], inference="influence")
    assert np.ptp(drawn.interval) == pytest.approx(np.ptp(by_influence.interval), rel=0.3)
    assert by_influence.std_error == pytest.approx(by_statsmodels(panel, 1.0, WAYS).bse["z"], rel=0.15)


def test_what_cannot_be_done_is_named(panel, fit):
    with pytest.raises(ValueError, match="3 ways to cluster"):
        fit.effect("y", "influence", cluster=[panel.firm, panel.year, (panel.firm + panel.year) % 33])
    with pytest.raises(ValueError, match="'yaer' is not a column"):
        fit.effect("y", "influence", cluster=["firm", "yaer"])
    with pytest.warns(torchcfd.BalanceWarning, match="only 4 clusters in one of the two ways"):
        assert fit.effect("y", "influence", cluster=[panel.firm, panel.year % 4]).degrees_of_freedom <= 3
