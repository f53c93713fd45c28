"""The model in scikit-learn's tools, and its score."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from torchcfd.models import CounterfactualRegression

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(240, 2))
Z = (X[:, 0] + 2 * RANDOM.logistic(size=240) > 0) * 1
Y = X[:, 0] + 2 * Z * X[:, 1] + RANDOM.normal(size=240) / 2
GRID = {"learning_rate": [1e-6, 0.05]}


def quick(**options):
    return CounterfactualRegression(**{"steps": 25, "folds": 1, "process": False, "seed": 0} | options)


def test_every_order_of_the_arguments_gives_one_fit():
    expected = quick(steps=3).fit(X, Z, Y).predict(X)
    pairs = np.c_[Z, Y], pd.DataFrame({"z": Z, "y": Y})
    fits = [
        quick(steps=3).fit(X, Y, z=Z),
        quick(steps=3).fit(X, Z, y=Y),
        *(quick(steps=3).fit(X, pair) for pair in pairs),
    ]
    for model in fits:
        np.testing.assert_array_equal(model.predict(X), expected)


def test_a_search_picks_the_model_that_learns():
    by_pair = GridSearchCV(quick(), GRID, cv=2, error_score="raise").fit(X, np.c_[Z, Y])
    assert by_pair.best_params_ == {"learning_rate": 0.05} and by_pair.best_score_ > 0.7


@pytest.mark.skipif(sklearn.__version__.startswith("1.3"), reason="searches route metadata from 1.4")
def test_routing_hands_on_the_treatment_and_the_weights():
    weights = np.linspace(0.5, 2, 240)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(quick(steps=3), X, Y, cv=2, params={"z": Z, "sample_weight": weights})
        renamed = quick(steps=3).set_fit_request(z="arm").set_score_request(z="arm")
        by_alias = cross_val_score(renamed, X, Y, cv=2, params={"arm": Z, "sample_weight": weights})
    assert list(by_alias) == list(scores)
    model = quick(steps=3).fit(X[120:], Z[120:], Y[120:], sample_weight=weights[120:])
    assert scores[0] == model.score(X[:120], Z[:120], Y[:120], weights[:120])


def test_a_pipeline():
    steps = Pipeline([("scale", StandardScaler()), ("model", quick(steps=3))])
    with pytest.raises(NotFittedError):
        check_is_fitted(steps["model"])
    alone = quick(steps=3).fit(StandardScaler().fit_transform(X), Z, Y)
    expected = alone.predict(StandardScaler().fit_transform(X))
    np.testing.assert_array_equal(steps.fit(X, Y, model__z=Z).predict(X), expected)
    assert np.isfinite(steps.score(X, np.c_[Z, Y]))


def test_one_target_alone_names_the_remedy():
    with pytest.raises(TypeError, match="side by side"):
        quick().fit(X, Y)


def test_the_score_is_that_of_the_potential_outcomes():
    """The errors lie where a group is rare, so the plain R² overlooks them."""
    random = np.random.default_rng(1)
    x = random.normal(size=(2000, 2))
    z = (x[:, 0] + random.logistic(size=2000) > 0) * 1
    model = quick().fit(X, Z, Y)
    outcomes = model.predict(x) + np.maximum(x[:, :1] * [1, -1], 0)
    y = outcomes[np.arange(2000), z]
    expected = 1 - np.square(outcomes - model.predict(x)).mean() / outcomes.var()
    plain = 1 - np.square(y - model.predict(x, z)).mean() / y.var()
    assert abs(model.score(x, z, y) - expected) < 0.35 * abs(plain - expected)
