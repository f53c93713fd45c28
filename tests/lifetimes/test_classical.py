"""With no covariates, against lifelines and survRM2."""

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter, KaplanMeierFitter, datasets
from lifelines.utils import restricted_mean_survival_time

import torchcfd
from tests.lifetimes.cases import curves, patients, with_causes


def kaplan_meier(data, rows, **options):
    return KaplanMeierFitter().fit(data["years"][rows], data["died"][rows], **options)


@pytest.mark.parametrize("digits", [0, 1, 12])
def test_kaplan_meier_with_greenwoods_errors(digits):
    data = patients(700)
    data["years"] = data["years"].round(digits)
    result = curves(data, horizon=3)
    assert len(result.times) <= 101 and result.times[-1] == 3
    for label in (0, 1):
        fitter = kaplan_meier(data, data["treated"] == label)
        survival = fitter.predict(result.times).to_numpy()
        table = fitter.event_table
        sums = (table.observed / table.at_risk / (table.at_risk - table.observed)).cumsum().asof(result.times)
        ends = fitter.confidence_interval_.asof(result.times).to_numpy().T
        np.testing.assert_allclose(result.means[label], survival, atol=1e-12)
        np.testing.assert_allclose(result.mean_errors[label], survival * np.sqrt(sums), atol=1e-9)
        np.testing.assert_allclose(
            np.array(result.mean_intervals[label])[:, survival < 1], ends[:, survival < 1], atol=1e-8
        )
        assert result.restricted_mean.means[label] == pytest.approx(
            restricted_mean_survival_time(fitter, 3), rel=1e-3
        )
        at_risk = [(data["years"][data["treated"] == label] >= time).sum() for time in result.times]
        assert result.at_risk[label].tolist() == at_risk
    np.testing.assert_allclose(result.std_error, np.hypot(*result.mean_errors.values()))


def test_the_restricted_mean_of_survrm2():
    with pytest.warns(torchcfd.BalanceWarning):
        effect = torchcfd.survival(
            datasets.load_waltons(), "group", "T", "E", [], horizon=10, focal="miR-137"
        ).restricted_mean
    lower, upper = effect.mean_intervals["miR-137"]
    assert (round(effect.means["miR-137"], 3), round((upper - lower) / 2 / 1.96, 3)) == (9.794, 0.123)


def test_aalen_johansen():
    data = with_causes(patients(250))
    result = curves(data, horizon=2)
    assert list(result.incidence) == [1, 2]
    for label, cause in ((0, 1), (0, 2), (1, 2)):
        rows = data["treated"] == label
        fitter = AalenJohansenFitter().fit(data["years"][rows], data["died"][rows], cause)
        incidence = result.incidence[cause]
        expected = fitter.cumulative_density_.iloc[:, 0].asof(result.times)
        np.testing.assert_allclose(incidence.means[label], expected, atol=1e-12)
        np.testing.assert_allclose(
            incidence.mean_errors[label] ** 2, fitter.variance_.asof(result.times).fillna(0), atol=1e-12
        )
    total = result.means[1] + result.incidence[1].means[1] + result.incidence[2].means[1]
    np.testing.assert_allclose(total, 1)
    time_lost = sum(each.restricted_mean.estimate for each in result.incidence.values())
    assert time_lost == pytest.approx(-result.restricted_mean.estimate)


@pytest.mark.filterwarnings("ignore:It looks like your weights are not integers")
def test_sampling_weights_and_levels():
    data = patients(500)
    weights = np.exp(data["age"] / 2) * (np.arange(500) > 9)
    result = curves(data, at=[0.5, 1, 1.25], by="sick", sample_weight=weights)
    assert result.levels == (False, True) and result.estimate.shape == (2, 3)
    for place, sick in enumerate(result.levels):
        rows = (data["sick"] == sick) & (data["treated"] == 1) & (weights > 0)
        expected = kaplan_meier(data, rows, weights=weights[rows]).predict(result.times)
        np.testing.assert_allclose(result.means[1][place], expected, atol=1e-6)
    share = np.average(data["sick"], weights=weights)
    np.testing.assert_allclose(result.overall.estimate, [1 - share, share] @ result.estimate, atol=1e-6)


def test_copies_in_a_cluster_add_no_information():
    data = patients()
    single = curves(data, at=[1, 2])
    copies = curves(pd.concat([pd.DataFrame(data)] * 3), at=[1, 2], cluster=np.tile(np.arange(300), 3))
    np.testing.assert_allclose(copies.estimate, single.estimate)
    np.testing.assert_allclose(copies.std_error, single.std_error, rtol=0.01)
    assert copies.restricted_mean.std_error == pytest.approx(single.restricted_mean.std_error, rel=0.01)


def test_a_ratio_by_the_delta_method():
    result = curves(patients(3000), at=[1, 2], measure="ratio")
    means, errors = (np.array(list(each.values())) for each in (result.means, result.mean_errors))
    np.testing.assert_allclose(result.estimate, means[1] / means[0])
    np.testing.assert_allclose(result.std_error, np.hypot(*(errors / means)))
    np.testing.assert_allclose(
        np.log(result.interval[1] / result.interval[0]), 3.92 * result.std_error, rtol=0.01
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_intervals_and_the_band_cover_from_the_first_event():
    inside = []
    for seed in range(150):
        random = np.random.default_rng(seed)
        treated = np.arange(120) % 2
        death, loss = random.exponential([2 + treated, np.full(120, 4)])
        result = curves(
            {"treated": treated, "years": np.minimum(death, loss), "died": death < loss}, horizon=2
        )
        truth = np.exp(-result.times / 3) - np.exp(-result.times / 2)
        pointwise, band = (
            (lower <= truth) & (truth <= upper) for lower, upper in (result.interval, result.band)
        )
        inside.append([pointwise.mean(), band.all()])
    assert 0.93 < np.mean(inside, 0)[0] < 0.98 and np.mean(inside, 0)[1] > 0.92
