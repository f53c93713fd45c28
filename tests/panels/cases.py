import numpy as np
import pandas as pd

import torchcfd


def counties(units=120, seed=0, trend=0.0, starts=(2003, 2004, np.inf, np.inf)):
    """The effect is the event time plus one. Large counties adopt sooner, and have their own `trend`."""
    random = np.random.default_rng(seed)
    size = random.normal(size=units)
    order = (random.normal(size=units) * 2 - size).argsort().argsort()
    first = np.array(starts)[order * len(starts) // units]
    unit, year = np.repeat(np.arange(units), 5), np.tile(np.arange(2001, 2006), units)
    effect = (year - first[unit] + 1).clip(min=0)
    y = 3 * random.normal(size=units)[unit] + (year - 2000) * (1 + trend * size[unit]) + effect
    data = {
        "id": unit,
        "year": year,
        "size": size[unit],
        "law": effect > 0,
        "y": y + random.normal(size=len(y)) / 2,
    }
    return pd.DataFrame(data)


def study(data, covariates=None, **options):
    return torchcfd.difference_in_differences(data, "law", "y", covariates, **options)
