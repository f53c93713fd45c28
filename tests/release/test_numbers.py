"""The numbers that a release recorded over a grid of options stay as they were."""

import json

import numpy as np
import pytest

from tests.release.grid import FOLDER, cases, record

RECORDED = json.loads((FOLDER / "0.2.0-numbers.json").read_text())
CALLS = cases()
# In these, the guard for rare events now applies. It may only lengthen an interval.
GUARDED = {
    "curve: rare": ["interval", "band", "std_error"],
    "weighted curve: rare": ["interval", "band", "std_error"],
    "pooled: rare": ["interval", "mean_intervals"],
}
# The sensitivity analysis has a corrected scale, which tests/results/test_representer.py holds to its closed
# form. So these figures are the only ones that may differ there.
RESCALED = ["interval", "bounds", "robustness_value", "benchmarks"]
QUICK = ["estimate: instrument, by, clusters", "estimate: missing, att, by", "curve: heap", "curve: rare"]
QUICK += ["effect: odds ratio, by; subsampling", "effect: target; learner", "weighted curve: clusters"]


def test_the_grid_is_the_one_that_was_recorded():
    assert list(CALLS) == list(RECORDED) and {*QUICK, *GUARDED} <= set(CALLS)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in RECORDED]
)
def test_the_recorded_numbers(name):
    then = RECORDED[name]
    now = record(CALLS[name])
    changed = RESCALED if "sensitivity" in name else GUARDED.get(name, ())
    for figure, values in then["figures"].items():
        if figure not in changed:
            # The process is learned by 70 steps of Adam, which magnify another processor's rounding.
            np.testing.assert_allclose(now["figures"][figure], values, rtol=1e-4, atol=1e-6, err_msg=figure)
    if name in GUARDED:
        before, after = (np.reshape(each["figures"]["interval"], (2, -1)) for each in (then, now))
        assert (after[0] <= before[0] + 1e-6).all() and (after[1] >= before[1] - 1e-6).all()
        assert any("few events" in message for message in now["warnings"])
    else:
        assert len(now["warnings"]) == len(then["warnings"])
