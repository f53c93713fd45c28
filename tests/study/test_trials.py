"""`estimate` with no covariates."""

import numpy as np
import pytest
import statsmodels.api as sm

import torchcfd
from tests.release.grid import table

pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")


@pytest.mark.parametrize("rows", [60, 6000])
def test_it_is_the_difference_of_means_with_the_hc3_error(rows):
    data = table(rows)
    effect = torchcfd.estimate(data, "took", "y", [])
    regression = sm.OLS(data["y"], sm.add_constant(data["took"] * 1.0)).fit(cov_type="HC3")
    assert effect.estimate == pytest.approx(regression.params[1], rel=1e-6)
    assert effect.std_error == pytest.approx(regression.bse[1], rel=0.005)
    assert effect.importance == {} and np.allclose(effect.fit.weights, 1)
    assert "assigned at random" in " ".join(str(effect).split())


def test_sampling_weights_give_the_weighted_means():
    data = table()
    effect = torchcfd.estimate(data, "took", "y", [], sample_weight="people")
    regression = sm.WLS(data["y"], sm.add_constant(data["took"] * 1.0), data["people"]).fit(cov_type="HC3")
    assert effect.estimate == pytest.approx(regression.params[1], abs=0.02 * effect.std_error)
    assert effect.std_error == pytest.approx(regression.bse[1], rel=0.02)


def test_an_instrument_gives_walds_ratio():
    data = table()
    moments = np.cov([data["offered"], data["y"], data["took"]])
    assert torchcfd.estimate(data, "took", "y", [], "offered").estimate == pytest.approx(
        moments[0, 1] / moments[0, 2]
    )


def test_what_needs_covariates_says_so_or_gives_the_average():
    data = table()
    effect = torchcfd.estimate(data, "took", "y", [])
    np.testing.assert_allclose(effect.individual({"anything": [1, 2]}).estimate, effect.estimate)
    assert effect.sensitivity().benchmarks == {}
    assert effect.fit.balance_table(extra="age")["covariate"].tolist() == ["age"]
    with pytest.raises(ValueError, match="Name columns to check with extra="):
        effect.fit.balance_table()


def test_covariates_that_were_forgotten_are_not_taken_for_none():
    with pytest.raises(ValueError, match=r"covariates=\[\]"):
        torchcfd.estimate(table(), "took", "y")
    with pytest.raises(ValueError, match="needs no balancing"):
        torchcfd.balance(table(), "took", [])
