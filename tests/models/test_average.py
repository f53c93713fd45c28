"""The model's average effect knows the table that the model was fitted to."""

import numpy as np
import pandas as pd
import pytest

from torchcfd import BalanceWarning
from torchcfd.models import CounterfactualRegression


def fitted(change=lambda table, z: table):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": random.normal(40, 10, 200), "site": random.choice(["north", "south"], 200)})
    z = table.age + 20 * random.logistic(size=200) > 40
    y = table.age / 5 + z + random.normal(size=200)
    return CounterfactualRegression(steps=10, folds=2, seed=0).fit(change(table, z), z, y)


def test_benchmarks_have_the_columns_names_and_their_true_strength():
    effect = fitted().average_effect()
    benchmarks = effect.sensitivity(benchmarks=["age", "site"]).benchmarks
    # Age explains four times the variance of the noise, and the site explains nothing.
    assert benchmarks["age"].outcome_share > 0.9 and benchmarks["site"].outcome_share < 0.05
    assert effect.sensitivity(benchmarks="x0").benchmarks == {"age": benchmarks["age"]}
    with pytest.raises(ValueError, match="must be one of 'age', 'site'; got 'income'"):
        effect.sensitivity(benchmarks="income")


def test_a_gap_in_the_overlap_is_described_in_the_tables_terms():
    with pytest.warns(BalanceWarning, match="z = True has no rows where site is south"):
        model = fitted(lambda table, z: table.assign(site=table.site.mask(z, "north")))
    with pytest.warns(BalanceWarning, match="Group True has no rows where site=(north is 0|south is 1),"):
        model.average_effect()
