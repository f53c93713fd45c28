import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchcfd
from tests.regimes.cases import over_time, patients

pytestmark = pytest.mark.usefixtures("few_steps")
DATA = patients(200, habit=2.0)
THREE = patients(240, 3)
IS_LAST = DATA.visit == 1


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=1, random_state=0),
        pl.from_pandas(DATA),
        {name: values.to_numpy() for name, values in DATA.items()},
        DATA.assign(visit=pd.to_datetime(DATA.visit, unit="D")),
        DATA.assign(visit=pd.Categorical.from_codes(DATA.visit, ["spring", "autumn"], ordered=True)),
        DATA.assign(id=DATA.id.map("patient {:03}".format)),
        DATA.assign(drug=DATA.drug == 1),
        DATA.assign(drug=DATA.drug + 1),
        DATA.assign(drug=np.where(DATA.drug, "YES", "no")),
        DATA.assign(y=DATA.y.where(IS_LAST)),
        DATA.assign(y=DATA.y.where(IS_LAST, -999)),
        DATA.assign(ill=1e6 + 1e3 * DATA.ill),
    ],
)
def test_any_form_of_the_table(data):
    effect = over_time(data)
    assert effect.interval == pytest.approx(over_time(DATA).interval, rel=1e-4)
    assert effect.doubts == () and len(effect.balance_table("never", effect.periods[1])) == 2


def test_a_value_a_sequence_and_a_rule_can_say_the_same():
    forms = 1, True, [1, 1], np.ones(2), lambda history: 1, lambda history: np.ones(len(history), bool)
    means = over_time(DATA, regimes=dict(enumerate(forms))).means
    assert len(set(means.values())) == 1


def test_what_a_rule_reads():
    seen = []

    def rule(history):
        earlier = history.lag("drug", default=-1), history.so_far("drug")
        seen.append(
            (history.period, history.step, history["visit"], history["ill"], history.so_far("ill"), *earlier)
        )
        return 0

    over_time(THREE.assign(visit=10 * THREE.visit), regimes={"rule": rule})
    ill, drug = (THREE.pivot(index="id", columns="visit", values=name).to_numpy() for name in ("ill", "drug"))
    for t, values in enumerate(seen):
        expected = 10 * t, t, 10 * t, ill[:, t], ill[:, : t + 1], drug[:, t - 1] if t else -1, drug[:, :t]
        for value, wanted in zip(values, expected, strict=True):
            np.testing.assert_array_equal(value, wanted)
    assert len(seen) == 3


def test_named_levels_factors_and_missing_covariates():
    dose = np.where(DATA.drug == 0, "none", np.where(DATA.id % 3 > 0, "high", "low"))
    ward = np.where(np.arange(len(DATA)) % 5 > 1, "east", "west")
    data = DATA.assign(drug=dose, ward=ward, ill=DATA.ill.where(DATA.id % 17 > 0))
    regimes = {"none": "none", "by ward": lambda history: np.where(history["ward"] == "east", "high", "none")}
    effect = over_time(data, ["ill", "ward"], regimes=regimes, missing="indicator")
    assert effect.estimate < 0
    assert {"ward at 1=east", "ill at 0 (missing)"} <= set(effect.balance_table("by ward", 1)["covariate"])


def test_a_missing_last_outcome_is_a_drop_out_on_request():
    data = DATA.assign(y=DATA.y.where(DATA.id > 9))
    with pytest.raises(
        ValueError, match=r"missing in the last period, 1, in 10 units \(0, 1, 2 and 7 more\)"
    ):
        over_time(data)
    assert over_time(data, missing_outcome="weight").lost == 10


def test_units_of_zero_weight_are_as_if_absent():
    effect = over_time(DATA, sample_weight=DATA.id % 4 > 0)
    assert effect.interval == pytest.approx(over_time(DATA[DATA.id % 4 > 0]).interval, rel=1e-3)


