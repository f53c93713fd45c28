import warnings

import numpy as np
import pandas as pd


def table(rows=400, seed=0):
    """The effect of t on y is 1."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame({"x": random.normal(size=rows), "u": random.normal(size=rows)})
    data["age"] = random.integers(18, 81, rows)
    data["site"] = random.choice(["north", "south", "west"], rows)
    data["t"] = data.x + 2 * random.logistic(size=rows) > 0
    data["y"] = data.x + data.t + 0.5 * random.normal(size=rows)
    return data


def heard(call, *arguments, **options):
    """Return the result, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    return result, "\n".join(str(each.message) for each in caught)
