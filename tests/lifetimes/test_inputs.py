import datetime

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchcfd
from tests.lifetimes.cases import curves, patients, with_causes

DATA = patients()
DATA["years"] = np.ceil(DATA["years"] * 12) * 30  # in days
AT = [300, 600]
DIED = DATA["died"]
DURATIONS = pd.to_timedelta(DATA["years"], unit="D")


@pytest.mark.parametrize(
    "change, options",
    [
        ({"died": DIED * 1.0}, {}),
        ({"died": np.where(DIED, "Yes", "no")}, {}),
        ({"died": pd.Categorical(np.where(DIED, "dead", "Censored"))}, {}),
        ({"died": np.where(DIED, "1", "0")}, {}),
        ({"died": DIED + 1}, {"censored": 1}),
        ({"died": ~DIED}, {"censored": True}),
        ({"died": np.where(DIED, "No", "Yes")}, {"censored": True}),
        ({"died": np.where(DIED, "dead", "alive")}, {"censored": "alive"}),
        ({"years": DATA["years"].astype(int)}, {}),
        ({"years": DURATIONS}, {}),
        ({"years": DURATIONS}, {"at": pd.to_timedelta(AT, unit="D")}),
        ({"years": DURATIONS.to_numpy()}, {"at": np.array(AT, "m8[D]"), "horizon": datetime.timedelta(600)}),
        ({"years": pl.Series(DURATIONS.to_numpy())}, {}),
        ({"years": DURATIONS.to_pytimedelta()}, {}),
    ],
)
def test_times_and_events_in_any_form(change, options):
    result = curves(DATA | change, **{"at": AT} | options)
    expected = curves(DATA, at=AT)
    assert result.to_dict() == expected.to_dict() and result.doubts == () and result.incidence == {}
    assert result.restricted_mean.estimate == expected.restricted_mean.estimate


def test_causes_by_name_and_with_no_censoring():
    codes = with_causes(DATA)["died"]
    named = curves(DATA | {"died": np.array(["censored", "relapse", "death"])[codes]}, at=AT)
    assert named.incidence["death"].to_dict() == curves(DATA | {"died": codes}, at=AT).incidence[2].to_dict()
    complete = curves(DATA | {"died": DIED + 1}, at=AT, censored=0)
    rows = DATA["treated"] == 1
    assert complete.incidence[2].means[1][0] == pytest.approx(np.mean((DIED & (DATA["years"] <= 300))[rows]))


def test_a_group_that_dies_out_has_a_curve_to_any_horizon():
    result = curves(DATA | {"died": np.ones(300)}, horizon=10**5)
    assert result.means[0][-1] == result.means[1][-1] == 0 and result.doubts == ()
    assert result.restricted_mean.means[0] == pytest.approx(DATA["years"][DATA["treated"] == 0].mean())
    assert 0 < result.mean_intervals[0][1][-1] < 0.05


def test_events_at_time_zero():
    data = DATA | {"years": DATA["years"] - 30}
    result = curves(data)
    assert result.times[0] == 0
    assert result.means[0][0] == pytest.approx(
        1 - np.mean((DIED & (data["years"] == 0))[DATA["treated"] == 0])
    )


def test_the_default_horizon_leaves_enough_at_risk():
    result = curves(DATA)
    assert min(each[-1] for each in result.at_risk.values()) >= 10 and result.doubts == ()
    assert result.horizon > np.median(DATA["years"])


