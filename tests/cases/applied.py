"""A table with strata, clusters, an event and an outcome with missing values."""

import numpy as np
import pandas as pd

COVARIATES = ["age", "income"]


def table(n=240, seed=0):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(n, 2)), columns=COVARIATES)
    data["site"] = random.choice(["west", "east", "north"], n)
    data["school"] = random.permutation(n) % 40
    data["z"] = (0.5 * data.age + 0.4 * (data.site == "west") + random.logistic(size=n) > 0).astype(int)
    data["y"] = data.age + data.z * (1 + 2 * (data.site == "west")) + random.normal(size=n)
    data["event"] = (0.5 * data.age + 0.6 * data.z + random.logistic(size=n) > 0.8).astype(int)
    data["s"] = random.uniform(1, 3, n)
    return data.assign(incomplete=data.y.mask(data.age + random.logistic(size=n) > 1))


def weighted_means(data, weights, outcome="y"):
    totals = data.assign(w=weights, wy=weights * data[outcome].fillna(0)).groupby("z")[["wy", "w"]].sum()
    return (totals.wy / totals.w).to_numpy()
