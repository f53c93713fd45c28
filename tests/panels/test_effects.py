import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import torchcfd
from tests.data import read
from tests.panels.cases import counties, study
from torchcfd.outcomes.process import learning

DATA = counties()
ignoring_doubts = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(learning, "_STEPS", 15)


def test_the_published_values_of_mpdta():
    data = read("mpdta.csv")
    treated = (data["first.treat"] > 0) & (data.year >= data["first.treat"])
    result = torchcfd.difference_in_differences(data, treated, "lemp", unit="countyreal")
    assert round(result.estimate, 4) == -0.04
    assert result.by_event_time.levels == (-3, -2, -1, 0, 1, 2, 3)
    assert result.by_event_time.estimate.round(4).tolist() == [
        0.0305,
        -0.0006,
        -0.0245,
        -0.0199,
        -0.051,
        -0.1373,
        -0.1008,
    ]
    assert result.by_cohort.estimate.round(4).tolist() == [-0.0797, -0.0229, -0.0261]
    assert result.by_cohort_and_period.estimate[:4].round(4).tolist() == [-0.0105, -0.0704, -0.1373, -0.1008]


@pytest.mark.parametrize("weighted", [False, True])
def test_two_periods_are_the_regression_of_the_change(weighted):
    data = DATA[DATA.year.isin([2002, 2003])].assign(w=lambda rows: np.exp(rows["size"] * weighted / 2))
    units = data.groupby("id").agg(
        change=("y", lambda y: y.diff().iloc[1]), law=("law", "max"), w=("w", "max")
    )
    fitted = smf.wls("change ~ law", units, weights=units.w).fit(cov_type="HC3")
    result = study(data, sample_weight="w")
    assert (result.estimate, result.std_error) == pytest.approx((fitted.params.iloc[1], fitted.bse.iloc[1]))
    assert result.pretrend is None and np.linalg.norm(result.influence) == pytest.approx(result.std_error)


def test_controls_that_are_not_yet_treated():
    wide = DATA.pivot(index="id", columns="year", values="y")
    first = DATA[DATA.law].groupby("id").year.min().reindex(wide.index, fill_value=9999)
    result = study(DATA, controls="not_yet")
    for (cohort, year), comparison in result.comparisons.items():
        change = wide[year] - wide[min(cohort, year) - 1]
        controls = (first > year) & (first != cohort)
        assert comparison.estimate == pytest.approx(change[first == cohort].mean() - change[controls].mean())
        assert list(comparison.units[~comparison.treated]) == list(wide.index[controls])


@ignoring_doubts
@pytest.mark.parametrize("cluster", [pytest.param(None, marks=pytest.mark.slow), "state"])
def test_the_errors_of_the_averages_are_the_jackknifes(cluster):
    """The cohorts' effects differ much, so the error of their shares counts."""
    data = counties(90).assign(state=lambda rows: rows.id % 45)
    data["y"] += 4 * data.law * data.groupby("id").law.transform("sum").eq(3)

    def figures(result):
        return np.r_[result.estimate, result.by_event_time.estimate, result.by_period.estimate]

    key = data[cluster or "id"]
    left_out = np.array([figures(study(data[key != each])) for each in key.unique()])
    result = study(data, cluster=cluster)
    errors = np.r_[result.std_error, result.by_event_time.std_error, result.by_period.std_error]
    np.testing.assert_allclose(errors, left_out.std(0) * len(left_out) ** 0.5, rtol=0.04)