def changed(name, value):
    values = DATA[name].astype(float)
    values[5] = value
    return {name: values}


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({"died": DIED + 1}, {}, "1 and 2, which is ambiguous.*censored=1"),
        ({"died": np.where(DIED, "dead", "alive")}, {}, "'alive', 'dead'. Say which"),
        ({"died": with_causes(DATA)["died"] + 1}, {}, "1, 2, 3. Say which"),
        ({}, {"censored": "lost"}, "not a value of the event"),
        ({"died": 0 * DIED}, {}, "no event at all"),
        ({"died": ["No"] * 300}, {}, "no event at all"),
        (changed("died", np.nan), {}, "event 'died' has 1 missing"),
        (changed("years", np.nan), {}, "time 'years' has 1 missing"),
        (changed("years", np.inf), {}, "1 infinite"),
        (changed("years", -3), {}, "negative in 1 row"),
        ({"years": DIED, "died": DATA["years"]}, {}, "time comes first"),
        ({"years": DIED * 1, "died": DATA["years"]}, {}, "time comes before"),
        ({"years": pd.Timestamp("2020") + DURATIONS}, {}, "holds dates"),
        ({"years": 0 * DATA["years"]}, {}, "horizon is zero"),
        ({}, {"horizon": 10}, "no event up to the horizon"),
        ({"died": DIED & (DATA["years"] < 900)}, {"horizon": 10**5}, "No row of group . was followed beyond"),
        ({"died": DIED & (DATA["years"] < 900)}, {"at": [10**5], "horizon": 300}, "was followed beyond"),
        ({}, {"at": [600, 300]}, "ascending"),
        ({}, {"at": []}, "from 1 to"),
        ({}, {"at": [-1]}, "zero or more"),
        ({}, {"horizon": [1, 2]}, "one time"),
        ({}, {"horizon": datetime.timedelta(300)}, "time column holds numbers"),
        ({}, {"measure": "odds_ratio"}, "measure must be"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        curves(DATA | change, **options)


def test_the_covariates_must_be_named():
    with pytest.raises(ValueError, match="covariates must name"):
        torchcfd.survival(DATA, "treated", "years", "died")
    with pytest.raises(ValueError, match="Name the event column"):
        torchcfd.survival(DATA, "treated", "years", covariates=[])


LAST = min(DATA["years"][DATA["treated"] == group].max() for group in (0, 1))


@pytest.mark.parametrize(
    "change, options, message",
    [
        ({}, {"horizon": LAST}, "still at risk"),
        ({"died": DIED & (DATA["treated"] == 0)}, {}, "Group 1 has only 0 events"),
        ({"died": np.where(np.arange(300) < 20, 99, DIED)}, {}, "is 99 in some rows"),
        ({"died": np.where(np.arange(300) < 3, 2, DIED)}, {}, "of the cause 2"),
        ({"copy": DIED}, {"covariates": ["copy"]}, "'died' is among the covariates"),
    ],
)
def test_a_doubt(change, options, message):
    with pytest.warns(torchcfd.BalanceWarning):
        result = curves(DATA | change, **options)
    assert any(message in doubt for doubt in result.doubts)
    assert all(each.doubts == result.doubts for each in result.incidence.values())


def test_an_event_column_whose_name_says_the_opposite():
    with pytest.warns(torchcfd.BalanceWarning, match="suggests the opposite"):
        torchcfd.survival(DATA | {"is_censored": ~DIED}, "treated", "years", "is_censored", [])


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("covariates", [[], ["sick"]])
def test_a_group_with_no_event_has_an_interval_of_some_width(covariates):
    result = curves(DATA | {"died": DIED & (DATA["treated"] == 0)}, covariates, at=AT)
    assert (result.means[1] == 1).all() and (result.mean_intervals[1][0] < 0.98).all()
    if covariates:
        assert result.restricted_mean.mean_intervals[1][0] < 595


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_the_plots():
    matplotlib.use("Agg")
    result = curves(with_causes(DATA), by="sick", horizon=600)
    ax = result.plot()
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), np.r_[1, result.overall.means[1]])
    at_risk = [(DATA["years"][DATA["treated"] == 0] >= time).sum() for time in ax.get_xticks()]
    assert [text.get_text() for text in ax.texts][: 2 + len(at_risk)] == [
        "Number at risk",
        "treated = 0",
        *map(str, at_risk),
    ]
    ax = result.incidence[2].plot("contrast", stratum=True)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), np.r_[0, result.incidence[2].estimate[1]])
    assert len(ax.collections) == 2 and ax.get_title() == "sick = True"
    plt.close("all")
