import numpy as np
import pytest

from torchcfd.support.distributions import critical_value, level_of, quantile, two_sided_tail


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
