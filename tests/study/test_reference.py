"""Figures from exact dense solves, and the digits that WeightIt, cobalt and the paper print."""

import causaldata
import pandas as pd
import pytest
from pytest import approx

from tests.cases.basic import assert_same, estimate
from tests.data import read
from torchcfd.study import balance

PENSION = ["age", "inc", "fsize", "educ", "db", "marr", "twoearn", "pira", "hown"]
LALONDE = ["age", "educ", "married", "nodegree", "re74"]
ALL_LALONDE = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
WEIGHTIT_RIDGE = 1.7165e-5


def pension_fit(**options):
    return balance(read("pension401k.csv"), "p401", PENSION, instrument="e401", scale="minmax", **options)


@pytest.mark.parametrize(
    ("kernel", "ridge", "bandwidth", "late", "eligible", "others"),
    [
        ("energy", 0.01, None, 11_915.61, 1920.4, 4155.9),
        pytest.param("energy", "paper", None, 11_919.33, 1819.7, 3756.7, marks=pytest.mark.slow),
        ("gaussian", 0.01, 1.501965, 11_706.93, 2127.1, 5297.8),
        ("laplacian", 0.01, 2.809315, 12_158.92, 1464.2, 3888.8),
        pytest.param("laplacian", "paper", 2.809166, 12_426.40, 1168.1, 2662.5, marks=pytest.mark.slow),
        ("matern", 0.01, 1.501965, 11_633.42, 2034.0, 5155.1),
        ("student", 0.01, 2.809315, 11_974.84, 2303.6, 5423.9),
    ],
)
def test_pension_at_default_settings(kernel, ridge, bandwidth, late, eligible, others):
    # At this size the weights are promised to 1e-3, and the median to 0.2%.
    fit = pension_fit(kernel=kernel, ridge=ridge)
    assert estimate(fit, "net_tfa") == approx(late, rel=1e-3)
    assert fit.effective_sample_size == approx({0: others, 1: eligible}, rel=2e-3)
    if bandwidth:
        assert fit.solution.bandwidth.item() == approx(bandwidth, rel=2e-3)


@pytest.mark.parametrize(("normalized", "late"), [(False, 444.02), (True, 2427.62)])
def test_pension_ipw(normalized, late):
    assert estimate(pension_fit(method="ipw", normalized=normalized), "net_tfa") == approx(late, abs=0.005)


def test_pension_cbps():
    assert estimate(pension_fit(method="cbps"), "net_tfa") == approx(5769, abs=0.5)


@pytest.mark.parametrize(
    ("options", "bandwidth", "sizes", "largest", "effect"),
    [
        ({"ridge": WEIGHTIT_RIDGE}, None, (182.78, 80.09), (12.926, 7.527), -587.78),
        ({}, None, (193.16, 81.40), (12.552, 7.487), -581.84),
        ({"three_way": False}, None, (259.99, 84.12), (12.248, 7.279), -414.64),
        ({"estimand": "att"}, None, (52.95, 185), (38.443, 1), 834.60),
        ({"kernel": "gaussian"}, 2.960788, (224.72, 53.57), (8.200, 9.619), -970.04),
        ({"kernel": "laplacian"}, 4.955699, (155.12, 69.11), (13.180, 7.047), -1070.25),
        ({"kernel": "matern"}, 2.960788, (196.84, 54.65), (13.046, 11.179), -1343.74),
        ({"kernel": "student"}, 4.955699, (275.82, 54.25), (5.036, 9.224), -1197.53),
    ],
)
def test_lalonde(options, bandwidth, sizes, largest, effect):
    data = read("lalonde.csv")
    fit = balance(data, "treat", LALONDE, **options)
    assert_same(list(fit.effective_sample_size.values()), sizes, 0.005)
    assert_same(fit.weights.groupby(data.treat).max(), largest, 0.0005)
    assert estimate(fit, "re78") == approx(effect, abs=0.005)
    if bandwidth:
        assert fit.solution.bandwidth.item() == approx(bandwidth, abs=5e-7)


@pytest.mark.parametrize(
    ("options", "sizes", "largest"),
    [
        (
            {"ridge": WEIGHTIT_RIDGE, "estimand": "att", "focal": "black"},
            (243, 30.80, 74.87),
            (1, 4.685, 12.674),
        ),
        ({}, (114.14, 40.62, 135.58), (6.406, 3.469, 7.296)),
    ],
)
def test_lalonde_by_race(options, sizes, largest):
    data = read("lalonde.csv")
    fit = balance(data, "race", LALONDE, **options)
    assert list(fit.effective_sample_size) == ["black", "hispan", "white"]
    assert_same(list(fit.effective_sample_size.values()), sizes, 0.005)
    assert_same(fit.weights.groupby(data.race).max(), largest, 0.0005)


def test_cobalt_on_energy_weights():
    table = balance(read("lalonde.csv"), "treat", LALONDE, ridge=WEIGHTIT_RIDGE).balance_table()
    assert_same(table["difference_after"], [-0.0235, 0.0052, -0.0055, 0.0006, -0.0061], 5e-5)


def test_weightit_readme_on_ipw_for_the_ate():
    fit = balance(read("lalonde.csv"), "treat", ALL_LALONDE, method="ipw")
    table = fit.balance_table()
    before = [-0.2419, 0.0448, 0.6404, -0.0827, -0.5577, -0.3236, 0.1114, -0.5958, -0.2870]
    after = [-0.1676, 0.1296, 0.0499, 0.0047, -0.0546, -0.0944, -0.0547, -0.2740, -0.1579]
    assert_same(table["difference_before"], before, 5e-5)
    assert_same(table["difference_after"], after, 5e-5)
    assert fit.effective_sample_size == approx({0: 329.008, 1: 58.327}, abs=5e-4)


def test_weightit_vignette_on_ipw_for_the_att():
    fit = balance(read("lalonde.csv"), "treat", ALL_LALONDE, method="ipw", estimand="att")
    table = fit.balance_table()
    after = [0.1188, -0.0284, -0.0022, 0.0002, 0.0021, 0.0186, 0.0184, -0.0021, 0.0110]
    assert_same(table["difference_after"], after, 5e-5)
    assert_same(table["variance_ratio_after"][[0, 1, 7]], [0.458, 0.664, 1.321], 5e-4)
    assert fit.effective_sample_size == approx({0: 99.82, 1: 185}, abs=0.005)
    assert estimate(fit, "re78") == approx(1214.1, abs=0.05)


def test_cobalt_on_the_job_training_sample():
    """bal.tab(estimand = "ATT", binary = "std", stats = c("m", "v", "ks")) before weighting."""
    nsw, cps = (source.load_pandas().data for source in (causaldata.nsw_mixtape, causaldata.cps_mixtape))
    data = pd.concat([nsw[nsw.treat == 1], cps])
    covariates = ["age", "educ", "black", "hisp", "marr", "nodegree"]
    table = balance(data, "treat", covariates, method="ipw", estimand="att").balance_table(
        binary="standardize"
    )
    assert_same(table["difference_before"], [-1.0355, -0.8363, 2.1171, -0.0532, -1.3342, 0.9068], 5e-5)
    assert_same(table["variance_ratio_before"][:2], [0.4196, 0.4905], 5e-5)
    assert_same(table["ks_before"], [0.3427, 0.4123, 0.7697, 0.0126, 0.5225, 0.4123], 5e-5)
