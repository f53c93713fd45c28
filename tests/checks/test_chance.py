"""Gaps that randomisation leaves are not reported, and real ones among the same rows still are."""

import itertools

import numpy as np
import pytest

import torchcfd
from torchcfd.checks import chance
from torchcfd.checks.overlap import find_gaps
from torchcfd.checks.variables import Variable, hidden_clusters


def gaps(variables, group, clusters=(), focal=None):
    target = np.ones(len(group)) if focal is None else 1.0 * (group == focal)
    return find_gaps(variables, group, target / target.sum(), focal, clusters)


def factor(name, codes):
    return Variable(name, codes * 1.0, [f"{name}{code}" for code in range(codes.max() + 1)])


def schools(seed, count=40):
    random = np.random.default_rng(seed)
    school = np.arange(10 * count) // 10
    size, budget = random.normal(size=(2, count))
    variables = [Variable("size", size[school]), Variable("budget", budget[school])]
    variables += [factor("region", random.integers(8, size=count)[school])]
    return variables, random.permutation(count)[school] % 2, school


@pytest.mark.parametrize("is_named", [True, False])
def test_cluster_trials_are_seldom_warned(is_named):
    trials = map(schools, range(100))
    warned = [gaps(variables, group, [school] * is_named) != [] for variables, group, school in trials]
    assert np.mean(warned) <= 0.05


@pytest.mark.parametrize("size, focal", [(2, None), (5, None), (4, 1), (10, 1)])
def test_trials_with_many_small_sites_are_seldom_warned(size, focal):
    warned = []
    for random in map(np.random.default_rng, range(100)):
        site = factor("site", random.integers(600 // size, size=600))
        warned.append(gaps([site], random.integers(2, size=600), focal=focal) != [])
    assert np.mean(warned) <= 0.05


def test_a_real_gap_among_clusters_is_found():
    variables, group, school = schools(0)
    is_large = variables[0].values > np.quantile(variables[0].values, 0.65)
    (gap, *_) = gaps(variables, np.where(is_large, 0, group | (school % 3 == 0)), [school])
    assert gap.serious and gap.group == 1 and gap.where.startswith("size is from")


def test_real_gaps_among_small_sites_are_found():
    random = np.random.default_rng(0)
    site = np.r_[np.zeros(60, int), 1 + np.arange(540) // 4]
    group = random.integers(2, size=600)
    (one_site,) = gaps([factor("site", site)], np.where(site == 0, 0, group))
    assert one_site.where.startswith("site is site0") and one_site.serious
    site = np.arange(600) // 4
    (many_sites,) = gaps([factor("site", site)], np.where(site % 3 == 0, 0, group))
    assert many_sites.serious and many_sites.share > 1 / 3


def test_the_randomised_clusters_as_a_covariate_leave_nothing_to_compare():
    _, group, school = schools(0)
    assert [gap.share for gap in gaps([factor("school", school)], group, [school])] == pytest.approx(
        [0.5, 0.5]
    )


def test_the_bounds_hold_against_every_assignment():
    chances = np.array([0.5, 0.25, 0.25, 0.1, 0.05, 0.01])
    sizes = np.array([1, 2, 2, 3, 4, 7])
    cases = np.array(list(itertools.product([False, True], repeat=6)))
    probabilities = np.where(cases, chances, 1 - chances).prod(1)
    for case in cases[1:]:
        exact = probabilities[cases @ sizes >= case @ sizes].sum()
        assert exact * (1 - 1e-9) <= np.exp(-chance.evidence_of_all(chances, sizes, case)) < 30 * exact
    np.testing.assert_allclose(
        np.exp(-chance.evidence_of_each(chances)), [1.16, 0.66, 0.66, 0.16, 0.06, 0.01]
    )


def test_a_threshold_or_a_resample_hides_no_clusters():
    random = np.random.default_rng(0)
    age = random.integers(20, 60, 400) * 1.0
    assert hidden_clusters([Variable("age", age)], age > 40) is None
    rows = random.integers(400, size=400)
    assert hidden_clusters([Variable("x", random.normal(size=400)[rows])], rows % 2) is None


@pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
def test_the_clusters_reach_the_check_from_every_call():
    """Five schools of a region are all untreated, and no number betrays the schools."""
    school = np.arange(400) // 10
    random = np.random.default_rng(0)
    x = np.c_[school < 5, random.normal(size=400)]
    z = (school >= 5) * (school % 2)
    y = random.normal(size=400)
    torchcfd.estimate({"x": x, "z": z, "y": y}, "z", "y", "x", cluster=school)
    torchcfd.estimate_effect(x, z, y, cluster=school, inference=None)
    with pytest.raises(torchcfd.BalanceWarning, match="No weights can reach"):
        torchcfd.estimate_effect(x, z, y, inference=None)
