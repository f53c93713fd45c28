"""A table in which a few rules, each on three columns, decide both the treatment and the outcome."""

import numpy as np


def table(rows, seed=0, selection=1.5):
    """The treatment has no effect. The `score` sums the rules."""
    random = np.random.default_rng(seed)
    x = random.random((rows, 12))
    is_high = x > 0.5
    score = sum(
        (-1) ** k * (is_high[:, 2 * k] & ~is_high[:, 2 * k + 1] & is_high[:, 2 * k - 3]) for k in range(6)
    )
    z = (selection * score + random.logistic(size=rows) > 0) * 1
    return {"x": x, "score": score, "z": z, "y": 3 * score + random.normal(size=rows)}
