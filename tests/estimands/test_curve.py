"""A dose with the other options, on tables whose curve is known and whose noise is small."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

from torchcfd import BalanceWarning, balance, estimate, pool

AT = np.array([-1.0, 0.0, 1.0])
pytestmark = pytest.mark.filterwarnings("ignore:The imbalance left")


def mean(data, dose):
    return 10 + 2 * data.age + dose * (1 + (data.site == "north") + data.age / 2)


def table(rows=240, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"age": random.normal(size=rows), "site": random.choice(["north", "south"], rows)})
    data["dose"] = 0.4 * data.age + 0.6 * (data.site == "north") - 0.3 + random.normal(size=rows)
    data["y"] = mean(data, data.dose) + noise * random.normal(size=rows)
    return data


def truth(rows):
    return np.array([mean(rows, dose).mean() for dose in AT])


def curve_of(data, covariates=("age", "site"), **options):
    return estimate(data, "dose", "y", covariates, continuous=True, **{"at": AT} | options)


DATA = table()


@pytest.fixture(scope="module")
def by_site():
    return curve_of(DATA, ["age"], by="site")


def test_each_level_gets_the_curve_of_its_own_rows(by_site):
    assert by_site.levels == ("north", "south") and by_site.estimate.shape == (2, 3)
    np.testing.assert_allclose(by_site.estimate, [truth(rows) for _, rows in DATA.groupby("site")], atol=0.06)
    shares = DATA.site.value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(by_site.overall.estimate, shares @ by_site.estimate)
    assert by_site.heterogeneity.p_value[2] < 0.01 < by_site.heterogeneity.p_value[1]


def test_the_levels_in_the_table_the_report_and_the_plot(by_site):
    frame = by_site.to_frame()
    assert frame.level.tolist() == 3 * ["north"] + 3 * ["south"] + 3 * ["overall"]
    assert frame.band_upper[5] == by_site.band[1][1, 2] and frame.estimate[6] == by_site.overall.estimate[0]
    assert f"{by_site.estimate[1, 0]:.3f}" in next(
        line for line in str(by_site).splitlines() if line.startswith("south")
    )
    lines = [line for line in by_site.plot(Figure().subplots()).lines if len(line.get_ydata())]
    np.testing.assert_array_equal([line.get_ydata() for line in lines], by_site.estimate)


def test_a_stratum_is_weighted_and_regressed_as_its_own_table_would_be():
    fit = balance(DATA, "dose", "age", continuous=True, by="site")
    for _, rows in DATA.groupby("site"):
        alone = balance(rows, "dose", "age", continuous=True).weights
        np.testing.assert_allclose(fit.weights[rows.index], alone, atol=1e-5)
    # The site confounds the dose, and only the strata adjust for it.
    data = DATA.assign(y=DATA.dose + 5 * (DATA.site == "north"))
    curve = fit.dose_response(data.y, at=AT, reference=0)
    np.testing.assert_allclose(curve.estimate, AT, atol=1e-4)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_target_gets_its_own_curve(weighted):
    target = table(150, seed=1).assign(age=lambda rows: 0.6 + rows.age / 2)

    def toward(**options):
        if weighted:
            return balance(DATA, "dose", ["age", "site"], continuous=True, target=target).dose_response(
                "y", AT, **options
            )
        return curve_of(DATA, target=target, **options)

    curve = toward()
    assert np.abs(truth(target) - truth(DATA)).min() > 0.7
    np.testing.assert_allclose(curve.estimate, truth(target), atol=0.3 if weighted else 0.05)
    fixed = toward(fixed_target=True)
    assert len(curve.influence) == 240 + 150 and len(fixed.influence) == 240
    # The target's rows add the variance of a mean of 150.
    added = np.array([mean(target, dose).var(ddof=0) / 150 for dose in AT])
    np.testing.assert_allclose(curve.std_error**2 - fixed.std_error**2, added, rtol=0.1)


def test_missing_outcomes_are_weighted_for():
    is_missing = np.random.default_rng(1).random(240) < 1 / (1 + np.exp(0.5 - 1.5 * DATA.age))
    data = DATA.assign(y=DATA.y.mask(is_missing))
    curve = curve_of(data, missing_outcome="weight")
    assert np.abs(truth(data.dropna()) - truth(DATA)).min() > 0.5
    np.testing.assert_allclose(curve.estimate, truth(DATA), atol=0.08)
    assert curve.lost == is_missing.sum() and not curve.fit.weights[is_missing].any()
    with pytest.raises(ValueError, match="missing_outcome='weight'"):
        curve_of(data)


def test_a_ratio_is_that_of_the_curves_means():
    means = curve_of(DATA)
    ratio = curve_of(DATA, measure="ratio", reference=0)
    np.testing.assert_allclose(ratio.estimate, means.estimate / means.estimate[1])
    terms = means.influence / means.estimate
    np.testing.assert_allclose(ratio.influence, terms - terms[:, 1:2], atol=1e-12)
    assert ratio.interval[0][1] == ratio.interval[1][1] == ratio.p_value[1] == 1
    assert curve_of(DATA, measure="ratio").reference == -1


def test_a_wrong_learner_is_corrected():
    data = DATA.assign(y=DATA.y + DATA.dose**2)
    curve = curve_of(data, outcome_model=LinearRegression())
    np.testing.assert_allclose(curve.estimate, truth(DATA) + AT**2, atol=0.15)
    assert curve.outcome_model == "LinearRegression"


def test_curves_are_pooled_by_rubins_rules():
    curves = [curve_of(DATA.assign(y=DATA.y + shift * DATA.dose)) for shift in (0, 0.1, 0.3)]
    pooled = pool(curves)
    estimates = np.array([curve.estimate for curve in curves])
    within = np.mean([curve.std_error**2 for curve in curves], 0)
    np.testing.assert_allclose(pooled.estimate, estimates.mean(0))
    np.testing.assert_allclose(pooled.std_error**2, within + 4 / 3 * estimates.var(0, ddof=1))
    assert pooled.imputations == 3 and pooled.fit is None and (pooled.band[1] > pooled.interval[1]).all()
    assert pooled.plot(Figure().subplots()) and "pooled over 3" in str(pooled)
    with pytest.raises(ValueError, match="same at="):
        pool([curves[0], curve_of(DATA, at=AT / 2)])
    with pytest.raises(TypeError, match="first one's kind"):
        pool([curves[0], estimate(DATA, "site", "y", "age", focal="north")])


def test_the_bounds_of_a_change_along_the_curve():
    """In a trial with a linear outcome, the change is about a regression's slope, whose scale is known."""
    random = np.random.default_rng(0)
    data = {"dose": random.uniform(-2, 2, 600)}
    data["y"] = data["dose"] + random.normal(size=600)
    curve = estimate(data, "dose", "y", [], continuous=True, at=AT)
    bounds = curve.sensitivity(0.2, 0.2)
    against_lowest = estimate(data, "dose", "y", [], continuous=True, at=AT, reference=-1)
    assert bounds.estimate == pytest.approx(against_lowest.estimate[2])
    assert bounds.bounds == pytest.approx(against_lowest.sensitivity(0.2, 0.2, dose=1).bounds)
    # With noise of one variance, S is √n times the standard error.
    scale = (bounds.bounds[1] - bounds.estimate) / (0.2 * 0.2 / 0.8) ** 0.5
    assert scale == pytest.approx(600**0.5 * against_lowest.std_error[2], rel=0.1)
    with pytest.raises(ValueError, match="compared with itself"):
        curve.sensitivity(dose=-1)
    with pytest.raises(ValueError, match="one of the curve's doses"):
        curve.sensitivity(dose=0.5)


