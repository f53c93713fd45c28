"""Treatments over time, with confounders that they move.

A design draws its units under any way to treat them, so a regime's true mean is that of a large draw in which
everyone follows it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.common.data import coin, expit


class Draw(NamedTuple):
    x: np.ndarray  # (units, periods, covariates)
    treated: np.ndarray  # (units, periods)
    y: np.ndarray
    leaves: np.ndarray | None = None  # (units, periods): whether the unit drops out after the period
    clinic: np.ndarray | None = None
    sampling_weight: np.ndarray | None = None


def _stacked(x, treated, y, **further):
    return Draw(np.transpose(x, (2, 0, 1)), np.transpose(treated), y, **further)


def msmdata(random, n, treat):
    """Greifer's design, from WeightIt: three periods, a count and a flag, and a binary outcome."""
    count = [random.poisson(4, n)]
    flag = [coin(random, 0.3 + 0.2 * (count[0] < 3))]
    a = []
    for t in range(2):
        a.append(treat(-0.4 + 0.3 * count[t] - 1.9 * flag[t] + 0.1 * count[t] * flag[t], count[t]))
        count.append(random.poisson(np.exp(0.5 + 0.1 * a[t] + 0.7 * np.log(count[t] + 0.2) - 0.1 * flag[t])))
        flag.append(coin(random, expit(0.35 + 0.2 * (count[t] < 3) + 0.2 * (count[t + 1] < 3) - 0.2 * a[t])))
    latest = 0.2 * count[2] - 1.9 * flag[2] - 0.25 * count[2] * flag[2]
    a.append(treat(-0.4 + latest + 0.1 * count[1] - 1.3 * flag[1] + 0.25 * count[1] * flag[1], count[2]))
    by_treatment = (
        -0.8 * a[0] - 1.5 * a[1] + a[2] * (-2.2 + 0.7 * a[1] + 0.5 * a[0] + 0.25 * count[0] + 0.05 * count[2])
    )
    by_covariates = np.array([0.1, 0.2, 0.4]) @ np.add(count, flag)
    return _stacked(
        list(zip(count, flag, strict=True)), a, coin(random, expit(-2 + by_treatment + by_covariates))
    )


def drop_out(random, n, treat):
    """Four periods. Both extremes of a marker are treated and do badly, and the ill drop out."""
    marker, frailty = random.normal(size=(2, n))
    x, a, leaves = [], [np.zeros(n)], []
    y = random.normal(size=n)
    for t in range(4):
        x.append([marker, frailty])
        a.append(treat(-1.3 + 0.8 * np.abs(marker) + 0.4 * frailty + 1.5 * a[-1], marker))
        leaves.append(
            (t < 3) * coin(random, expit(-2.8 + 0.6 * marker + 0.5 * np.abs(frailty) - 0.3 * a[-1]))
        )
        y += 0.4 * marker**2 + 0.3 * marker * (1 + frailty) - 0.5 * a[-1]
        marker = 0.6 * marker - 0.3 * a[-1] + 0.2 * frailty + 0.7 * random.normal(size=n)
    return _stacked(x, a[1:], y, leaves=np.transpose(leaves))


def many_periods(random, n, treat, periods=10, habit=4.0):
    """A treatment that is mostly kept up, two markers that it moves, and a cumulative outcome."""
    first, second = random.normal(size=(2, n))
    x, a = [], [np.full(n, 0.5)]
    y = random.normal(size=n)
    for t in range(periods):
        x.append([first, second])
        a.append(treat(habit * (a[-1] - 0.5) + 0.7 * first + 0.5 * (np.abs(second) - 0.8), first))
        y += 0.8 ** (periods - 1 - t) * (0.5 * first + 0.6 * np.abs(second) - 0.4 * a[-1])
        first = 0.7 * first - 0.3 * (a[-1] - 0.5) + 0.7 * random.normal(size=n)
        second = 0.5 * second + 0.2 * np.tanh(first) + 0.8 * random.normal(size=n)
    return _stacked(x, a[1:], y)


def linear(random, n, treat):
    """Three periods, in which main-effects models of the treatment and of the outcome are right."""
    state = random.normal(size=(3, n))
    x, a = [], [np.zeros(n)]
    y = random.normal(size=n)
    for _ in range(3):
        x.append(state)
        a.append(treat(-0.5 + 0.8 * state[0] - 0.5 * state[1] + a[-1], state[0]))
        y += 0.6 * state[0] + 0.3 * state[2] - 0.3 * state[1] - 0.5 * a[-1]
        state = 0.5 * state - 0.4 * a[-1] * np.array([[1], [0], [0.5]]) + 0.8 * random.normal(size=(3, n))
    return _stacked(x, a[1:], y)


def long_memory(random, n, treat):
    """Seven periods and four markers. One value from the second period confounds all the later treatments."""
    x, a = [], [np.full(n, 0.5)]
    for t in range(7):
        x.append(random.normal(size=(4, n)) - 0.3 * a[-1])
        early = x[1][2] if t > 1 else 0
        a.append(treat(3.5 * (a[-1] - 0.5) + 0.5 * x[t][0] + 0.6 * early, x[t][0]))
    y = x[1][2] + 0.5 * x[1][2] ** 2 + 0.3 * np.sum(x, 0)[0] - 0.2 * np.sum(a, 0) + random.normal(size=n)
    return _stacked(x, a[1:], y)


def clinics(random, n, treat):
    """Two periods in clinics of 20, whose habits and whose effects differ. Units are sampled unequally."""
    clinic = np.arange(n) // 20
    habit, effect, level = random.normal(size=(3, clinic[-1] + 1))[:, clinic]
    is_oversampled = coin(random, np.full(n, 0.5))
    marker = random.normal(size=n)
    x, a = [], []
    y = random.normal(size=n) + 0.5 * level
    for _ in range(2):
        x.append([marker])
        a.append(treat(0.8 * marker + habit, marker))
        y += np.sin(1.5 * marker) + a[-1] * (0.4 * effect - is_oversampled)
        marker = 0.6 * marker - 0.4 * a[-1] + 0.8 * random.normal(size=n)
    return _stacked(x, a, y, clinic=clinic, sampling_weight=3.0 - 2 * is_oversampled)


def _never(marker):
    return np.zeros(len(marker), int)


def _always(marker):
    return np.ones(len(marker), int)


def _when_high(marker):
    return (marker > 0).astype(int)


class Design(NamedTuple):
    draw: Callable
    compared: Callable = _always  # from the first covariate to the treatment. It is compared with never.
    units: int = 1000

    @property
    def regimes(self):
        return _never, self.compared

    def observed(self, random, units=None):
        return self.draw(random, units or self.units, lambda odds, marker: coin(random, expit(odds)))


DESIGNS = {
    "msmdata": Design(msmdata),
    "drop-out": Design(drop_out),
    "ten-periods": Design(many_periods),
    "linear-rule": Design(linear, _when_high),
    # These were first run when the estimator was finished.
    "long-memory": Design(long_memory),
    "clinics": Design(clinics),
    "few-followers": Design(functools.partial(many_periods, periods=5, habit=0.5), units=400),
}


@functools.cache
def true_effect(name):
    design = DESIGNS[name]
    means = []
    for regime in design.regimes:
        draw = design.draw(np.random.default_rng(0), 10**6, lambda odds, marker, rule=regime: rule(marker))
        means.append(np.average(draw.y, weights=draw.sampling_weight))
    return means[1] - means[0]
