"""Samples, and the unbiased MMD² written out from its definition."""

import numpy as np


def normal(n=60, m=40, width=3, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(n, width)), random.normal(size=(m, width))


def unbiased(matrix, in_x):
    within_x, within_y = (matrix[np.ix_(rows, rows)] for rows in (in_x, ~in_x))
    means = [
        (block.sum() - np.trace(block)) / (len(block) * (len(block) - 1)) for block in (within_x, within_y)
    ]
    return sum(means) - 2 * matrix[np.ix_(in_x, ~in_x)].mean()


def customers(rows, seed, **shares):
    random = np.random.default_rng(seed)
    return {
        "age": random.normal(40, 10, rows).round(),
        "income": np.where(
            random.random(rows) < shares.get("missing", 0.05), np.nan, random.lognormal(10, 1, rows)
        ),
        "region": random.choice(["north", "south", "west"], rows, p=shares.get("regions")),
        "owner": random.random(rows) < 0.3,
    }