def test_with_no_events_the_band_is_wilsons_and_not_empty():
    with pytest.warns(BalanceWarning, match="is 0 in every row"):
        curve = curve_of(DATA.assign(y=0.0))
    assert (curve.interval[0] == 0).all() and (curve.interval[1] > 3.84 / 244).all()
    assert (curve.interval[1] < curve.band[1]).all() and (curve.band[1] < 0.3).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"dose": DATA.dose + 20 * (DATA.site == "north")},
            {"by": "site", "at": None},
            "share no range of doses",
        ),
        (
            {"site": np.arange(240) < 12},
            {"by": "site"},
            "20 rows at least, but there are 12 where site = True",
        ),
        (
            {"dose": DATA.dose.where(DATA.site == "north", 0)},
            {"by": "site"},
            "site = south have only the doses 0",
        ),
        ({}, {"measure": "ratio", "at": 1}, "Name the other with reference="),
        ({"y": DATA.y - 10}, {"measure": "ratio"}, "that of 'y' at a dose of -1 is -"),
        ({}, {"measure": "odds_ratio"}, "zeros and ones"),
    ],
)
def test_what_no_curve_can_answer(change, options, message):
    with pytest.raises(ValueError, match=message):
        curve_of(DATA.assign(**change), ["age"], **options)


