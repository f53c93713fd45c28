import numpy as np
import pytest
import statsmodels.api as sm

from tests.lifetimes.cases import patients, rate, true_survival, with_causes
from torchcfd.lifetimes import hazards
from torchcfd.lifetimes.features import Columns
from torchcfd.lifetimes.follow_up import FollowUp
from torchcfd.lifetimes.grid import Grid
from torchcfd.lifetimes.hazards import Hazard, RiskSets, fit_hazard
from torchcfd.lifetimes.kaplan_meier import jackknife
from torchcfd.lifetimes.pseudo_outcomes import follow
from torchcfd.lifetimes.timeline import Timeline

TIMELINE = Timeline(np.array([0.5, 1.0, 2.0]), 1.5, False)


def grid_of(data, is_exact):
    follow_up = FollowUp(data["years"], data["died"].astype(int) - 1, (), "", "", False)
    return Grid.of(follow_up, TIMELINE, is_exact)


def as_hazard(chances):
    """From (points, M) chances, for a single group."""
    with np.errstate(divide="ignore"):
        return Hazard(
            np.ones((1, chances.shape[1])),
            (chances / (1 - chances)).T[..., None],
            np.arange(chances.shape[1]),
        )


def test_the_recursion_with_crude_hazards_is_the_jackknife():
    data = with_causes(patients())
    data["years"] = data["years"].round(1)
    grid = grid_of(data, True)
    group = np.zeros(300, int)
    last = np.minimum(grid.step, len(grid.ends) - 1)

    def crude(last, happened):
        risk = RiskSets(last, happened, group, np.ones(300), (1, len(grid.ends)))
        return as_hazard(risk.crude_hazards().repeat(300, 0))

    of_censoring = crude(last - (grid.cause >= 0), (grid.cause < 0) & (grid.step < len(grid.ends)))
    imputed, _ = follow(
        [crude(last, grid.cause == each) for each in (0, 1)], of_censoring, grid, TIMELINE, group
    )
    for values, expected in zip(
        imputed.pseudo_outcomes, jackknife(grid, TIMELINE, 2, group, np.ones(300)), strict=True
    ):
        np.testing.assert_allclose(values, expected, atol=1e-12)


@pytest.mark.parametrize("right", ["event", "censoring", "neither"])
def test_either_hazard_is_enough(right):
    rows = 40_000
    data = patients(rows, loss=2.0)
    grid = grid_of(data, False)
    lengths = np.diff(grid.ends, prepend=0)
    of_event = rate(data["sick"], data["treated"]) if right == "event" else np.full(rows, 0.4)
    of_censoring = np.exp(2.0 * data["sick"]) / 4 if right == "censoring" else np.full(rows, 0.5)
    # A censoring moves to the nearer end of its interval.
    around = (lengths + np.r_[lengths[1:], 0]) / 2
    models = (
        as_hazard(-np.expm1(-np.outer(*each))) for each in ((of_event, lengths), (of_censoring, around))
    )
    imputed, _ = follow([next(models)], next(models), grid, TIMELINE, np.zeros(rows, int))
    values = 1 - imputed.pseudo_outcomes.at_times[data["treated"] == 0, 1, 0]
    error = abs(values.mean() - true_survival(1.0, 0, 0.3)) / (values.std() / len(values) ** 0.5)
    assert error > 6 if right == "neither" else error < 3


def test_a_coarse_grid_hardly_moves_the_curve():
    data = patients(20_000, loss=2.0)
    exact, coarse = (
        jackknife(grid_of(data, each), TIMELINE, 1, data["treated"], np.ones(20_000))
        for each in (True, False)
    )
    for one, other in zip(exact, coarse, strict=True):
        np.testing.assert_allclose(one.mean(0), other.mean(0), atol=2e-4)


def discrete(rows, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 3))
    log_odds = x[:, 0] - 0.5 * x[:, 1] - 1.5
    steps = random.geometric(1 / (1 + np.exp(-log_odds))) - 1
    return x, log_odds, RiskSets(np.minimum(steps, 5), steps <= 5, np.zeros(rows, int), np.ones(rows), (1, 6))


def test_a_hazard_is_near_the_pooled_logistic_regression():
    x, _, risk = discrete(4000)
    row, step = np.nonzero(np.arange(6) <= risk.last[:, None])
    design = np.c_[np.eye(6)[step], x[row]]
    expected = sm.Logit(risk.happened[row] & (step == risk.last[row]), design).fit(disp=0).predict(design)
    hazard = fit_hazard(risk, Columns.of(x, 4000), np.arange(4000) % 10, np.random.default_rng(0))
    chances = np.hstack([hazard.at(each) for each in range(6)])[row, step]
    assert np.abs(chances - expected).mean() < 0.01 < np.abs(expected - expected.mean()).mean() / 5
    np.testing.assert_allclose(np.bincount(step, chances), np.bincount(risk.last[risk.happened]), rtol=1e-4)


def test_a_hazard_out_of_fold_does_not_follow_its_own_row(monkeypatch):
    monkeypatch.setattr(hazards, "_FIRST_VARIANCES", (1.0,) * 6)
    risk = discrete(300)[2]
    noise = np.random.default_rng(1).normal(size=(300, 8))
    # The second copy of the points is a target, which takes the fit to all rows.
    hazard = fit_hazard(
        risk, Columns.of(np.r_[noise, noise], 300), np.arange(300) % 10, np.random.default_rng(0)
    )
    held_out, seen = np.log(hazard.ratios[1, :, 0]).reshape(2, 300)
    residuals = risk.happened - risk.expected()
    assert np.corrcoef(held_out, residuals)[0, 1] < 0.15 < 0.35 < np.corrcoef(seen, residuals)[0, 1]
