"""The p-value, the band and the influence, which every result has."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats

import torchcfd
from tests.release.grid import COVARIATES, table

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
DATA = table()


@pytest.fixture(scope="module")
def fit():
    return torchcfd.balance(DATA, "took", COVARIATES)


def test_the_p_value_of_estimate_is_the_t_tests():
    for measure, statistic in (("difference", lambda value: value), ("ratio", np.log)):
        effect = torchcfd.estimate(DATA, "arm", "y", COVARIATES, measure=measure)
        expected = 2 * stats.t.sf(
            abs(statistic(effect.estimate)) / effect.std_error, effect.degrees_of_freedom
        )
        np.testing.assert_allclose(effect.p_value, expected)


@pytest.mark.parametrize("inference", ["influence", "subsampling", "bootstrap", "paper"])
def test_the_p_value_is_at_the_level_just_where_the_interval_touches_zero(fit, inference):
    options = {"draws": 40, "seed": 0, "level": 0.9} | (
        {} if inference in ("influence", "bootstrap") else {"sizes": 40}
    )
    for end in fit.effect("y", inference, **options).interval:
        moved = fit.effect(DATA["y"] - end * DATA["took"], inference, **options)
        assert moved.p_value == pytest.approx(0.1, abs=1e-4)


def test_one_estimate_has_its_interval_as_its_band_and_no_interval_has_nothing(fit):
    effect = fit.effect("y", "influence")
    assert effect.band == effect.interval
    bare = fit.effect("y", None)
    assert bare.band is bare.p_value is bare.influence is None


def band_in_standard_errors(effect):
    return (effect.band[1] - effect.estimate) / effect.std_error


def test_the_band_of_two_groups_against_one_is_dunnetts():
    """With groups of one size the two errors have a correlation of a half, and Dunnett's table has 2.21."""
    rows = np.arange(3000)
    y = torch.tensor(np.tile(np.random.default_rng(0).normal(size=(1000, 1)), 3).ravel())
    fit = torchcfd.balance({"z": rows % 3, "x": rows // 3 % 2, "y": y}, "z", "x", method="ipw")
    np.testing.assert_allclose(band_in_standard_errors(fit.effect("y", "influence")), 2.212, atol=0.02)


def test_a_copy_of_an_outcome_does_not_widen_the_band_whatever_its_unit():
    fit = torchcfd.balance(DATA, "took", COVARIATES, method="ipw")
    copies = fit.effect(np.c_[DATA["y"], 1e-12 * DATA["y"]], "influence")
    np.testing.assert_allclose(band_in_standard_errors(copies), 1.96, atol=0.025)
    noise = np.random.default_rng(1).normal(size=200)
    apart = fit.effect(np.c_[DATA["y"], 1e-12 * noise], "influence")
    np.testing.assert_allclose(
        band_in_standard_errors(apart), stats.norm.ppf((1 + 0.95**0.5) / 2), atol=0.025
    )


def test_the_levels_share_a_band_and_the_overall_effect_has_its_own(fit):
    effect = fit.effect("y", by="sex", draws=40, sizes=60, seed=0)
    assert (effect.band[0] < effect.interval[0]).all() and (effect.interval[1] < effect.band[1]).all()
    assert effect.overall.band == effect.overall.interval


def test_the_influence_is_that_of_a_weighted_regression():
    fit = torchcfd.balance(DATA, "took", COVARIATES, method="entropy")
    effect = fit.effect("y", "influence")
    design = sm.add_constant(DATA["took"] * 1.0)
    regression = sm.WLS(DATA["y"], design, fit.weights).fit()
    expected = (design * (fit.weights * regression.resid)[:, None]) @ regression.normalized_cov_params[1]
    np.testing.assert_allclose(effect.influence, expected, atol=1e-12)
    assert np.linalg.norm(effect.influence) == pytest.approx(effect.std_error)


@pytest.mark.parametrize(
    "options", [{}, {"instrument": "offered"}, {"by": "sex", "measure": "ratio"}, {"cluster": "school"}]
)
def test_the_norm_of_the_influence_is_the_sampling_part_of_the_error(options):
    effect = torchcfd.estimate(DATA, "took", ["y", "passed"], COVARIATES, **options)
    assert effect.influence.shape == (200, *effect.estimate.shape)
    whole = effect.overall or effect
    terms = whole.influence.reshape(40, 5, 2).sum(1) if "cluster" in options else whole.influence
    np.testing.assert_allclose(np.square(terms).sum(0), whole.std_error**2 * (1 - effect._allowance[0]))


def test_the_influence_has_a_place_for_every_row_that_was_given():
    weights = np.arange(200) % 4
    target = table(30, 1) | {"people": np.arange(30) % 3}
    options = {"sample_weight": weights, "target": target, "target_weight": "people"}
    influence = torchcfd.estimate(DATA, "took", "y", COVARIATES, **options).influence
    np.testing.assert_array_equal(influence != 0, np.r_[weights, target["people"]] > 0)
    x, z, y = (torch.tensor(DATA[name] * 1.0) for name in ("age", "took", "y"))
    on_tensors = torchcfd.estimate_effect(x[:, None], z, y, sample_weight=weights, inference="influence")
    np.testing.assert_array_equal(on_tensors.influence != 0, weights > 0)


def test_a_pooled_risk_stays_in_its_range_and_keeps_its_score_interval():
    tables = [DATA | {"age": table(seed=seed)["age"], "y": DATA["rare"] & ~DATA["took"]} for seed in range(3)]
    effects = [torchcfd.estimate(data, "took", "y", "age") for data in tables]
    pooled = torchcfd.pool(effects)
    lower, upper = pooled.mean_intervals[True]
    assert lower == 0 and upper >= np.mean([effect.mean_intervals[True][1] for effect in effects])
    assert [doubt for doubt in pooled.doubts if "few events" in doubt] == [effects[0].doubts[0]]
    np.testing.assert_allclose(pooled.influence, np.mean([effect.influence for effect in effects], 0))
