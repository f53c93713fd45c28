import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import stats
from statsmodels.imputation.bayes_mi import MI

from tests.cases.applied import COVARIATES, table
from torchcfd import Effect, balance, estimate, pool

DATA = table()
TABLES = [
    DATA.assign(
        y=DATA.incomplete.fillna(table(seed=seed).y),
        event=DATA.event.where(DATA.incomplete.notna(), table(seed=seed).event),
    )
    for seed in range(5)
]


def effects(outcome="y", **options):
    return [
        balance(each, "z", COVARIATES, method="ipw").effect(outcome, "influence", **options)
        for each in TABLES
    ]


def test_rubins_rules_are_those_of_statsmodels():
    class Imputer:
        count = -2

        def update(self):
            self.count += 1
            self.data = TABLES[self.count % 5]

    def arguments(data):
        return data.y, sm.add_constant(data.z), balance(data, "z", COVARIATES, method="ipw").weights

    options = {"fit_kwds": lambda _: {"cov_type": "HC0"}, "burn": 1, "nrep": 5, "skip": 0}
    expected = MI(Imputer(), sm.WLS, arguments, **options).fit()
    pooled = pool(effects())
    assert (pooled.estimate, pooled.std_error) == pytest.approx((expected.params[1], expected.bse[1]))
    share = expected.fmi[1]
    freedom = 1 / (share**2 / 4 + 241 / (239 * 238 * (1 - share)))
    assert pooled.degrees_of_freedom == pytest.approx(freedom)
    assert pooled.interval == pytest.approx(
        stats.t.interval(0.95, freedom, pooled.estimate, pooled.std_error)
    )
    assert "pooled over 5 imputations" in str(pooled) and share < pooled.missing_information < 1


def test_ratios_pool_on_the_log_scale_and_levels_each():
    imputed = effects("event", measure="ratio", by="site")
    pooled = pool(iter(imputed))
    np.testing.assert_allclose(pooled.estimate, stats.gmean([each.estimate for each in imputed]))
    np.testing.assert_allclose(np.sqrt(np.prod(pooled.interval, 0)), pooled.estimate)
    assert pooled.overall.estimate == pytest.approx(stats.gmean([each.overall.estimate for each in imputed]))
    assert pooled.overall.means[0] == pytest.approx(np.mean([each.overall.means[0] for each in imputed]))
    assert len(pooled.to_frame()) == 4 and 0 < pooled.heterogeneity.p_value < 1
    assert pool(imputed[:1] * 2).heterogeneity.statistic == pytest.approx(imputed[0].heterogeneity.statistic)


def test_equal_estimates_keep_their_interval():
    effect = estimate(DATA, "z", "y", COVARIATES)
    np.testing.assert_allclose(pool([effect] * 3).interval, effect.interval, rtol=2e-3)


def test_errors():
    imputed = effects()
    for items, message in [
        (imputed[:1], "two imputed tables or more"),
        ([imputed[0], effects("event")[0]], "outcomes="),
        ([imputed[0], effects(level=0.9)[0]], "level="),
        ([pool(imputed), pool(imputed)], "pooled already"),
        ([balance(DATA, "z", COVARIATES).effect("y", None)] * 2, "no standard error"),
    ]:
        with pytest.raises(ValueError, match=message):
            pool(items)
    with pytest.raises(TypeError, match="item 0 is a float"):
        pool([1.0, 2.0])
    with pytest.raises(ValueError, match="for a pooled effect"):
        pool(imputed).sensitivity()


def test_effects_that_were_built_by_hand_are_pooled():
    def by_hand(value):
        names = "ATE", ("y",), ("1 vs 0",), "influence"
        return Effect(value, (value - 1, value + 1), 0.5, torch.tensor(value), *names, 0.95, "a forest")

    pooled = pool([by_hand(1.0), by_hand(2.0)])
    assert pooled.estimate == 1.5
    assert pooled.std_error == pytest.approx(np.sqrt(0.25 + 1.5 * 0.5))
    assert pooled.band == pytest.approx(pooled.interval)
    assert pooled.outcome_model == "a forest"