@ignoring_doubts
@pytest.mark.parametrize("options", [{}, {"controls": "not_yet", "cluster": "state", "sample_weight": "w"}])
def test_covariates_repair_a_trend(options):
    data = counties(200, trend=1.5).assign(state=lambda rows: rows.id // 2, w=lambda rows: 1 + rows.id % 2)
    with pytest.warns(torchcfd.BalanceWarning, match="not parallel"):
        plain = study(data, **options)
    result = study(data, "size", **options)
    truth = (np.array(result.by_event_time.levels) + 1).clip(min=0)
    lower, upper = result.by_event_time.band
    assert ((lower < truth) & (truth < upper)).all() and (upper - lower).max() < 1.2
    assert result.interval[0] < 1.8 < result.interval[1] < plain.interval[0]
    comparison = result.comparisons[2003, 2005]
    sizes = data.groupby("id")["size"].first()[list(comparison.units)]
    means = [
        np.average(sizes[rows], weights=comparison.weights[rows])
        for rows in (comparison.treated, ~comparison.treated)
    ]
    assert abs(means[0] - means[1]) < 0.1 and "size" in str(comparison.fit.balance_table())


@ignoring_doubts
def test_a_covariate_is_read_before_the_treatment():
    data = counties(80, trend=1.0, starts=(2004, np.inf))
    changed = data.assign(size=data["size"].where(data.year < 2004))
    assert study(changed, "size").estimate == study(data, "size").estimate


@pytest.mark.parametrize("covariates", [None, "size"])
def test_a_cohort_of_one_unit_takes_the_controls_noise(covariates):
    data = counties(60, starts=(2005, *[np.inf] * 59))
    with pytest.warns(torchcfd.BalanceWarning) as caught:
        result = study(data[data.year > 2003], covariates)
    assert "A single unit makes up the cohort of 2005" in str(caught[0].message)
    noise = 0.5 * 2**0.5
    assert result.std_error > 0.75 * noise and result.interval[0] < 1 < result.interval[1]
    assert covariates or result.std_error < 1.25 * noise  # with them, the unit's prediction has an error too


@pytest.mark.slow
@ignoring_doubts
@pytest.mark.parametrize("units", [16, 120])
def test_coverage_and_the_level_of_the_pretrend_test(units):
    outcomes = []
    for seed in range(400):
        result = study(counties(units, seed))
        truth = (np.array(result.by_event_time.levels) + 1).clip(min=0)
        lower, upper = result.by_event_time.band
        outcomes.append([((lower < truth) & (truth < upper)).all(), result.pretrend.p_value > 0.05])
    assert (np.mean(outcomes, 0) > 0.92).all() and (units == 16 or (np.mean(outcomes, 0) < 0.98).all())


def test_doubts_of_one_kind_are_raised_once():
    data = counties(80, starts=(2003, np.inf))
    data["size"] += 6 * data.groupby("id").law.transform("max")
    with pytest.warns(torchcfd.BalanceWarning) as caught:
        result = study(data, "size")
    assert result.doubts == tuple(str(each.message) for each in caught) == result.by_cohort.doubts
    (doubt,) = (each for each in result.doubts if "No weights can reach" in each)
    assert doubt.startswith("For the cohort of 2003 in 2002, and the like in 3 more of the 4")


def test_it_is_shown_stored_and_pooled():
    matplotlib.use("Agg")
    result = study(DATA)
    lines = result.plot().lines
    np.testing.assert_array_equal(
        np.r_[lines[0].get_ydata(), lines[1].get_ydata()], result.by_event_time.estimate
    )
    assert len(result.by_cohort.plot().get_yticks()) == 3
    plt.close("all")
    assert "Doubts: none" in str(result) and isinstance(result.by_period.to_frame(), pd.DataFrame)
    opened = pickle.loads(pickle.dumps(result))
    assert str(opened) == str(result) and repr(opened.comparisons) == repr(result.comparisons)
    others = [study(counties(seed=seed)) for seed in (1, 2)]
    pooled = torchcfd.pool(each.by_event_time for each in others)
    np.testing.assert_allclose(pooled.estimate, np.mean([each.by_event_time.estimate for each in others], 0))
    assert torchcfd.pool(others).estimate == pytest.approx(pooled.overall.estimate)
    with pytest.raises(ValueError, match="several comparisons"):
        result.sensitivity()
