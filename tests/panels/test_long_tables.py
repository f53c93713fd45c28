import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchcfd
from tests.panels.cases import counties, study

DATA = counties()
TREATED = DATA[DATA.law & (DATA.year == 2003)].id.iloc[0]
NAMES = ["winter", "spring", "summer", "autumn", "advent"]


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=1, random_state=0),
        pl.from_pandas(DATA),
        {name: values.to_numpy() for name, values in DATA.items()},
        DATA.assign(year=pd.to_datetime(DATA.year.astype(str), format="%Y")),
        DATA.assign(year=pd.to_datetime(DATA.year.astype(str), format="%Y").dt.to_period("Y")),
        DATA.assign(year=pd.Categorical.from_codes(DATA.year - 2001, NAMES, ordered=True)),
        DATA.assign(year=DATA.year.astype("category")),
        DATA.assign(year=(DATA.year - 2000) ** 2 / 4),
        DATA.assign(id="county " + DATA.id.astype(str)),
        DATA.assign(id=DATA.id + 2**60),
        DATA.assign(law=np.where(DATA.law, "Yes", "No")),
    ],
)
def test_any_form_of_the_table(data):
    result = study(data)
    expected = study(DATA)
    np.testing.assert_allclose(result.by_event_time.band, expected.by_event_time.band)
    assert result.doubts == () and len(result.by_cohort.levels) == 2


def test_units_of_zero_weight_are_as_if_absent():
    result = study(DATA, sample_weight=DATA.id % 4 > 0)
    assert result.interval == pytest.approx(study(DATA[DATA.id % 4 > 0]).interval)


def without(unit, years):
    return DATA[~((DATA.id == unit) & DATA.year.isin(years))]


def test_a_gap_leaves_the_unit_out_of_those_comparisons_alone():
    with pytest.warns(torchcfd.BalanceWarning, match=f"periods are missing in the unit {TREATED}"):
        result = study(without(TREATED, [2004]))
    takes_part = [year for (_, year), each in result.comparisons.items() if TREATED in each.units]
    assert takes_part == [2002, 2003, 2005]
    assert result.comparisons[2003, 2005].estimate == study(DATA).comparisons[2003, 2005].estimate


@pytest.mark.parametrize(
    "data",
    [
        without(TREATED, [2001, 2002]),
        without(TREATED, [2003]),
        DATA.assign(law=DATA.law | (DATA.id == TREATED)),
    ],
)
def test_a_unit_with_no_known_start_is_named(data):
    with pytest.warns(
        torchcfd.BalanceWarning, match=f"just before the treatment began in the unit {TREATED}"
    ):
        result = study(data)
    assert result.estimate == pytest.approx(study(DATA[DATA.id != TREATED]).estimate)


def test_periods_with_no_controls_left():
    with pytest.warns(torchcfd.BalanceWarning, match="No effect can be estimated for 2 treated periods"):
        result = study(counties(starts=(2003, 2005)), controls="not_yet")
    assert result.by_period.levels == (2003, 2004) and result.by_cohort.levels == (2003,)


EVER = DATA.groupby("id").law.transform("max")


@pytest.mark.parametrize(
    "data, options, message",
    [
        (pd.concat([DATA, DATA[7:8]]), {}, "unit 1 has 2 rows for the period 2003"),
        (
            DATA.assign(law=DATA.law & ((DATA.id != TREATED) | (DATA.year < 2005))),
            {},
            f"off again in the unit {TREATED}",
        ),
        (DATA.assign(law=EVER), {}, "zero until the treatment starts"),
        (DATA.assign(law=EVER * 2003), {}, "period of the first treatment"),
        (DATA.assign(law=0), {}, "no unit is ever treated"),
        (DATA[EVER], {}, "controls='not_yet'"),
        (counties(starts=(2003,)), {"controls": "not_yet"}, "No treated period has"),
        (DATA.assign(year="y" + DATA.year.astype(str)), {}, "has no order"),
        (DATA.assign(year=DATA.year.where(DATA.index > 0)), {}, "time 'year' has 1 missing"),
        (DATA.assign(y=DATA.y.where(DATA.index > 0)), {}, "outcome 'y' has 1 missing"),
        (
            DATA.assign(size=DATA["size"].where(DATA.index > 0)),
            {"covariates": "size"},
            "For the cohort of 2003 in 2002",
        ),
        (DATA, {"covariates": "law"}, "both the treatment and a covariate"),
        (DATA, {"cluster": "year"}, "cluster 'year' changes over time in 120 units"),
        (DATA.assign(w=DATA.index != 3), {"sample_weight": "w"}, "weight changes over time in the unit 0"),
        (DATA, {"outcome_model": "forest"}, "outcome_model must be"),
        (DATA, {"unit": "county"}, "unit 'county' is not a column"),
        (DATA, {"unit": "year"}, "both the unit and the time"),
        (DATA, {"controls": "notyet"}, "Did you mean 'not_yet'"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        study(data, **options)
