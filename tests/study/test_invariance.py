"""The weights depend on the study, and not on how it was written down."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.cases.basic import assert_same, make_table, weights_of

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")

NAMES = ["age", "income", "married", "region"]
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
studies = st.builds(make_table, st.integers(80, 140), st.integers(0, 1000))
designs = st.fixed_dictionaries(
    {
        "kernel": st.sampled_from(["energy", "gaussian", "laplacian", "matern", "student"]),
        "scale": st.sampled_from(["standardize", "minmax", "mahalanobis"]),
        "estimand": st.sampled_from(["ate", "att", "atc"]),
        "sample_weight": st.sampled_from([None, "s"]),
    },
    optional={"max_weight": st.just(3.0)},
) | st.fixed_dictionaries({"method": st.sampled_from(["ipw", "cbps", "entropy"])})


@quick
@given(studies, designs, st.integers(0, 1000))
def test_order_of_rows(data, options, seed):
    order = np.random.default_rng(seed).permutation(len(data))
    assert_same(weights_of(data.iloc[order], NAMES, **options), weights_of(data, NAMES, **options)[order])


@quick
@given(studies, designs, st.permutations(NAMES))
def test_order_of_columns(data, options, names):
    assert_same(weights_of(data[data.columns[::-1]], names, **options), weights_of(data, NAMES, **options))


@quick
@given(studies, designs, st.sampled_from(NAMES[:3]), st.floats(-9, 9), st.floats(-1e5, 1e5), st.booleans())
def test_units_and_offsets(data, options, name, exponent, offset, flip):
    changed = data.assign(**{name: (data[name] + offset) * 10**exponent * (-1 if flip else 1)})
    assert_same(weights_of(changed, NAMES, **options), weights_of(data, NAMES, **options))


@quick
@given(studies, designs, st.permutations(["a", "B", "é"]) | st.permutations([-5, 0, 12]))
def test_labels_of_groups_and_levels(data, options, labels):
    groups = dict(zip(["low", "mid", "high"], labels, strict=True))
    levels = dict(zip(["north", "south", "west"], labels, strict=True))
    relabelled = data.assign(arm=data.arm.map(groups), region=data.region.map(levels).astype("category"))
    weights = weights_of(relabelled, NAMES, "arm", focal=groups["mid"], **options)
    assert_same(weights, weights_of(data, NAMES, "arm", focal="mid", **options))
