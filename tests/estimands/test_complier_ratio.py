"""The ratio of the compliers' means."""

import numpy as np
import pytest
import torch
from scipy.special import logit

import torchcfd
from tests.release.grid import table

DATA = table(400)
pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")


def complier_means(y, weights=None):
    """Abadie's, as slopes of two instrumental-variable regressions."""
    weights = np.ones(len(y)) if weights is None else weights
    took = DATA["took"] * 1.0

    def slope(numerator, denominator):
        moments = np.cov([DATA["offered"], numerator, denominator], aweights=weights)
        return moments[0, 1] / moments[0, 2]

    return np.array([slope(y * (1 - took), 1 - took), slope(y * took, took)])


@pytest.mark.parametrize(("measure", "link"), [("ratio", np.log), ("odds_ratio", logit)])
def test_the_estimate_and_the_means_are_abadies(measure, link):
    fit = torchcfd.balance(DATA, "took", ["age", "income"], "offered")
    effect = fit.effect("passed", "influence", measure=measure)
    means = complier_means(DATA["passed"], fit.weights)
    assert list(effect.means) == [False, True]
    np.testing.assert_allclose(list(effect.means.values()), means)
    assert np.log(effect.estimate) == pytest.approx(np.diff(link(means))[0])
    assert means[1] - means[0] == pytest.approx(fit.effect("passed", None).estimate)


def test_with_no_covariates_the_standard_error_is_the_jackknifes():
    effect = torchcfd.estimate(DATA, "took", ["y", "passed"], [], "offered", measure="ratio")
    for place, name in enumerate(effect.outcomes):
        left_out = [np.diff(np.log(complier_means(DATA[name], 1 - row)))[0] for row in np.eye(400)]
        assert effect.std_error[place] == pytest.approx((399 * np.var(left_out)) ** 0.5, rel=0.01)
        assert effect.estimate[place] == pytest.approx(np.divide(*complier_means(DATA[name])[::-1]))


def test_when_all_comply_it_is_the_plain_ratio():
    data = DATA | {"took": DATA["offered"]}
    with_instrument = torchcfd.balance(data, "took", "age", "offered", method="ipw")
    plain = torchcfd.balance(data, "took", "age", method="ipw")
    intervals = [fit.effect("y", "influence", measure="ratio").interval for fit in (with_instrument, plain)]
    np.testing.assert_allclose(*intervals)


def test_the_conditional_effects_are_still_differences():
    random = np.random.default_rng(0)
    data = DATA | {"y": 5 + DATA["took"] * (2 + DATA["age"] / 2) + random.normal(size=400) / 10}
    effect = torchcfd.estimate(data, "took", "y", "age", "offered", measure="ratio")
    assert effect.interval[0] < 7 / 5 < effect.interval[1]
    np.testing.assert_allclose(effect.individual({"age": [-1, 1]}).estimate, [1.5, 2.5], atol=0.35)
    assert "compliers" in str(effect)


def test_each_pair_of_an_instruments_groups_has_its_own_compliers():
    data = DATA | {"offer": DATA["offered"] * (1 + (DATA["sex"] == "f"))}
    effect = torchcfd.balance(data, "took", "age", "offer").effect("y", "influence", measure="ratio")
    assert list(effect.means) == [("1 vs 0", False), ("1 vs 0", True), ("2 vs 0", False), ("2 vs 0", True)]
    assert effect.estimate[1] == pytest.approx(effect.means["2 vs 0", True] / effect.means["2 vs 0", False])


def test_few_events_stretch_the_interval_of_the_ratio():
    y = np.zeros(400)
    for offered in (False, True):
        y[np.flatnonzero((DATA["offered"] == offered) & (DATA["took"] == offered))[:3]] = 1
    with pytest.warns(torchcfd.BalanceWarning, match="few events"):
        effect = torchcfd.estimate(DATA | {"y": y}, "took", "y", [], "offered", measure="ratio")
    assert 0 < effect.interval[0] < effect.estimate / 4 and 4 * effect.estimate < effect.interval[1] < np.inf


def test_what_has_no_ratio_is_refused():
    with pytest.raises(ValueError, match="among the untreated compliers .* is -?0"):
        torchcfd.estimate(
            DATA | {"y": DATA["y"] * DATA["took"]}, "took", "y", "age", "offered", measure="ratio"
        )
    x, z, y, years = (torch.tensor(DATA[name] * 1.0) for name in ("age", "offered", "y", "packs"))
    with pytest.raises(ValueError, match="treatment must be zeros and ones"):
        torchcfd.estimate_effect(x[:, None], z, y, treatment=years + z, measure="ratio")
