import dataclasses
import pickle
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from tests.cases.tensors import Unweighted, confounded, randomised
from torchcfd.inference import estimate_effect

NAMES = ["$ in <bank> $", "âge_2"]


@pytest.fixture(scope="module")
def effect():
    x, z, y = confounded(300, 0, groups=3)
    outcomes = torch.stack([1e4 * y, x[:, 1]], 1)
    return estimate_effect(x, z, outcomes, method=Unweighted(), outcome_names=NAMES, draws=50, seed=7)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_the_table_has_a_row_for_each_contrast_and_outcome(effect, library):
    table = effect.to_frame(library)
    assert list(table["outcome"]) == NAMES * 2
    assert list(table["contrast"]) == ["1 vs 0", "1 vs 0", "2 vs 0", "2 vs 0"]
    assert (table["estimate"][2], table["upper"][1]) == (effect.estimate[1, 0], effect.interval[1][0, 1])


def test_printing_rounds_to_the_error():
    fitted = estimate_effect(*randomised(100, 0), method=Unweighted(), inference="influence")
    shown = dataclasses.replace(fitted, estimate=11915.61, std_error=1702.2, interval=(8579.3, 15251.9))
    assert str(shown).splitlines() == [
        "ATE, with 95% influence interval",
        "outcome  contrast  estimate  std error  lower   upper",
        "y        1 vs 0      11,916      1,702  8,579  15,252",
    ]
    small = dataclasses.replace(fitted, estimate=0.123456, std_error=0.0123, interval=(0.1, 0.15))
    assert str(small).split()[-4:] == ["0.1235", "0.0123", "0.1000", "0.1500"]


def test_names_are_shown_as_typed(effect):
    assert all(name in str(effect) for name in NAMES)
    assert "1,000 draws of" in str(effect) and "seed 7" in str(effect)
    assert "$ in &lt;bank&gt; $" in effect._repr_html_()


def test_one_effect_is_plain_numbers_and_survives_pickling():
    single = estimate_effect(*randomised(100, 0), method=Unweighted(), draws=20, seed=0)
    assert {type(figure) for figure in (single.estimate, single.std_error, *single.interval)} == {float}
    assert single.tensor.shape == ()
    assert pickle.loads(pickle.dumps(single)).to_dict() == single.to_dict()


def test_the_plot_shows_the_ends_of_the_named_effect(effect):
    ax = effect.plot(Figure().subplots(), outcome=NAMES[0], contrast="2 vs 0")
    ax.figure.draw_without_rendering()
    lower, upper, estimate, chosen = ax.lines
    size = effect.subsample_size[1, 0]
    assert np.interp(size, *lower.get_data()) == effect.interval[0][1, 0]
    assert np.interp(size, *upper.get_data()) == effect.interval[1][1, 0]
    assert (estimate.get_ydata()[0], chosen.get_xdata()[0]) == (effect.estimate[1, 0], size)


def test_what_cannot_be_shown_says_why(effect, monkeypatch):
    bare = estimate_effect(*randomised(40, 0), method=Unweighted(), inference=None)
    assert list(bare.to_dict()) == ["outcome", "contrast", "estimate"] and bare.interval is None
    with pytest.raises(ValueError, match="needs inference='subsampling'"):
        bare.plot()
    with pytest.raises(ValueError, match="outcome must be one of"):
        effect.plot(outcome="age")
    monkeypatch.setitem(sys.modules, "polars", None)
    with pytest.raises(ImportError, match="pip install polars"):
        effect.to_frame("polars")
