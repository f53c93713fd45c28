"""Samples in which the conditional average treatment effect (CATE) of every row is known."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.common.data import SOURCES, tables


class Split(NamedTuple):
    x: Any
    z: np.ndarray
    y: np.ndarray
    new_x: Any
    new_means: np.ndarray  # (m, 2): the expected outcomes of the new rows
    average: float  # the ATE in the population; for IHDP and ACIC, in the training rows


def _given(source, run):
    stem, key, treatment, _ = SOURCES[source]
    x, outcomes = tables(stem)
    rows = outcomes[outcomes[key] == run + 1].loc[x.index]
    means = rows[["mu0", "mu1"]].to_numpy()
    test = np.random.default_rng(run).permutation(len(x)) < len(x) // 5
    test = rows.test.to_numpy(bool) if source == "IHDP" else test
    z = rows[treatment].to_numpy()[~test]
    y = rows.y.to_numpy()[~test]
    return Split(x[~test], z, y, x[test], means[test], np.diff(means[~test]).mean())


def _instruments(x):
    """Four columns are confounders, six affect only the treatment, and ten are noise."""
    untreated = np.exp(0.5 * x[:, :2].sum(1)) + x[:, 2] - x[:, 3]
    return 0.6 * x[:, :10].sum(1) - 1, untreated, 2 + x[:, 0] - np.abs(x[:, 2])


def _confounders(x):
    """The treatment depends on the same columns in which the outcome is nonlinear."""
    untreated = 2 * np.sin(x[:, 0]) + 0.5 * x[:, 1] ** 2 + x[:, 2]
    return 2 * x[:, 0] + 1.5 * x[:, 1] + x[:, 2], untreated, 1 + np.tanh(x[:, 0] + x[:, 1]) + 0.5 * x[:, 3]


def _simulated(design, run, rows=700):
    random = np.random.default_rng(run)
    x = random.standard_normal((rows + 20_000, 20))
    logits, untreated, effects = design(x)
    z = (random.random(rows) < expit(logits[:rows])).astype(int)
    means = np.c_[untreated, untreated + effects]
    y = means[np.arange(rows), z] + random.standard_normal(rows)
    new = slice(rows, rows + 2000)
    return Split(x[:rows], z, y, x[new], means[new], effects.mean())


def _mixed(split, run):
    """Rotate the columns. As in an embedding, each then mixes all factors, and none can be dropped."""
    rotation = np.linalg.qr(np.random.default_rng([run, 1]).standard_normal((20, 20)))[0]
    return split._replace(x=split.x @ rotation, new_x=split.new_x @ rotation)


DATA = {
    "ihdp": lambda run: _given("IHDP", run),
    "acic": lambda run: _given("ACIC 2016", run),
    "instruments": lambda run: _simulated(_instruments, run),
    "confounders": lambda run: _simulated(_confounders, run),
    "mixed": lambda run: _mixed(_simulated(_instruments, run), run),
}
