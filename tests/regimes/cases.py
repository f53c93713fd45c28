import numpy as np
import pandas as pd

import torchcfd


def long_table(**wide):
    """From arrays (units, periods), or (units,) for what does not change."""
    units, periods = max(np.shape(values) for values in wide.values())
    unit, visit = np.divmod(np.arange(units * periods), periods)
    columns = {
        name: values[unit, visit] if values.ndim == 2 else values[unit] for name, values in wide.items()
    }
    return pd.DataFrame({"id": unit, "visit": visit} | columns)


def patients(units=150, periods=2, seed=0, noise=0.3, habit=0.0):
    """The ill get a drug, which lowers the next illness by one, and the outcome after the last period.

    Illness is half of the last one plus noise, so always against never is −(1 + 1 + ½ + ¼ + ...).
    """
    random = np.random.default_rng(seed)
    ill = random.normal(size=(units, periods))
    drug = np.zeros((units, periods), int)
    for t in range(periods):
        if t:
            ill[:, t] += ill[:, t - 1] / 2 - drug[:, t - 1]
        kept_up = habit * (drug[:, t - 1] - 0.5) * (t > 0)
        drug[:, t] = ill[:, t] + kept_up + 1.5 * random.logistic(size=units) > 0
    return long_table(ill=ill, drug=drug, y=ill[:, -1] - drug[:, -1] + noise * random.normal(size=units))


def over_time(data, covariates="ill", **options):
    return torchcfd.estimate_over_time(data, "drug", "y", covariates, **options)
