import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import norm

from torchcfd.support.distributions import (
    critical_value,
    level_of,
    quantile,
    simultaneous_level,
    two_sided_tail,
    wald_tail,
)


@pytest.mark.parametrize("share", [0.2, 0.55, 0.975, 0.9995])
def test_students_quantiles_against_their_closed_forms(share):
    at_one = np.tan(np.pi * (share - 0.5))
    at_two = (2 * share - 1) / np.sqrt(2 * share * (1 - share))
    np.testing.assert_allclose(quantile(share, np.array([1.0, 2.0])), [at_one, at_two], rtol=1e-7)


def test_infinite_degrees_of_freedom_give_the_normal_distribution():
    assert critical_value(0.95) == pytest.approx(1.959964)
    assert two_sided_tail(-3.0) == pytest.approx(0.002699796)


def test_a_level_and_its_critical_value_are_inverses():
    freedom = np.array([1, 3.5, 40, 1e9, np.inf])
    np.testing.assert_allclose(level_of(critical_value(0.999, freedom), freedom), 0.999, rtol=1e-9)


def test_a_band_over_independent_errors_is_sidaks():
    level = simultaneous_level(torch.eye(5, dtype=torch.float64), 0.9)
    assert norm.ppf((1 + level) / 2) == pytest.approx(norm.ppf((1 + 0.9**0.2) / 2), abs=0.02)


@pytest.mark.parametrize("freedom", [1, 4.5, 39, 1e4, np.inf])
def test_the_tail_is_fishers(freedom):
    assert wald_tail(9, 3, freedom) == pytest.approx(stats.f.sf(3, 3, min(freedom, 1e9)), rel=1e-5)


def test_the_simultaneous_level_does_not_depend_on_the_loadings_scale():
    loadings = torch.tensor([[1.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    assert simultaneous_level(1e-170 * loadings, 0.95) == pytest.approx(simultaneous_level(loadings, 0.95))
