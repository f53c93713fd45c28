"""Draws shared between two gloo ranks. One pair of processes runs every case, as starting it is slow."""

import numpy as np
import pytest
import torch.distributed as dist

from tests.cases.tensors import Unweighted, confounded, figures
from tests.ranks import run_on_two_ranks
from torchcfd.inference import estimate_effect
from torchcfd.nn import CFDWeights

CASES = {
    "subsampling": {"sizes": [25, 30, 40], "draws": 30, "seed": 3},  # three blocks, so the shares are unequal
    "one block": {"sizes": 30, "draws": 30, "seed": 3},
    "bootstrap": {"inference": "bootstrap", "draws": 300, "seed": 3, "outcome_model": "kernel"},
    "influence": {"inference": "influence"},
}


class FailsOnSecondRank(Unweighted):
    def solve(self, x, z):
        if x.ndim == 3 and dist.get_rank() == 1:
            raise RuntimeError("out of memory")
        return super().solve(x, z)


def everything():
    rank = dist.get_rank()
    x, z, y = confounded(130, 0)

    def shared(y=y, **options):
        try:
            return estimate_effect(x, z, y, distributed=True, **options)
        except (ValueError, RuntimeError) as error:
            return str(error)

    results = {
        "nan": shared(y * np.nan if rank else y),
        "other data": shared(y + rank),
        "other seed": shared(seed=rank),
        "other kernel": shared(method=CFDWeights(["energy", "gaussian"][rank])),
        "failure": shared(method=FailsOnSecondRank()),
    }
    counting = Unweighted()
    unseeded = shared(method=counting, sizes=[40, 45, 50], draws=30)
    results["unseeded"] = unseeded.seed, unseeded.interval
    results["solved"] = sum(shape[0] for shape in counting.shapes[1:])
    return results | {name: figures(shared(**options)).tolist() for name, options in CASES.items()}


@pytest.fixture(scope="module")
def ranks():
    return run_on_two_ranks(everything)


@pytest.mark.parametrize("case", CASES)
def test_every_rank_gets_the_result_of_one_process(ranks, case):
    assert ranks[0][case] == ranks[1][case]
    np.testing.assert_allclose(
        ranks[0][case], figures(estimate_effect(*confounded(130, 0), **CASES[case])), rtol=1e-10
    )


def test_each_draw_is_solved_once(ranks):
    assert [rank["solved"] for rank in ranks] == [60, 30]


def test_without_a_seed_the_ranks_agree_on_one(ranks):
    assert ranks[0]["unseeded"] == ranks[1]["unseeded"]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("nan", "y has 130 NaN"),
        ("failure", "out of memory"),
        *((case, "other data or options") for case in ("other data", "other seed", "other kernel")),
    ],
)
def test_trouble_on_one_rank_is_an_error_on_both(ranks, case, message):
    assert all(message in rank[case] for rank in ranks)


def test_without_a_process_group_it_runs_alone():
    data = confounded(130, 0)
    options = CASES["one block"]
    assert (
        estimate_effect(*data, distributed=True, **options).interval
        == estimate_effect(*data, **options).interval
    )