def without(data, unit, visit):
    return data[(data.id != unit) | (data.visit != visit)]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (without(DATA, 7, 0), {}, "no row for the first period, 0, in the unit 7"),
        (without(THREE, 7, 1), {}, "missing before a later one in the unit 7"),
        (pd.concat([DATA, DATA[14:15]]), {}, "The unit 7 has 2 rows for the period 0"),
        (DATA.assign(y=DATA.y.where(~IS_LAST)), {}, "missing in every row of the last period"),
        (DATA.assign(y="high"), {}, "must hold numbers"),
        (DATA.assign(ill=DATA.ill.where(DATA.id > 0)), {}, "'ill' has 2 missing values"),
        (DATA.assign(drug=DATA.drug.where(DATA.id > 0)), {}, "'drug' has 2 missing values"),
        (DATA.assign(drug=DATA.ill), {}, "looks continuous.*Cut it into a few groups"),
        (DATA.assign(drug=np.where(DATA.drug, "a", "b")), {}, "no default of never against always"),
        (DATA.assign(drug=DATA.drug * ~IS_LAST), {}, "No unit follows the regime 'always' through visit 1"),
        (
            DATA.assign(drug=DATA.drug * IS_LAST),
            {"regimes": {"rule": lambda history: history["ill"] > 1}},
            "'rule' at visit 0: The regime prescribes drug = 1 for",
        ),
        (DATA, {"covariates": ["ill", "y"]}, "the same in all of a unit's rows"),
        (DATA, {"covariates": ["ill", "drug"]}, "both the treatment and a covariate"),
        (DATA, {"covariates": "il"}, "Did you mean 'ill'"),
        (DATA, {"covariates": None}, r"pass \[\]"),
        (DATA, {"regimes": [0, 1]}, "regimes must be a dict"),
        (DATA, {"regimes": {"high": 2}}, "regime 'high': The treatment 'drug' is never 2"),
        (DATA, {"regimes": {"long": [0, 1, 1]}}, "each of the 2 periods"),
        (DATA, {"regimes": {"rule": lambda history: [0, 1]}}, "one for each of the 200 units at visit 0"),
        (DATA, {"regimes": {"rule": lambda history: history["y"] > 0}}, "may read only"),
        (DATA, {"regimes": {"rule": lambda history: history["drug"]}}, r"not known yet.*lag\('drug'\)"),
        (DATA, {"regimes": {"rule": lambda history: history.lag("drug")}}, "is never nan"),
        (DATA, {"sample_weight": 1 + DATA.visit}, "changes over time"),
        (DATA, {"cluster": "visit"}, "changes over time"),
        (DATA, {"cluster": 0 * DATA.id}, "single cluster"),
        (DATA, {"measure": "odds_ratio"}, "needs outcomes of zeros and ones"),
        (DATA, {"outcome_model": "forest"}, "outcome_model must be"),
    ],
)
def test_an_error_names_its_cause(data, options, message):
    before = data.copy()
    with pytest.raises(ValueError, match=message):
        over_time(data, **options)
    pd.testing.assert_frame_equal(data, before)


def far_apart():
    """Most units stop at the last visit, and those that go on are far more ill."""
    goes_on = DATA.drug * ((DATA.id % 4 == 0) | ~IS_LAST)
    return DATA.assign(drug=goes_on, ill=DATA.ill + 9 * goes_on * IS_LAST)


def ended_by_events():
    dies = (DATA.id % 9 == 0) & ~IS_LAST | (DATA.id % 4 == 1) & IS_LAST
    return DATA.assign(y=dies)[~IS_LAST | (DATA.id % 9 > 0)]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            THREE.assign(drug=THREE.drug * ((THREE.visit != 1) | (THREE.id < 50))),
            {},
            "Few units follow the regime 'always' through visit 1",
        ),
        (
            DATA.assign(drug=DATA.drug | (IS_LAST & (DATA.ill > 0))),
            {},
            "'never' at visit 1: No weights can reach.*ill at 1 is from",
        ),
        (far_apart(), {}, "standard deviations from their target"),
        (ended_by_events(), {}, "end with an outcome of one, in 0"),
        (DATA.assign(y=DATA.id % 67 == 0), {}, "so few events"),
        (DATA.assign(copy=DATA.y), {"covariates": ["ill", "copy"]}, "is among the covariates, as 'copy'"),
        (DATA.assign(ill=DATA.ill.where(DATA.id % 40 > 0, -999)), {}, "is -999 in 10 rows"),
        (DATA.assign(y=DATA.y.where(DATA.id % 40 > 0, 9999)), {}, "is 9999 in 5 rows"),
        (DATA, {"cluster": DATA.id % 12}, "only 12 clusters"),
    ],
)
def test_a_doubt_is_raised_kept_and_printed(data, options, message):
    with pytest.warns(torchcfd.BalanceWarning) as caught:
        effect = over_time(data, **options)
    assert list(effect.doubts) == [str(each.message) for each in caught]
    assert pd.Series([" ".join(str(effect).split())]).str.contains(message).all()


def test_the_remedy_for_a_treatment_that_switches_off_can_be_followed():
    with pytest.raises(ValueError, match="use estimate_over_time"):
        torchcfd.difference_in_differences(DATA, "drug", "y", time="visit")
    assert over_time(DATA).estimate < 0
