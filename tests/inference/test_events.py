"""Outcomes with few events in a group."""

import numpy as np
import pytest
from scipy.stats import binomtest

import torchcfd
from tests.checks.cases import heard

T = np.arange(200) % 2
TABLE = {"x": np.zeros(200), "t": T}


def newcombe(treated, controls):
    (low, high), (least, most) = (
        binomtest(k, 100).proportion_ci(method="wilson") for k in (treated, controls)
    )
    first = treated / 100
    second = controls / 100
    return first - second - np.hypot(first - low, most - second), first - second + np.hypot(
        high - first, second - least
    )


@pytest.mark.parametrize("kind", ["influence", "subsampling", "bootstrap", "estimate"])
@pytest.mark.parametrize("events", [(0, 0), (3, 0), (100, 100), (100, 0), (20, 1)])
def test_the_interval_holds_newcombes(kind, events):
    y = np.arange(200) // 2 < np.where(T, *events)
    if kind == "estimate":
        effect, message = heard(torchcfd.estimate, TABLE, "t", y, "x")
    else:
        effect, message = heard(torchcfd.balance(TABLE, "t", "x").effect, y, kind, draws=20, seed=0)
    lower, upper = newcombe(*events)
    assert "constant" in message and effect.std_error > 0
    assert effect.interval[0] <= lower + 1e-9 and upper - 1e-9 <= effect.interval[1]
    if events[0] == events[1]:
        assert effect.interval == pytest.approx((lower, upper))


@pytest.mark.parametrize("kind", ["influence", "paper"])
def test_costs_of_zero_and_other_constants_get_a_width(kind):
    fit = torchcfd.balance(TABLE, "t", "x")
    for y in (np.zeros(200), np.full(200, 7.5), 40.0 * T):
        effect, message = heard(fit.effect, y, kind, draws=20, seed=0)
        assert "constant" in message and effect.interval[0] < effect.estimate < effect.interval[1]


def test_five_events_in_each_group_are_quiet():
    assert heard(torchcfd.balance(TABLE, "t", "x").effect, np.arange(200) < 10, "influence")[1] == ""
