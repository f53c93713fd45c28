"""The semi-synthetic data sets, and the pieces that several simulations are built from."""

import functools

import numpy as np

from benchmarks.common.records import required_data

# The stem of the files' names, the columns of the replication and the treatment, and how many replications.
SOURCES = {"IHDP": ("ihdp", "rep", "t", 100), "ACIC 2016": ("acic2016", "instance", "z", 5)}


@functools.cache
def tables(stem):
    return [required_data(f"{stem}_{part}.csv").set_index("unit") for part in ("x", "outcomes")]


def expit(u):
    return 0.5 + 0.5 * np.tanh(u / 2)


def coin(random, chance):
    return (random.random(len(chance)) < chance).astype(int)
