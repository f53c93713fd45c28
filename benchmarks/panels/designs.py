"""Panels whose effects are known."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.common.data import expit


class Panel(NamedTuple):
    table: dict
    options: dict
    effect: Callable[[int], float]  # at each event time
    overall: float  # in the population


def _long(x, first, outcomes):
    """From each unit's covariates, its first treated period, and its outcomes (units, periods)."""
    unit, year = np.divmod(np.arange(outcomes.size), outcomes.shape[1])
    return {"id": unit, "year": year, "x": x[unit], "treated": year >= first[unit], "y": outcomes.ravel()}


def sant_anna_zhao(kind, random):
    from doubleml.did.datasets import make_did_SZ2020

    np.random.seed(random.integers(2**31))  # noqa: NPY002  (DoubleML draws from the global stream)
    x, change, treated = make_did_SZ2020(1000, kind, return_type="array")[:3]
    table = _long(x, np.where(treated == 1, 1, np.inf), np.c_[0 * change, change])
    return Panel(table, {"covariates": "x"}, lambda time: 0.0, 0.0)


def _staggered(random, x, first, trend, periods, options):
    """The noise is a random walk plus white noise, and the effect is the same in every cohort."""
    since = np.arange(periods) - first[:, None]
    noise = random.normal(size=(2, *since.shape))
    outcomes = (
        np.arange(periods) * trend[:, None]
        + 0.5 * noise[0].cumsum(1)
        + noise[1]
        + (since >= 0) * (1 + since.clip(min=0) / 2)
    )
    return _long(x, first, outcomes), options, lambda time: 1 + time / 2


def _overall(shares, starts, periods):
    since = np.arange(periods) - np.array(starts)[:, None]
    counts = np.array(shares)[:, None] * (since >= 0)
    return float((counts * (1 + since / 2)).sum() / counts.sum())


def staggered(random):
    """360 units over four periods. Two covariates decide adoption, and the trend is not linear in them."""
    x = random.normal(size=(360, 4))
    # The score is symmetric around zero, so half of the units adopt.
    adopts = random.random(360) < expit(0.8 * x[:, 0] - 0.6 * x[:, 1])
    first = np.where(adopts, random.choice([2, 3], 360), np.inf)
    trend = np.abs(x[:, 0] + 1) + 0.5 * x[:, 1] * (1 + x[:, 2])
    options = {"covariates": "x", "controls": "not_yet"}
    return Panel(*_staggered(random, x, first, trend, 4, options), _overall([1, 1], [2, 3], 4))


def states(random):
    """50 units over eleven periods, with cohorts of 1, 13, 4, 2 and 1, as in the castle-doctrine laws."""
    sizes = [1, 13, 4, 2, 1]
    first = np.repeat([6, 7, 8, 9, 10, np.inf], [*sizes, 29])
    parts = _staggered(random, np.zeros((50, 1)), first, np.ones(50), 11, {})
    return Panel(*parts, _overall(sizes, [6, 7, 8, 9, 10], 11))


def clustered(random):
    """40 states of ten counties. A state adopts as a whole, and its counties share their shocks."""
    first = random.choice([2, 4, np.inf], 40, p=[0.25, 0.25, 0.5]).repeat(10)
    table, options, effect = _staggered(
        random, np.zeros((400, 1)), first, np.ones(400), 6, {"cluster": "state"}
    )
    table["state"] = table["id"] // 10
    table["y"] += random.normal(size=(40, 6))[table["state"], table["year"]]
    return Panel(table, options, effect, _overall([1, 1], [2, 4], 6))


DESIGNS = {f"sz-{kind}": functools.partial(sant_anna_zhao, kind) for kind in (1, 2, 3, 4)}
DESIGNS |= {design.__name__: design for design in (staggered, states, clustered)}
