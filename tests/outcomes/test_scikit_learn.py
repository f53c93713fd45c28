"""A user's learner, and a user's weights."""

import numpy as np
import polars as pl
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import StackingClassifier, StackingRegressor, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import ExtraTreeRegressor

import torchcfd
from tests.checks.cases import heard, table

DATA = table(200)


def augmented(model, outcome="y", data=DATA, **options):
    fit = torchcfd.balance(data, "t", ["x", "site"], **options)
    return fit.effect(outcome, None, outcome_model=model, seed=0).estimate


@pytest.mark.parametrize("codes", [(0, 1), (1, 2), (0.5, 7)])
def test_a_classifiers_probabilities_are_used(codes):
    y = np.where(DATA.y > 0.5, *codes)
    assert augmented(DummyClassifier(), y) == pytest.approx(augmented(DummyRegressor(), y))


@pytest.mark.parametrize(
    "model", [RidgeClassifier(), SVC(), make_pipeline(StandardScaler(), SVC()), GridSearchCV(SVC(), {})]
)
def test_a_classifier_without_probabilities_is_refused(model):
    with pytest.raises(TypeError, match="no probabilities"):
        augmented(model, DATA.y > 0.5)


def test_a_classifier_of_a_continuous_outcome_is_refused():
    with pytest.raises(TypeError, match="Use a regressor"):
        augmented(LogisticRegression())


@pytest.mark.parametrize("data", [DATA, pl.from_pandas(DATA), dict(DATA)], ids=["pandas", "polars", "dict"])
def test_a_pipeline_gets_the_columns_by_name(data):
    encoder = make_column_transformer((StandardScaler(), ["x"]), (OneHotEncoder(), ["site"]))
    options = {"data": data, "target": DATA[:90]}
    expected = augmented(LinearRegression(), **options)
    assert augmented(make_pipeline(encoder, LinearRegression()), **options) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [
        LinearRegression(),
        make_pipeline(StandardScaler(), LinearRegression()),
        GridSearchCV(LinearRegression(), {}),
    ],
)
def test_sampling_weights_reach_the_learner(model):
    """The rows that stand for nobody follow another law. Only a weighted fit is exact on the others."""
    light = np.arange(200) % 4 == 0
    y = np.where(light, -9, 3) * DATA.x + DATA.t
    s = np.where(light, 1e-9, 1)
    assert augmented(model, y, sample_weight=s) == pytest.approx(1, abs=1e-5)


def test_a_learner_that_takes_no_weights_is_named():
    assert "takes no sample_weight" in heard(augmented, KNeighborsRegressor(), sample_weight="age")[1]


def test_weights_from_elsewhere_get_their_own_interval():
    x = DATA[["x"]]
    ones = np.ones(200)
    effect, message = heard(
        torchcfd.estimate_effect, x, DATA.t, DATA.y, weights=ones, inference="bootstrap", seed=0
    )
    groups = DATA.groupby("t").y
    assert "not those of method" in message
    assert np.mean(effect.interval) == pytest.approx(groups.mean().diff().iloc[1], abs=0.03)
    assert effect.std_error == pytest.approx(np.hypot(*groups.sem()), rel=0.1)
    cfd_weights = torchcfd.cfd_weights(x, DATA.t).float()
    options = {"draws": 20, "seed": 0, "inference": "paper"}
    given, message = heard(torchcfd.estimate_effect, x, DATA.t, DATA.y, weights=cfd_weights, **options)
    assert "not those" not in message
    assert given.interval == pytest.approx(torchcfd.estimate_effect(x, DATA.t, DATA.y, **options).interval)


class _Mean(BaseEstimator):
    def fit(self, x, y):
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return np.full(len(x), self.mean_)


def test_a_learner_is_what_it_declares():
    class OldClassifier(_Mean):
        _estimator_type = "classifier"

    class RegressorWithProbabilities(RegressorMixin, _Mean):
        predict_proba = _Mean.predict

    with pytest.raises(TypeError, match="labels and no probabilities"):
        augmented(OldClassifier(), DATA.y > 0.5)
    assert augmented(RegressorWithProbabilities()) == pytest.approx(augmented(DummyRegressor()))


@pytest.mark.parametrize(
    "model",
    [
        GridSearchCV(KNeighborsRegressor(), {"n_neighbors": range(2, 12)}, cv=ShuffleSplit(1)),
        make_pipeline(StandardScaler(), LassoCV(cv=KFold(2, shuffle=True))),
        GridSearchCV(Pipeline([("last", Ridge())]), {"last": [ExtraTreeRegressor()]}, cv=2),
    ],
    ids=["splitter", "splitter in a pipeline", "learner in a grid"],
)
def test_the_seed_reaches_all_that_shuffles(model):
    before = repr(model)
    state = np.random.get_bit_generator().state["state"]
    assert augmented(model) == augmented(model) and repr(model) == before
    assert str(np.random.get_bit_generator().state["state"]) == str(state)


class Noting(Ridge):
    """Notes whether each fit got weights."""

    weighted = []

    def fit(self, x, y, sample_weight=None):
        self.weighted.append(sample_weight is not None)
        return super().fit(x, y, sample_weight)


def asking(learner):
    return (
        learner.set_fit_request(sample_weight=True)
        if sklearn.get_config()["enable_metadata_routing"]
        else learner
    )


ENSEMBLES = {
    "stack": lambda: StackingRegressor([("a", Noting()), ("b", Ridge(9))], cv=2),
    "stack with a final learner": lambda: StackingRegressor([("a", Ridge())], Noting(), cv=2),
    "vote": lambda: VotingRegressor([("a", Noting()), ("b", Ridge(9))]),
    "pipeline": lambda: make_pipeline(StandardScaler(), Noting()),
    "pipeline that asks": lambda: make_pipeline(asking(Noting())),
    "pipeline around a stack": lambda: make_pipeline(StackingRegressor([("a", Noting())], cv=2)),
}


@pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
@pytest.mark.parametrize("is_routing", [False, True])
@pytest.mark.parametrize("name", ENSEMBLES)
def test_ensembles_get_the_sampling_weights(name, is_routing):
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    data = {"x": x, "t": np.arange(100) % 2, "y": x + noise, "s": np.linspace(0.5, 2, 100)}
    Noting.weighted.clear()
    with sklearn.config_context(enable_metadata_routing=is_routing):
        torchcfd.balance(data, "t", "x", sample_weight="s").effect("y", None, outcome_model=ENSEMBLES[name]())
    assert Noting.weighted and all(Noting.weighted)


def test_a_stack_of_classifiers_gives_probabilities():
    x, noise = np.random.default_rng(0).normal(size=(2, 300))
    data = {"x": x, "t": np.arange(300) % 2, "y": x + noise > 0}
    fit = torchcfd.balance(data, "t", "x")
    stack = StackingClassifier([("a", LogisticRegression())], cv=2)
    effect, expected = (
        fit.effect("y", "influence", outcome_model=each, seed=0) for each in (stack, LogisticRegression())
    )
    assert effect.interval == pytest.approx(expected.interval, abs=0.02)
