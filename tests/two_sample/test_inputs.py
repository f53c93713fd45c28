import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchcfd
from tests.two_sample.cases import customers, normal
from torchcfd import kernels, two_sample_test

X, Y = normal()
LEARNED = kernels.Gaussian(learnable=True)


def frame(rows):
    return pd.DataFrame(rows, columns=list("abc"))


@pytest.mark.parametrize(
    "convert",
    [
        torch.tensor,
        np.ndarray.tolist,
        frame,
        lambda rows: pl.from_pandas(frame(rows)).lazy(),
        lambda rows: {"v": rows},
    ],
    ids=["tensor", "list", "pandas", "polars", "matrix in a dict"],
)
def test_every_form_gives_one_answer(convert):
    expected = two_sample_test(X, Y + 0.25)
    test = two_sample_test(convert(X), convert(Y + 0.25))
    assert 0.001 < test.p_value == expected.p_value < 0.9
    np.testing.assert_allclose(test.witness(convert(X[:5])), expected.witness(X[:5]), atol=1e-6)
    np.testing.assert_allclose(list(test.importance.values()), list(expected.importance.values()), atol=1e-5)


def test_columns_are_matched_by_name_and_rows_not_at_all():
    expected = two_sample_test(frame(X), frame(Y + [1, 0, 0]), "energy")
    test = two_sample_test(
        frame(X), frame(Y + [1, 0, 0])[["c", "a", "b"]].set_axis(range(500, 540)), "energy"
    )
    assert test.statistic == expected.statistic and next(iter(test.importance)) == "a"
    np.testing.assert_allclose(test.witness(frame(X)[["b", "c", "a"]]), test.witness(frame(X)))


@pytest.mark.parametrize(
    "shares, column", [({"missing": 0.3}, "income"), ({"regions": [0.65, 0.2, 0.15]}, "region")]
)
@pytest.mark.parametrize("kernel", ["auto", "energy"])
def test_missing_values_and_categories_are_compared(shares, column, kernel):
    test = two_sample_test(customers(400, 0), customers(300, 1, **shares), kernel, permutations=199)
    assert test.p_value <= 0.01 and next(iter(test.importance)) == column and column in str(test)


def test_a_level_that_one_sample_lacks():
    x, y = customers(300, 0), customers(200, 1)
    y["region"] = np.where(np.arange(200) < 20, "east", y["region"])
    test = two_sample_test(x, y, permutations=199)
    assert test.p_value <= 0.01 and next(iter(test.importance)) == "region"
    assert test.witness(y)[:20].mean() < min(0, test.witness(y)[20:].mean())


def test_a_column_that_one_sample_lacks_throughout():
    x, y = customers(50, 0), customers(50, 1)
    x["region"] = [None] * 50
    for pair in ((x, y), (y, x)):
        assert next(iter(two_sample_test(*pair).importance)) == "region"


@pytest.mark.parametrize("convert", [np.array, list, pd.Series, pd.Categorical, pl.Series])
def test_one_column_of_labels(convert):
    test = two_sample_test(convert(["a", "b"] * 30), convert(["a"] * 38 + ["b"] * 2))
    assert test.p_value <= 0.005 and np.sign(test.witness(convert(["a", "b"]))).tolist() == [-1, 1]


def test_codes_that_are_declared_categories():
    x, y = ({"shop": np.arange(120) % 6 * step} for step in (1, 2))
    test = two_sample_test(x, y, "energy", categorical="shop")
    assert test._samples.points.shape[1] == 9 and test.p_value == 0.001


def test_large_whole_numbers_stay_apart():
    assert two_sample_test(torch.arange(50) + 10**9, torch.arange(50) + 10**9 + 30).p_value == 0.001


