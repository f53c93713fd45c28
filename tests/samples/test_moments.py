import re

import numpy as np
import pytest

from tests.cases.applied import COVARIATES, table, weighted_means
from tests.data import read
from torchcfd import BalanceWarning, balance

LALONDE = ["age", "educ", "married", "nodegree", "re74"]


@pytest.mark.parametrize(
    ("estimand", "tolerance", "sizes", "effect"),
    [
        ("ate", 0, [192.92, 78.77], -485.10),
        ("ate", 0.01, [193.02, 79.43], -502.21),
        ("att", 0, [52.94, 185], 829.77),
    ],
)
def test_the_reference_values(estimand, tolerance, sizes, effect, solver):
    options = {"estimand": estimand, "moment_tolerance": tolerance, "solver": solver, "tol": 1e-6}
    fit = balance(read("lalonde.csv"), "treat", LALONDE, moments=1, **options)
    assert list(fit.effective_sample_size.values()) == pytest.approx(sizes, abs=0.005)
    assert fit.effect("re78", None).estimate == pytest.approx(effect, abs=0.005)


@pytest.mark.parametrize("scale", ["standardize", "mahalanobis"])
@pytest.mark.parametrize("tolerance", [0, 0.002])
def test_the_balance_table_shows_them(tolerance, scale):
    data = table().assign(age=lambda d: d.age + 3, born=lambda d: 1990 - d.age)
    fit = balance(
        data,
        "z",
        [*COVARIATES, "born", "site"],
        moments=2,
        moment_tolerance=tolerance,
        scale=scale,
        estimand="att",
    )
    worst = np.abs(fit.balance_table(powers=2, binary="standardize")["difference_after"]).max()
    assert worst == pytest.approx(tolerance, abs=1e-7) and "moments 2" in str(fit)


def test_a_populations_means_can_be_the_target():
    fit = balance(
        table(), covariates=COVARIATES, target={"age": [0.3], "income": [-0.2]}, moments=1, ridge=10
    )
    np.testing.assert_allclose(fit.weights @ table()[COVARIATES] / 240, [0.3, -0.2], atol=1e-8)


def test_they_hold_in_each_stratum_and_for_the_observed_rows():
    data = table(400)
    weights = balance(data, "z", COVARIATES, moments=1, by="site", observed="incomplete").weights
    for _, rows in data.groupby("site"):
        np.testing.assert_allclose(weighted_means(rows, weights, "age"), rows.age.mean(), atol=1e-8)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_the_error_names_the_level_and_a_tolerance_that_does():
    data = table().assign(site=lambda d: d.site.mask((d.z == 1) & (d.age > 1), "south"))
    with pytest.raises(ValueError, match="moments of 'site=south'") as error:
        balance(data, "z", ["age", "site"], moments=1)
    least = float(re.findall(r"moment_tolerance=([\d.]*\d)", str(error.value))[-1])
    assert balance(data, "z", ["age", "site"], moments=1, moment_tolerance=least).solution.converged
    with pytest.raises(ValueError, match="least tolerance"):
        balance(data, "z", ["age", "site"], moments=1, moment_tolerance=0.98 * least)
    data = table().assign(age=lambda d: d.age + 9 * d.z * (d.site == "north"))
    with pytest.raises(ValueError, match="Where site = north: .*'age'"):
        balance(data, "z", COVARIATES, moments=1, by="site")


def test_draws_that_cannot_meet_them_fail():
    data = table().assign(rare=lambda d: d.groupby("z").cumcount() < 8)
    fit = balance(data, "z", ["age", "rare"], moments=1)
    with pytest.warns(BalanceWarning, match="could not meet the moments"):
        effect = fit.effect("y", "paper", sizes=50, draws=100, seed=0)
    assert 10 < effect.failed_draws < 50
    raised = fit.effect("y", "paper", draws=20, seed=0)
    assert raised.path.sizes[0] > 1.5 * 240**0.5 and raised.interval[0] < raised.estimate < raised.interval[1]
