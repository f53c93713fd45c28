"""The doubt about a pattern that the outcome model has missed."""

import functools
import re

import numpy as np
import pytest
import torch

import torchcfd
from tests.cases import rules

estimate = functools.partial(torchcfd.estimate, outcome_model="process")
ROWS = 2400
pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")


def misfits(effect):
    return [doubt for doubt in effect.doubts if doubt.startswith("Boosted trees")]


def shift(doubt):
    return float(re.search(r"by about (\S+?),", doubt)[1])


def test_a_wrong_interval_is_doubted_and_the_remedy_mends_it():
    data = rules.table(ROWS)
    threads = torch.get_num_threads()
    wrong = estimate(data, "z", "y", "x")
    (doubt,) = misfits(wrong)
    assert wrong.interval[0] > 0 and 0 < shift(doubt) < wrong.estimate
    assert torch.get_num_threads() == threads
    mended = estimate(data, "z", "y", ["x", "score"])
    assert mended.interval[0] < 0 < mended.interval[1] and not mended.doubts


def test_rules_that_do_not_confound_raise_no_doubt():
    effect = estimate(rules.table(ROWS, selection=0), "z", "y", "x")
    assert effect.interval[0] < 0 < effect.interval[1] and not effect.doubts


@pytest.mark.slow
def test_the_doubt_names_the_outcome_and_keeps_its_sign_and_scale():
    data = rules.table(ROWS)
    data["smooth"] = data["x"][:, 0] + np.random.default_rng(1).normal(size=ROWS)
    data["debt"] = 1e9 - 1e6 * data["y"]
    effect = estimate(data, "z", ["smooth", "debt"], "x")
    (doubt,) = misfits(effect)
    assert "a pattern in debt" in doubt and effect.estimate[1] < shift(doubt) < effect.estimate[1] / 20


@pytest.mark.slow
def test_it_is_found_with_an_instrument_a_target_clusters_and_missing_outcomes():
    data = rules.table(3000)
    random = np.random.default_rng(1)
    data["took"] = data["z"] * (random.random(3000) < 0.8)
    data["y"] = np.where(random.random(3000) < 0.1, np.nan, data["y"])
    target = {"x": rules.table(1500, seed=2)["x"]}
    options = {"target": target, "cluster": np.arange(3000) // 5, "missing_outcome": "weight"}
    effect = estimate(data, "took", "y", "x", "z", **options)
    assert effect.interval[0] > 0 and misfits(effect)
