import re

import pytest

from tests.constrained import dosed, least_tolerance
from tests.reference import sample
from torchcfd import CFDWeights, cfd_weights


@pytest.mark.parametrize(
    "options", [{"moments": 1, "estimand": "att"}, {"moments": 2, "estimand": "ate", "max_weight": 1.5}]
)
def test_the_error_names_the_column_and_the_least_tolerance(options, solver):
    x, z = sample(60)
    x[:, 1] = x[:, 1].abs() + 4 * z
    with pytest.raises(ValueError, match=r"moments of x\[:, 1\]") as error:
        cfd_weights(x, z, solver=solver, **options)
    least = float(re.findall(r"moment_tolerance=([\d.]*\d)", str(error.value))[-1])
    assert 1 <= least / least_tolerance(x, z, *options.values()) < 1.012
    assert CFDWeights(solver=solver, moment_tolerance=least, **options).solve(x, z).converged


def test_a_dose_that_a_covariate_fixes_is_refused():
    with pytest.raises(ValueError, match=r"x\[:, 0\] × the dose.*least tolerance"):
        cfd_weights(dosed(50)[0], dosed(50)[0][:, 0].exp(), continuous=True, moments=1)