@pytest.mark.parametrize("kernel", ["auto", "gaussian", "energy"])
def test_equal_samples(kernel):
    assert two_sample_test(X, X, kernel).p_value > 0.9
    for constant in (np.ones((20, 2)), {"a": ["yes"] * 20}):
        test = two_sample_test(constant, constant, kernel)
        assert (test.p_value, test.statistic, set(test.importance.values())) == (1, 0, {0})
        assert not test.witness(constant).round(12).any()
    assert two_sample_test(np.zeros(20), np.ones(20), kernel).p_value == 0.001


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"y": np.where(Y > 2, np.nan, Y)}, "y has . NaN or infinite values.*as tables"),
        ({"x": X[:1]}, "x has a single row"),
        ({"x": frame(X), "y": frame(Y[:1])}, "y has a single row"),
        ({"y": Y[:0]}, "y has no rows"),
        ({"y": Y[:, :2]}, "widths differ"),
        ({"x": X[None]}, r"must have shape \(n, d\)"),
        ({"x": frame(X), "y": frame(Y).drop(columns="b")}, "x has columns that y lacks: 'b'"),
        ({"x": frame(X), "y": frame(Y).assign(d=1)}, "y has columns that x lacks: 'd'"),
        ({"x": frame(X), "y": frame(Y).assign(b="no")}, "numbers in x, but text in y"),
        (
            {"x": {"id": [f"x{i}" for i in range(30)]}, "y": {"id": [f"y{i}" for i in range(30)]}},
            "identifier",
        ),
        ({"x": frame(X), "y": frame(Y), "categorical": "d"}, "'d' is not a column"),
        ({"categorical": "a"}, "not both tables"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"steps": 5}, "none to train"),
        ({"kernel": LEARNED, "x": X[:3]}, "at least four"),
        ({"kernel": LEARNED, "learning_rate": 0}, "learning_rate must be"),
        ({"permutations": 0}, "permutations must be"),
        ({"backend": "static"}, "backend must be"),
        ({"seed": -1}, "seed must be"),
        ({"x": X * 1e200, "kernel": "energy"}, "NaN or infinite values on these rows"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        two_sample_test(**{"x": X, "y": Y} | arguments)


def test_bad_rows_for_the_witness():
    with pytest.raises(ValueError, match="rows has 2 columns"):
        two_sample_test(X, Y, "energy").witness(X[:, :2])
    with pytest.raises(ValueError, match="rows has 1 NaN"):
        two_sample_test(X, Y, "energy").witness([[0, 0, np.nan]])
    with pytest.raises(TypeError, match="must be one too"):
        two_sample_test(frame(X), frame(Y), "energy").witness(X)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"x": X[:2], "y": Y[:2]}, "cannot fall much below 0.33"),
        ({"permutations": 9}, "cannot fall to 0.05"),
        ({"kernel": kernels.Gaussian(1e-4)}, "kernel is flat"),
        ({"x": np.r_[X, [[0, 1e30, 0]]], "kernel": "gaussian"}, "look alike in 'x1'"),
        ({"x": frame(np.r_[X, [[0, 12345, 0]]]), "y": frame(Y), "kernel": "energy"}, "look alike in 'b'"),
    ],
)
def test_a_test_that_cannot_reject_says_so(arguments, message):
    with pytest.warns(torchcfd.BalanceWarning, match=message):
        test = two_sample_test(**{"x": X, "y": Y} | arguments)
    assert message in test.doubts[0] and "Doubt" in str(test)


def test_a_wild_value_in_a_table_hides_nothing_from_the_search():
    test = two_sample_test(frame(np.r_[X, [[0, 1.234e30, 0]]]), frame(Y + [0, 1.5, 0]))
    assert test.p_value == 0.001 and test.importance["b"] > 0.9 and not test.doubts


def test_it_changes_no_input_and_no_global_stream():
    x, y = (torch.tensor(each, requires_grad=True) for each in (X, Y + 1))
    state = torch.get_rng_state()
    test = two_sample_test(x, y)
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(x, torch.tensor(X))
    assert torch.autograd.gradcheck(test.witness, x[:2].detach().requires_grad_())
    assert test.witness(x.float()).dtype == torch.float32


def test_a_result_is_stored_whole():
    x, y = customers(80, 0), customers(80, 1, missing=0.6)
    test = two_sample_test(x, y)
    opened = pickle.loads(pickle.dumps(test))
    assert str(opened) == str(test) and np.array_equal(opened.witness(x), test.witness(x))


@pytest.fixture
def figures():
    matplotlib.use("Agg")
    yield
    plt.close("all")


def test_the_plots(figures):
    one = two_sample_test(customers(200, 0), customers(200, 1, missing=0.5))
    assert one.plot().get_xlabel() == "income" and one.plot().get_xticklabels()[-1].get_text() == "(missing)"
    assert [bar.get_width() for bar in one.plot("importance").patches] == list(one.importance.values())
    two = two_sample_test(customers(200, 0), customers(200, 1, missing=0.5, regions=[0.8, 0.1, 0.1]))
    ax = plt.subplots()[1]
    assert two.plot(ax=ax) is ax and {ax.get_xlabel(), ax.get_ylabel()} == {"income", "region"}
    assert sum(len(each.get_offsets()) for each in ax.collections) == 400
    with pytest.raises(ValueError, match="sampled frequencies"):
        one.plot("spectrum")


def test_the_characteristic_functions_are_drawn_through_their_widest_gap(figures):
    frequencies = torch.tensor([[0.1, 0, 0], [0, 1.0, 0], [0, 0, 1.0]])
    y = Y + [0, 2, 0]
    lines = two_sample_test(X, y, kernels.Spectral(frequencies, bandwidth=1.0)).plot().lines
    column = np.r_[X, y][:, 1]
    waves = np.exp(1j * lines[0].get_xdata()[:, None] * (column - column.mean()))
    np.testing.assert_allclose(lines[0].get_ydata(), waves[:, :60].mean(1).real, atol=1e-6)
    np.testing.assert_allclose(lines[3].get_ydata(), waves[:, 60:].mean(1).imag, atol=1e-6)
