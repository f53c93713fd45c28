"""What a fit prints."""

import html

import numpy as np
import pytest
from pytest import approx
from scipy.spatial.distance import cdist

from tests.cases.basic import COVARIATES, fit_of, make_table, prose


def test_summary(data, plain):
    fit = fit_of(data)
    text = prose(fit)
    assert "CFD weights for the ATE, on 120 rows" in text and "weighted toward the whole sample" in text
    for label, weights in fit.weights.groupby(data.treated):
        size = weights.sum() ** 2 / (weights**2).sum()
        zeros = (weights == 0).sum()
        top = f"{weights.max():.3f} ({weights.idxmax()})"
        assert f"treated = {label} {len(weights)} {len(weights)}.00 {size:.2f} {zeros} {top}" in text
    assert "between groups {:.4g} {:.4g}".format(*fit.squared_cfd()["between groups"]) in text
    assert f"Solver: {fit.solution.solver}" in text and "converged after" in text
    assert "treated = 0 is weighted toward treated = 1" in prose(fit_of(data, estimand="att"))


@pytest.mark.parametrize("method", ["cfd", "ipw"])
def test_squared_cfd_is_the_energy_distance(data, method):
    fit = fit_of(data, method=method)
    x = data[COVARIATES] / data[COVARIATES].std()
    kernel = -cdist(x, x)
    z = data.treated.to_numpy()
    for stage, weights in enumerate((np.ones(len(z)), fit.weights.to_numpy())):
        one, zero, everyone = (v / v.sum() for v in (weights * z, weights * (1 - z), np.ones(len(z))))
        between, first, second = (v @ kernel @ v for v in (one - zero, one - everyone, zero - everyone))
        assert fit.squared_cfd()["between groups"][stage] == approx(between)
        assert fit.squared_cfd()["to the target"][stage] == approx(first + second)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_the_reported_cfd_is_the_one_that_was_minimised(data):
    fit = fit_of(
        data, treatment=None, target=make_table(seed=1).assign(age=60), kernel="gaussian", ridge=1e-9
    )
    assert fit.squared_cfd()["to the target"][1] == approx(fit.solution.objective.item(), rel=1e-6)


def test_notebook_shows_names_as_typed(data):
    name = "<b>pay_$ in $ & café"
    fit = fit_of(data.rename(columns={"income": name, "treated": "<i>"}), ["age", name], "<i>")
    for page in (fit._repr_html_(), fit.balance_table()._repr_html_()):
        assert "<table>" in page and "mathjax_ignore" in page
        assert "<b>" not in page and "<i>" not in page and name in html.unescape(page)
