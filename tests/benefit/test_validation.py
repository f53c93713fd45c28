import pickle

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import torchcfd
from tests.benefit.cases import COVARIATES, DATA, estimate, people, usual
from torchcfd.benefit.ranking import SHARES, Ranking
from torchcfd.models import CounterfactualRegression


def by_definition(scores, effects):
    """The RATE, the Qini coefficient and the Qini curve, with tied rows averaged."""
    effects = np.array([effects[scores == score].mean() for score in scores])[np.argsort(-scores)]
    shares = np.arange(1, len(scores) + 1) / len(scores)
    excess = np.array([effects[:top].mean() for top in range(1, len(scores) + 1)]) - effects.mean()
    return excess.mean(), (shares * excess).mean(), np.interp(SHARES, shares, shares * excess)


@pytest.mark.parametrize("column", ["income", "age", "people"])
def test_the_figures_are_as_defined(column):
    effect = usual()
    scores = DATA[column].to_numpy()
    validation = effect.validate(column)
    rate, qini, curve = by_definition(scores, effect.scores)
    assert validation.rate.estimate == pytest.approx(rate) and validation.qini.estimate == pytest.approx(qini)
    np.testing.assert_allclose(validation.qini_curve.estimate, curve)
    assert validation.calibration.estimate == pytest.approx(np.polyfit(scores, effect.scores, 1)[0])
    assert len(validation.groups.levels) == min(4, DATA[column].nunique())


def test_the_groups_are_the_quantiles_of_the_score():
    effect = usual()
    groups = effect.validate(DATA.income, groups=3).groups
    by_third = effect.scores[DATA.income.argsort()].reshape(3, -1)
    np.testing.assert_allclose(groups.estimate, by_third.mean(1))
    np.testing.assert_allclose(np.linalg.norm(groups.influence, axis=0), by_third.std(1) / 10)


@pytest.mark.parametrize("decimals", [0, 9], ids=["tied", "distinct"])
def test_the_standard_errors_are_the_spread_over_samples(decimals):
    """With an effect that varies far more than the noise, the error of the scores' quantiles counts."""
    random = np.random.default_rng(0)
    estimates = []
    errors = []
    for scores, noise in random.normal(size=(600, 2, 400)):
        scores = scores.round(decimals)
        ranking = Ranking(scores, np.full(400, 1 / 400), (5 + 3 * scores + noise) / 400)
        figures = ranking.average(-1), ranking.average(0), ranking.curve()
        estimates.append(np.concatenate([each.estimate for each in figures]))
        errors.append(np.concatenate([np.linalg.norm(each.influence, axis=0) for each in figures]))
    ratios = np.mean(errors, 0) / np.std(estimates, 0)
    np.testing.assert_allclose(ratios[:2], 1, atol=0.1)
    np.testing.assert_allclose(ratios[2:], 1, atol=0.2)


def test_our_own_predictions_find_a_real_pattern():
    validation = usual().validate()
    assert validation.calibration.interval[0] < 1 < validation.calibration.interval[1] + 0.1
    assert (
        max(validation.rate.p_value, validation.qini.p_value, validation.groups.heterogeneity.p_value) < 1e-4
    )
    assert (np.diff(validation.groups.estimate) > 0).all() and validation.doubts == ()
    assert "do have larger effects" in str(validation) and "Judged on 240 rows" in str(validation)
    assert repr(pickle.loads(pickle.dumps(validation))) == repr(validation)
    groups, curve = validation.plot()
    np.testing.assert_allclose(curve.lines[0].get_ydata()[1:-1], validation.qini_curve.estimate)
    np.testing.assert_allclose(groups.lines[0].get_ydata(), validation.groups.estimate)


def test_a_function_never_sees_the_rows_that_it_scores():
    """One that memorises the scores would look perfect if it did."""
    effect = usual()
    seen = []

    def memorising(earlier):
        seen.append(earlier)
        return np.where(earlier, effect.scores, DATA.income)

    validation = effect.validate(memorising)
    assert [each.sum() for each in seen] == [60, 120, 180, 240] and (
        np.diff(np.array(seen, int), axis=0) >= 0
    ).all()
    assert validation.rate.p_value > 0.01 and not validation.rate.influence[seen[0]].any()


def test_clusters_stay_in_one_fold(few_steps):
    seen = []
    estimate(cluster=DATA.index // 5).validate(lambda earlier: seen.append(earlier) or DATA.age)
    assert all((np.ptp(each.reshape(-1, 5) * 1, axis=1) == 0).all() for each in seen)


def test_a_network_is_refitted_and_left_as_it_was():
    model = CounterfactualRegression(steps=2, folds=2, seed=0)
    validation = usual().validate(model)
    assert validation.rate.p_value < 1e-3 and not model.__sklearn_is_fitted__()


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "att"},
        {"target": people(200, 1)},
        {"sample_weight": DATA.people - 1, "outcome_model": Ridge()},
        {"by": "region", "outcome": DATA.y.where(DATA.index % 6 > 0), "missing_outcome": "weight"},
    ],
    ids=lambda options: ", ".join(options),
)
def test_in_any_population(options, few_steps):
    effect = estimate(**options)
    true = effect.validate("effect")
    assert abs(true.calibration.estimate - 1) < 3 * true.calibration.std_error < 0.6
    assert effect.validate().qini.interval[0] > 0


def test_the_fitted_effects_are_a_doubt():
    effect = usual()
    with pytest.warns(torchcfd.BalanceWarning, match="have seen their rows' outcomes"):
        assert effect.validate(100 * effect.individual().estimate).rate.doubts


@pytest.mark.parametrize(
    ("scores", "options", "message"),
    [
        (np.ones(300), {}, "the same for all rows"),
        (np.ones(299), {}, r"shape \(299,\), but data has 300 rows"),
        (DATA.age.where(DATA.index > 0), {}, "1 missing value"),
        ("y", {}, "the outcome itself"),
        ("region", {}, "must hold numbers"),
        ("age", {"groups": 1}, "at least 2"),
        ("age", {"groups": 50}, "too few for 50 groups"),
        (Ridge(), {}, "Pass a function"),
    ],
)
def test_scores_that_cannot_serve(scores, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        usual().validate(scores, **options)


def test_too_little_to_learn_from(few_steps):
    with pytest.raises(ValueError, match="With no covariates"):
        torchcfd.estimate(DATA, "t", "y", []).validate()
    with pytest.warns(torchcfd.BalanceWarning), pytest.raises(ValueError, match="too few rows"):
        torchcfd.estimate(DATA.assign(t=DATA.index < 9), "t", "y", COVARIATES).validate()
