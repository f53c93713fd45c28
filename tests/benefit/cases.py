import functools

import numpy as np
import pandas as pd

import torchcfd

COVARIATES = ["age", "income", "region"]


def people(rows=300, seed=0, noise=0.5):
    """The effect is 0.05 (age − 45), and two more in the south. The old are treated more often."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": random.integers(20, 70, rows),
            "income": random.lognormal(size=rows),
            "region": random.choice(["north", "south", "west"], rows),
            "people": random.integers(1, 4, rows),
        }
    )
    data["t"] = (data.age - 45) / 20 + random.logistic(size=rows) > 0
    data["effect"] = (data.age - 45) / 20 + 2 * (data.region == "south")
    data["y"] = data.age / 10 + data.t * data.effect + noise * random.normal(size=rows)
    return data


DATA = people()


def estimate(data=DATA, **options):
    return torchcfd.estimate(data, "t", options.pop("outcome", "y"), COVARIATES, **options)


usual = functools.cache(estimate)