def test_a_dose_that_one_stratum_never_gets_is_a_doubt():
    data = DATA.assign(dose=DATA.dose.where(DATA.site == "north", -DATA.dose.abs()))
    with pytest.warns(BalanceWarning, match="No row where site = south has a dose near 1.0"):
        curve_of(data, ["age"], by="site")


def events_that_vanish_at_low_doses():
    random = np.random.default_rng(0)
    age, dose = random.normal(size=(2, 300))
    return {"age": age, "dose": dose, "y": (random.random(300) < dose / 2) * 1}


def test_a_ratio_leaves_out_the_default_doses_where_the_curve_is_not_positive():
    fit = balance(events_that_vanish_at_low_doses(), "dose", "age", continuous=True)
    with pytest.warns(BalanceWarning):
        risks = fit.dose_response("y")
    is_positive = risks.estimate > 0
    assert not is_positive.all()
    with pytest.warns(BalanceWarning):
        ratios = fit.dose_response("y", measure="ratio", reference=risks.doses[-1])
    assert any("they are left out" in doubt for doubt in ratios.doubts)
    np.testing.assert_array_equal(ratios.doses, risks.doses[is_positive])
    inside = risks.estimate[is_positive] < 1  # a risk is shown as at most one
    assert inside[-1]
    expected = risks.estimate[is_positive] / risks.estimate[-1]
    np.testing.assert_allclose(ratios.estimate[inside], expected[inside])


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_only_a_default_reference_moves_away_from_where_the_curve_is_not_positive():
    data = table()
    data["y"] -= 10  # which crosses zero near the middle dose
    fit = balance(data, "dose", ["age", "site"], continuous=True)
    ratios = fit.dose_response("y", measure="ratio")
    assert ratios.reference == ratios.doses[len(ratios.doses) // 2] > 0
    assert any("The reference is the middle dose" in doubt for doubt in ratios.doubts)
    for chosen in [{"reference": -1.5}, {"at": [-1.5, 1, 1.5]}]:
        with pytest.raises(ValueError, match="at a dose of -1.5 is -.*Choose other doses with at="):
            fit.dose_response("y", measure="ratio", **chosen)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_every_stratum_that_lacks_a_dose_is_named():
    data = DATA.assign(dose=DATA.dose + 3 * (DATA.site == "north"))
    curve = balance(data, "dose", "age", continuous=True).dose_response("y", [-2, 1.5, 5], by="site")
    gaps = [doubt for doubt in curve.doubts if doubt.startswith("No row")]
    assert [gap.split(", so")[0] for gap in gaps] == [
        "No row where site = north has a dose near -2.0",
        "No row where site = south has a dose near 5.0",
    ]


def test_curves_of_different_populations_are_not_pooled():
    def curve(**options):
        return balance(DATA, "dose", "age", continuous=True, **options).dose_response("y", AT)

    with pytest.raises(ValueError, match="estimand='Dose response in the target', but the first"):
        pool([curve(), curve(target=table(seed=1)[["age"]])])


def test_a_stratum_in_one_cluster_is_refused_in_a_doses_terms():
    with pytest.raises(ValueError, match=r"^The sample where site = north has a single cluster.*model\.$"):
        curve_of(DATA, ["age"], by="site", cluster="site")
