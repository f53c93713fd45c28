import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.dummy import DummyRegressor

from tests.cases.applied import COVARIATES, table
from torchcfd import balance, estimate

DATA = table()
ZERO = DummyRegressor(strategy="constant", constant=0)


@pytest.fixture(scope="module")
def fit():
    return balance(DATA, "z", COVARIATES)


def test_the_closed_form():
    """With a saturated propensity, the weights are the Riesz representer."""
    fit = balance(DATA, "z", "site", method="ipw")
    effect = fit.effect("y", "influence", outcome_model=ZERO)
    sensitivity = effect.sensitivity(0.1, 0.2)
    masses = fit.weights / DATA.groupby("z").z.transform("size")
    scale = np.sqrt(np.square(DATA.y).mean() * 240 * np.square(masses).sum())
    shift = scale * (0.1 * 0.2 / 0.8) ** 0.5
    f = effect.estimate / scale
    assert sensitivity.bounds == pytest.approx((effect.estimate - shift, effect.estimate + shift))
    assert sensitivity.interval == pytest.approx((effect.interval[0] - shift, effect.interval[1] + shift))
    assert sensitivity.robustness_value == pytest.approx((np.sqrt(f**4 + 4 * f**2) - f**2) / 2)
    assert 0 < sensitivity.interval_robustness_value < sensitivity.robustness_value
    assert effect.sensitivity(null=effect.estimate).robustness_value == 0


@pytest.mark.slow
def test_bounds_are_doublemls():
    """With a saturated propensity and the same predictions, its estimator is ours."""
    doubleml = pytest.importorskip("doubleml")
    fit = balance(DATA, "z", "site", method="ipw")
    ours = fit.effect("y", "influence", outcome_model=ZERO).sensitivity(0.05, 0.08)
    learners = doubleml.utils.DMLDummyRegressor(), doubleml.utils.DMLDummyClassifier()
    model = doubleml.DoubleMLIRM(doubleml.DoubleMLData(DATA[["y", "z", "age"]], "y", "z"), *learners)
    zeros = np.zeros((240, 1))
    chances = DATA.groupby("site")[["z"]].transform("mean").to_numpy()
    model.fit(external_predictions={"z": {"ml_g0": zeros, "ml_g1": zeros, "ml_m": chances}})
    theirs = model.sensitivity_analysis(cf_y=0.05, cf_d=0.08).sensitivity_params
    assert ours.bounds == pytest.approx((theirs["theta"]["lower"][0], theirs["theta"]["upper"][0]))
    assert ours.robustness_value == pytest.approx(theirs["rv"][0], abs=1e-4)


def test_a_ratio_is_explained_away_when_the_difference_is(fit):
    analyses = [
        fit.effect("event", None, measure=each).sensitivity()
        for each in ("difference", "ratio", "odds_ratio")
    ]
    assert [each.robustness_value for each in analyses] == pytest.approx(
        [analyses[0].robustness_value] * 3, rel=1e-4
    )
    assert (
        analyses[1].bounds[0] < analyses[1].estimate < analyses[1].bounds[1] and analyses[1].interval is None
    )


def test_a_benchmark_has_the_strength_of_its_covariate():
    """u explains as much of y as the noise does, and multiplies the mean of α² by 1.5625."""
    random = np.random.default_rng(0)
    data = pd.DataFrame({"u": random.choice([-1, 1], 380), "idle": random.normal(size=380)})
    data["z"] = random.random(380) < 0.5 + 0.3 * data.u
    data["y"] = data.z + data.u + random.normal(size=380) * 1.6
    effect = estimate(data, "z", "y", ["u", "idle"])
    sensitivity = effect.sensitivity(benchmarks=["u", "idle"])
    assert sensitivity.benchmarks["u"][:2] == pytest.approx((0.64 / 1.6**2, 0.5625), rel=0.45)
    assert max(sensitivity.benchmarks["idle"][:2]) < 0.06 and "like u" in str(
        pickle.loads(pickle.dumps(sensitivity))
    )
    assert sensitivity.benchmarks["u"].bounds == sensitivity.bounds_at(*sensitivity.benchmarks["u"][:2])
    assert [each.get_text() for each in sensitivity.plot(Figure().subplots()).texts][-2:] == ["u", "idle"]


@pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
def test_each_level_has_its_own_and_the_strongest_are_the_default():
    effect = balance(DATA, "z", COVARIATES, observed="incomplete").effect(
        "incomplete", "influence", by="site"
    )
    west, east = (effect.sensitivity(stratum=each) for each in ("west", "east"))
    assert west.estimate == effect.estimate[2] and west.robustness_value > east.robustness_value
    assert effect.sensitivity().bounds == effect.overall.sensitivity().bounds
    assert next(iter(west.benchmarks)) == "age"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"treatment_share": 1}, "treatment_share must be"),
        ({"benchmarks": "agee"}, "Did you mean 'age'"),
        ({"stratum": "west"}, "stratum must be"),
        ({"null": np.nan}, "null must be"),
    ],
)
def test_errors(options, message, fit):
    with pytest.raises(ValueError, match=message):
        fit.effect("y", None).sensitivity(**options)


def test_an_instrument_is_refused():
    effect = balance(DATA.assign(took=DATA.z * (DATA.s > 1.3)), "took", COVARIATES, "z").effect("y", None)
    with pytest.raises(ValueError, match="with an instrument"):
        effect.sensitivity()
