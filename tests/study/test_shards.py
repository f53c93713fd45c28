"""`estimate` on two ranks, each with its own rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch.distributed as dist

from tests.ranks import run_on_two_ranks
from torchcfd import estimate

ROWS = 500
FIRST = 200  # the rows of rank 0


def table():
    random = np.random.default_rng(0)
    age, luck, noise = random.normal(size=(3, ROWS))
    z = (age + 2 * luck > 0) * 1
    took = z * (random.random(ROWS) < 0.8)
    y = 3 + age + took * (1 + age / 2) + noise / 2
    weight = random.uniform(1, 2, ROWS) * np.where(np.arange(ROWS) < FIRST, 5, 1)
    data = pd.DataFrame({"age": age, "z": z, "took": took, "dose": age + 2 * luck, "y": y, "w": weight})
    return data.assign(lost=data.y.where(random.random(ROWS) < 0.8), site=np.arange(ROWS) % 45, old=age > 0)


CASES = {
    "trial": {"covariates": [], "sample_weight": "w", "cluster": "site"},
    "plain": {},
    "att, by": {"estimand": "att", "by": "old", "sample_weight": "w"},
    "instrument": {"treatment": "took", "instrument": "z"},
    "target, missing": {"target": table()[:80] * 1, "outcome": "lost", "missing_outcome": "weight"},
    "dose": {"treatment": "dose", "continuous": True, "at": [-1, 1]},
}


def call(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimate(data, **{"treatment": "z", "outcome": "y", "covariates": "age"} | options)


def refusal(data, **options):
    try:
        call(data, distributed=True, **options)
    except ValueError as error:
        return str(error)
    return "accepted"


def on_a_rank():
    rank = dist.get_rank()
    data = table()
    own = data[FIRST:] if rank else data[:FIRST]
    results = {name: call(own, distributed=True, **options) for name, options in CASES.items()}
    results["doubt"] = call(own.assign(age=own.age.mask(own.index < 5, -999)), distributed=True)
    return results, {
        "same rows": refusal(data),
        "sorted": refusal(data[data.z == rank]),
        "other groups": refusal(own.assign(z=own.z + rank)),
        "other level": refusal(own, level=0.9 + rank / 20),
        "other target": refusal(own, target=own[:50]),
        "missing column": refusal(own.drop(columns=["age"] * rank)),
    }


@pytest.fixture(scope="module")
def ranks():
    return run_on_two_ranks(on_a_rank)


@pytest.mark.parametrize("name", CASES)
def test_every_rank_gets_what_one_process_would(ranks, name):
    """Roughly so: with so few rows, each rank's own outcome model is noticeably worse."""
    first, second = (results[name] for results, _ in ranks)
    alone = call(table(), **CASES[name])
    np.testing.assert_array_equal(first.interval, second.interval)
    assert np.all(np.abs(first.estimate - alone.estimate) < alone.std_error)
    np.testing.assert_allclose(first.std_error, alone.std_error, rtol=0.2)
    assert first.influence.shape == alone.influence.shape and first.clusters == alone.clusters
    assert np.corrcoef(first.influence.ravel(), alone.influence.ravel())[0, 1] > 0.9
    assert len(first.fit.weights) == FIRST and "500 rows, on 2 ranks" in " ".join(str(second).split())


def test_a_doubt_on_one_rank_reaches_the_other(ranks):
    first, second = (results["doubt"].doubts for results, _ in ranks)
    assert "-999" in first[0] and f"On rank 0: {first[0]}" in second


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("same rows", "counted twice"),
        ("sorted", "'z'"),
        ("other groups", "differ in groups"),
        ("other level", "differ in level"),
        ("other target", "differ in target"),
        ("missing column", "'age' is not a column"),
    ],
)
def test_a_mistake_is_an_error_on_every_rank(ranks, name, message):
    assert all(message in refusals[name] for _, refusals in ranks), ranks[0][1][name]
