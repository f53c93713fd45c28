import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from sklearn.neighbors import KNeighborsRegressor

import torchcfd
from tests.cases.applied import COVARIATES, table
from torchcfd import BalanceWarning, balance, estimate
from torchcfd.outcomes.process import blocks, clusters, systems
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process

DATA = table()
ONCE = table(60).assign(person=range(60))
COPIES = pd.concat([ONCE] * 4, ignore_index=True)


@pytest.mark.parametrize("by_cluster", [True, False])
def test_the_sandwich_is_that_of_statsmodels(by_cluster):
    """With equal clusters and equal weights, our correction for their number is a known factor."""
    data = DATA.assign(z=DATA.school % 2 if by_cluster else DATA.groupby("school").cumcount() % 2, flat=1)
    effect = balance(data, "z", "flat", method="ipw").effect("y", "influence", cluster="school")
    options = {"groups": data.school, "use_correction": False}
    model = sm.OLS(data.y, sm.add_constant(data.z)).fit(cov_type="cluster", cov_kwds=options)
    assert effect.std_error == pytest.approx(model.bse.z * (20 / 19 if by_cluster else 40 / 39) ** 0.5)
    assert effect.degrees_of_freedom <= 39 and np.ptp(effect.interval) > 2 * 2.02 * effect.std_error
    assert effect.clusters == 40 and "40 clusters" in str(effect)


def test_under_uneven_weights_the_two_are_close():
    fit = balance(DATA, "z", COVARIATES, method="ipw")
    model = sm.WLS(DATA.y, sm.add_constant(DATA.z), fit.weights).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.school}
    )
    assert fit.effect("y", "influence", cluster="school").std_error == pytest.approx(model.bse.z, rel=0.02)


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
@pytest.mark.parametrize("inference", ["subsampling", "influence", "bootstrap", "estimate"])
def test_copies_of_rows_add_nothing(inference):
    def error(data, **options):
        if inference == "estimate":
            return estimate(data, "z", "y", COVARIATES, **options).std_error
        return balance(data, "z", COVARIATES).effect("y", inference, draws=100, seed=0, **options).std_error

    assert error(COPIES, cluster="person") == pytest.approx(error(ONCE), rel=0.25)


def test_a_learner_never_sees_the_cluster_that_it_predicts():
    fit = balance(COPIES, "z", COVARIATES)
    options = {"outcome_model": KNeighborsRegressor(1), "seed": 0}
    leaking, apart = (
        fit.effect(COPIES.s, "influence", cluster=each, **options)._fitted_rows.residuals
        for each in (None, "person")
    )
    assert (leaking == 0).double().mean() > 0.9 and (apart != 0).all()


@pytest.mark.parametrize("low_rank", [False, True])
def test_residuals_leave_out_the_whole_cluster(low_rank, monkeypatch):
    x, z, y = (torch.tensor(DATA[each].to_numpy())[:90] for each in (COVARIATES, "z", "y"))
    cluster = (torch.arange(90) ** 2 // 900).clamp(max=5)
    observed = ObservedRows(x, z, 2, None, "auto", None, cluster)
    process = Process.learn(observed, Basis.of(x), y, 0)
    if low_rank:  # with fewer landmarks than the larger clusters have rows
        landmarks = blocks.Landmarks
        monkeypatch.setattr(systems, "DENSE_ROWS", 0)
        monkeypatch.setattr(blocks, "Landmarks", lambda covariance, pool, _: landmarks(covariance, pool, 12))
    system = process._system(observed, x, False)[1]
    matrix = system.solve(torch.eye(90).double(), y[:1]).inverse()
    residuals = clusters.held_out_residuals(system, y, cluster)
    for inside in (cluster == each for each in range(6)):
        predicted = matrix[inside][:, ~inside] @ torch.linalg.solve(matrix[~inside][:, ~inside], y[~inside])
        torch.testing.assert_close(residuals[inside], y[inside] - predicted, atol=1e-6, rtol=0)


def test_draws_hold_whole_clusters():
    cluster = torch.tensor([2, 0, 1, 2, 0, 2])
    rows, present = clusters.members(cluster, torch.tensor([[2, 2], [1, 0]]))
    assert [each[real].tolist() for each, real in zip(rows, present, strict=True)] == [
        [0, 3, 5, 0, 3, 5],
        [2, 1, 4],
    ]


def test_few_clusters_warn_and_one_is_an_error():
    x, z, y = (torch.tensor(DATA[each].to_numpy()) for each in (COVARIATES, "z", "y"))
    with pytest.warns(BalanceWarning, match="only 8 clusters"):
        effect = torchcfd.estimate_effect(x, z, y, cluster=DATA.school % 8, draws=20, seed=0)
    assert effect.degrees_of_freedom <= 7 and "of 3 to 4 clusters" in str(effect)
    with pytest.raises(ValueError, match="Group 0 has a single cluster"):
        estimate(DATA, "z", "y", COVARIATES, cluster=DATA.school * DATA.z)
    with pytest.raises(ValueError, match="cluster 'incomplete' has .* missing"):
        estimate(DATA, "z", "y", COVARIATES, cluster="incomplete")
