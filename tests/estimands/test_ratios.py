import numpy as np
import pytest
import statsmodels.api as sm
import torch
from matplotlib.figure import Figure

import torchcfd
from tests.cases.applied import COVARIATES, table, weighted_means
from torchcfd import BalanceWarning, balance, estimate

DATA = table()
LINKS = {"ratio": np.log, "odds_ratio": lambda p: np.log(p / (1 - p))}


@pytest.fixture(scope="module")
def fit():
    return balance(DATA, "z", COVARIATES)


@pytest.mark.parametrize(
    ("measure", "family"), [("ratio", sm.families.Poisson), ("odds_ratio", sm.families.Binomial)]
)
def test_fixed_weights_give_the_sandwich_of_a_weighted_model(measure, family):
    fit = balance(DATA, "z", COVARIATES, method="ipw")
    effect = fit.effect("event", "influence", measure=measure)
    model = sm.GLM(DATA.event, sm.add_constant(DATA.z), family(), var_weights=fit.weights).fit(cov_type="HC0")
    assert (effect.estimate, effect.std_error) == pytest.approx(
        (np.exp(model.params.z), model.bse.z), rel=1e-6
    )
    np.testing.assert_allclose(effect.interval, np.exp(model.conf_int().loc["z"]), rtol=1e-6)
    means = sm.WLS(DATA.event, np.eye(2)[DATA.z], fit.weights).fit(cov_type="HC0")
    np.testing.assert_allclose(list(effect.mean_intervals.values()), means.conf_int())


@pytest.mark.parametrize("inference", ["subsampling", "influence", "bootstrap", "paper", None])
@pytest.mark.parametrize("measure", LINKS)
def test_every_interval_serves(measure, inference, fit):
    effect = fit.effect("event", inference, measure=measure, draws=40, seed=0)
    means = weighted_means(DATA, fit.weights, "event")
    assert effect.estimate == pytest.approx(np.exp(np.diff(LINKS[measure](means))[0])) == effect.tensor.item()
    assert list(effect.means.values()) == pytest.approx(means) and measure.replace("_", " ") in str(effect)
    if inference is not None:
        sandwich = {"ratio": 0.19, "odds_ratio": 0.29}[measure]  # √Σ (1 − p) / (n p) and √Σ 1 / (n p (1 − p))
        assert effect.std_error == pytest.approx(sandwich, rel=0.35) and effect.failed_draws < 0.02 * 800
        assert effect.interval[0] < effect.estimate < effect.interval[1]
        assert all(low < effect.means[z] < high for z, (low, high) in effect.mean_intervals.items())


def test_estimate_compares_its_own_means():
    effect = estimate(DATA.assign(arm=DATA.site), "arm", "event", COVARIATES, measure="ratio")
    means = np.array(list(effect.means.values()))
    np.testing.assert_allclose(effect.estimate, means[1:] / means[0])
    np.testing.assert_allclose(np.sqrt(np.prod(effect.interval, 0)), effect.estimate)
    assert "std error of log" in str(effect) and effect.plot(Figure().subplots()).get_xscale() == "log"


def test_on_tensors_the_ratio_has_a_gradient():
    x, z, y = (torch.tensor(DATA[each].to_numpy()) for each in (COVARIATES, "z", "s"))
    effect = torchcfd.estimate_effect(x, z, y.requires_grad_(), inference=None, measure="ratio")
    assert (torch.autograd.grad(effect.tensor, y)[0] @ y).item() == pytest.approx(
        0, abs=1e-12
    )  # it has no units


def test_few_events_stretch_the_interval_and_none_is_an_error(fit):
    events = (DATA.groupby("z").cumcount() < 3 + 9 * DATA.z).astype(int)
    with pytest.warns(BalanceWarning, match="all but 3 rows"):
        effect = fit.effect(events, "influence", measure="ratio")
    assert effect.interval[1] / effect.interval[0] > 9
    with pytest.raises(ValueError, match="mean above zero, but .* group 0 is 0"):
        fit.effect(events * DATA.z, "influence", measure="ratio")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": "risk_ratio"}, "measure must be one of"),
        ({"measure": "odds_ratio", "outcome": "s"}, "zeros and ones"),
        ({"measure": "ratio", "treatment": None, "target": DATA}, "only one"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        estimate(DATA, **{"treatment": "z", "outcome": "event", "covariates": COVARIATES} | options)
