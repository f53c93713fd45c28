"""The plots draw the figures that the tables hold."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.cases.basic import COVARIATES, assert_same, fit_of, make_table

pyplot.switch_backend("agg")


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("statistic", ["difference", "variance_ratio", "ks"])
def test_love_plot(data, ax, statistic):
    fit = fit_of(data)
    assert fit.plot(ax=ax, statistic=statistic) is ax
    names = [label.get_text().removesuffix(" *") for label in ax.get_yticklabels()]
    table = fit.balance_table().to_frame().set_index("covariate").loc[names]
    assert len(names) == (2 if statistic == "variance_ratio" else 3)
    for line, stage in zip(ax.lines, ("before", "after"), strict=False):
        assert_same(line.get_xdata(), table[f"{statistic}_{stage}"].abs())


def test_love_plot_says_when_it_shows_only_the_worst(data, ax):
    fit_of(data).plot(ax=ax, top=1, extra="y")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["y"]
    assert "1 least balanced of 4" in ax.get_title()


def test_weights_plot_counts_every_row(data, ax):
    fit_of(data, treatment="arm").plot("weights", ax=ax)
    assert [patch.get_data().values.sum() for patch in ax.patches] == data.groupby("arm").size().tolist()


def test_distributions_are_weighted(data):
    fit = fit_of(data)
    treated = data.assign(w=fit.weights)[data.treated == 1]
    histograms, functions, bars = Figure().subplots(3)
    density, edges, _ = fit.plot(covariate="age", ax=histograms).patches[-1].get_data()
    assert_same(density, np.histogram(treated.age, edges, weights=treated.w, density=True)[0])
    points, shares = fit.plot("ecdf", "age", ax=functions).lines[-1].get_data()
    assert_same(shares[1:], [treated.w[treated.age <= point].sum() / len(treated) for point in points[1:]])
    heights = fit.plot(covariate="region", ax=bars).containers[-1].datavalues
    assert_same(heights, treated.groupby("region").w.sum() / len(treated))


@pytest.mark.parametrize("options", [{}, {"kind": "weights"}, {"covariate": r"_pay $\bad{ in $ é"}])
def test_names_are_drawn_as_typed(data, options):
    pay = r"_pay $\bad{ in $ é"
    group = r"_$\group$"
    data = data.rename(columns={"income": pay, "treated": group})
    figure = fit_of(data, ["age", pay], group).plot(**options).figure
    figure.canvas.draw()  # fails on these names if they are read as mathematics
    texts = " ".join(text.get_text() for text in figure.findobj(Text))
    pyplot.close(figure)
    assert group in texts and (pay in texts or "kind" in options)


@pytest.mark.parametrize("options", [{}, {"kind": "weights"}, {"covariate": "age"}, {"covariate": "married"}])
def test_one_group_toward_a_target_with_gaps(data, ax, options):
    data["age"] = data.age.mask(data.index % 9 == 0)
    fit = fit_of(data, COVARIATES, None, target=make_table(seed=1), missing="indicator")
    assert np.isfinite(fit.plot(ax=ax, **options).dataLim.extents).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "loev"}, "Did you mean 'love'"),
        ({"kind": "ecdf"}, "covariate= is needed"),
        ({"kind": "ecdf", "covariate": "region"}, "categorical"),
        ({"covariate": "agee"}, "Did you mean 'age'"),
        ({"bins": 3}, r"option of plot\('love'\)"),
    ],
)
def test_mistakes_are_named(data, options, message):
    before = pyplot.get_fignums()
    with pytest.raises(ValueError, match=message):
        fit_of(data).plot(**options)
    assert pyplot.get_fignums() == before
