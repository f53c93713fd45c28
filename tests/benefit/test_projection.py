import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import torchcfd
from tests.benefit.cases import DATA, estimate, people, usual
from tests.release.test_stored import FOLDER

TRUTH = np.array([-2.25, 0.05, 2, 0])


def assert_near_the_truth(projection):
    assert (np.abs(projection.estimate - TRUTH) < 3 * projection.std_error).all()
    assert projection.std_error[2] < 0.5


def test_it_is_the_regression_of_the_scores():
    effect = usual()
    expected = smf.ols("score ~ age + income + region", DATA.assign(score=effect.scores)).fit(cov_type="HC3")
    order = ["Intercept", "age", "income", "region[T.south]", "region[T.west]"]
    projection = effect.projection()
    assert projection.levels == ("intercept", "age", "income", "region=south", "region=west")
    np.testing.assert_allclose(projection.estimate, expected.params[order])
    np.testing.assert_allclose(np.linalg.norm(projection.influence, axis=0), expected.bse[order])
    assert (projection.std_error > expected.bse[order]).all() and projection.heterogeneity.p_value < 1e-6
    assert repr(pickle.loads(pickle.dumps(projection))) == repr(projection)
    assert len(projection.plot().get_yticks()) == len(projection.to_frame()) == 5


def test_the_scores_are_the_estimate_plus_its_influence():
    effect = usual()
    centred = effect.influence - effect.influence.mean()
    np.testing.assert_allclose(effect.scores, effect.estimate + len(DATA) * centred)
    alone = effect.projection([])
    assert alone.estimate == pytest.approx([effect.estimate])
    assert alone.std_error == pytest.approx([effect.std_error], rel=0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "att"},
        {"estimand": "ato"},
        {"target": people(200, 1)},
        {"fixed_target": True, "measure": "ratio"},
        {"by": "region", "cluster": np.arange(300) // 3},
        {"outcome": DATA.y.where(DATA.index % 6 > 0), "missing_outcome": "weight"},
    ],
    ids=lambda options: ", ".join(options),
)
def test_a_linear_effect_is_found_in_any_population(options):
    assert_near_the_truth(estimate(**options).projection(["age", "region"]))


def test_sampling_weights_weight_the_regression():
    weights = DATA.people * (DATA.index > 9)
    effect = estimate(sample_weight=weights)
    assert np.isnan(effect.scores[:10]).all()
    expected = smf.wls("score ~ age", DATA.assign(score=effect.scores)[10:], weights=weights[10:]).fit()
    projection = effect.projection("age")
    np.testing.assert_allclose(projection.estimate, expected.params)
    assert projection.influence.shape == (300, 2) and not projection.influence[:10].any()


def test_copies_in_a_cluster_add_no_precision():
    copies = pd.concat([DATA[:150]] * 3).reset_index()
    ratio = (
        estimate(copies, cluster="index").projection("age").std_error
        / estimate(DATA[:150]).projection("age").std_error
    )
    np.testing.assert_allclose(ratio, 1, atol=0.25)


def test_one_of_several_effects_is_named(few_steps):
    data = DATA.assign(t=DATA.t * (1 + DATA.index % 2), twice=2 * DATA.y)
    effect = estimate(data, outcome=["y", "twice"])
    once, twice = (effect.projection("age", outcome=name, contrast="2 vs 0") for name in ("y", "twice"))
    np.testing.assert_allclose(twice.estimate, 2 * once.estimate, rtol=1e-5)
    np.testing.assert_allclose(once.estimate[::-1], np.polyfit(DATA.age, effect.scores[:, 1, 0], 1))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ("y", "'y' is the outcome"),
        ("t", "'t' is the treatment"),
        ("agee", "Did you mean 'age'"),
        (["age", "months"], "'months' follows from the columns before it"),
        ("one", "'one' is constant"),
    ],
)
def test_columns_that_cannot_serve(columns, message, few_steps):
    with pytest.raises(ValueError, match=message):
        estimate(DATA.assign(months=12 * DATA.age + 1, one=1)).projection(columns)


def test_a_rare_level_is_a_doubt(few_steps):
    effect = estimate(DATA.assign(twin=DATA.index < 2))
    with pytest.warns(torchcfd.BalanceWarning, match="'twin' rests on a handful"):
        assert "handful" in str(effect.projection(["age", "twin"]))


@pytest.mark.parametrize("method", ["projection", "validate", "policy"])
def test_results_that_have_no_scores(method, few_steps):
    with_instrument = estimate(DATA.assign(offered=DATA.t | (DATA.index % 5 == 0)), instrument="offered")
    one_group = torchcfd.estimate(DATA, outcome="y", covariates="age", target=DATA)
    with open(FOLDER / "0.5.0-learned.pickle", "rb") as file:
        stored = pickle.load(file)["effect"]
    for effect, cause in (
        (with_instrument, "instrument"),
        (one_group, "single group"),
        (stored, "earlier release"),
    ):
        assert effect.scores is None
        with pytest.raises(ValueError, match=f"{method}.. is not available.*{cause}"):
            getattr(effect, method)()
