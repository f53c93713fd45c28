import numpy as np
import pytest

import torchcfd
from torchcfd.checks.variables import Variable
from torchcfd.inference.dose_overlap import warn_of_determined_dose
from torchcfd.models import CounterfactualRegression

pytestmark = pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
RANDOM = np.random.default_rng(0)
ROWS = 500
A, B, C, D, E, F, NOISE = RANDOM.normal(size=(7, ROWS))
SITE = RANDOM.integers(30, size=ROWS)
SEX = RANDOM.integers(2, size=ROWS)
OF_SITES = RANDOM.normal(size=(30, 2))
COLUMNS = {"a": A, "b": B, "c": C, "d": D, "e": E, "f": F, "sex": SEX * 1.0}
NUMBERS = [Variable(*pair) for pair in COLUMNS.items()]
VARIABLES = [*NUMBERS, Variable("site", SITE * 1.0, [f"s{code}" for code in range(30)])]
DETERMINED = {
    "a site's": (OF_SITES[SITE, 0], {"site"}),
    "nearly a site's": (OF_SITES[SITE, 0] + NOISE / 5, {"site"}),
    "by site and sex": (OF_SITES[SITE, SEX], {"site", "sex"}),
    "a site's and a line": (OF_SITES[SITE, 0] + A, {"site", "a"}),
    "a sum": (A + B + C + D + NOISE / 4, set("abcd")),
    "a wave": (np.sin(9 * A), {"a"}),
    "a product": (A * B, set("ab")),
    "skewed": (np.exp(A + B - C + D), set("abcd")),
    "a rule": ((A > 0) + 2 * (B > 0.5) * (C < 0) + NOISE / 20, set("ab")),
    "a norm": (np.sqrt(A**2 + B**2 + C**2 + D**2), set("abcd")),
    "the largest": (np.max([A, B, C], 0), set("abc")),
    "a bent index": (np.abs(A + B + C + D), set("abcd")),
}
FREE = {
    "randomised": NOISE,
    "half explained": A + NOISE,
    "three quarters explained": A + B**2 + NOISE,
    "by site in part": OF_SITES[SITE, 0] + NOISE,
    "mostly zero": np.maximum(A + NOISE - 1.5, 0),
    "a long tail": np.exp(2 * A + 2 * NOISE),
    "three values": np.digitize(A + NOISE, [-1, 1]) * 1.0,
}


@pytest.mark.parametrize("name", DETERMINED)
def test_a_determined_dose_is_found_with_its_columns(name):
    dose, names = DETERMINED[name]
    with pytest.warns(torchcfd.BalanceWarning, match="determine the dose") as caught:
        warn_of_determined_dose(VARIABLES, dose)
    assert all(repr(name) in str(caught[0].message) for name in names) and "'f'" not in str(caught[0].message)


@pytest.mark.parametrize("name", FREE)
@pytest.mark.parametrize(
    "rows", [slice(30), slice(None), RANDOM.integers(ROWS, size=ROWS)], ids=["few", "all", "resampled"]
)
def test_a_dose_with_variation_of_its_own_is_not(name, rows):
    warn_of_determined_dose([each._replace(values=each.values[rows]) for each in VARIABLES], FREE[name][rows])


def test_a_part_of_the_rows_whose_dose_is_fixed():
    with pytest.warns(torchcfd.BalanceWarning, match="never varies where sex is 1, which is"):
        warn_of_determined_dose(VARIABLES, np.where(SEX, 0.3, NOISE))


def test_a_site_that_is_given_as_a_number():
    with pytest.warns(torchcfd.BalanceWarning, match="follows from 'site'"):
        warn_of_determined_dose([*NUMBERS, Variable("site", SITE * 1.0)], OF_SITES[SITE, 0])


@pytest.mark.parametrize("clusters", [[SITE], []])
def test_a_dose_that_is_randomised_by_cluster(clusters):
    variables = [*NUMBERS, Variable("budget", OF_SITES[SITE, 1])]
    warn_of_determined_dose(variables, OF_SITES[SITE, 0], clusters)
    with pytest.warns(torchcfd.BalanceWarning, match="follows from 'budget'"):
        warn_of_determined_dose(variables, 2 * OF_SITES[SITE, 1], clusters)


def test_a_model_keeps_the_doubt():
    model = CounterfactualRegression(steps=2, folds=2, process=False, continuous=True, seed=0)
    with pytest.warns(torchcfd.BalanceWarning, match="follows from 'a'"):
        model.fit(COLUMNS, np.sin(3 * A), NOISE)
    assert "extrapolation" in model.doubts[0]
