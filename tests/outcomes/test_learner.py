import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.cases.tensors import Unweighted, confounded, randomised, welch_error
from torchcfd.inference import estimate_effect
from torchcfd.operators.backends import native


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_correct_model_removes_all_confounding(estimand):
    x, z, y = confounded(100, 0, groups=3, noise=0)
    method = Unweighted(estimand, None if estimand == "ate" else 2)
    effect = estimate_effect(x, z, y, method=method, outcome_model=LinearRegression(), inference=None)
    rows = x if estimand == "ate" else x[z == 2]
    np.testing.assert_allclose(effect.estimate, np.array([1, 2]) * (1 + rows[:, 0].mean().item()))


def test_a_correct_model_carries_the_late_to_a_target():
    x, z, _ = confounded(100, 0)
    target = confounded(30, 1)[0] + 2
    options = {"method": Unweighted(), "outcome_model": LinearRegression(), "inference": None}
    effect = estimate_effect(x, z, z * x[:, 0], treatment=z * (1 + 0.1 * x[:, 1]), target=target, **options)
    assert effect.estimate == pytest.approx(target[:, 0].mean() / (1 + 0.1 * target[:, 1].mean()))


@pytest.mark.parametrize(
    ("model", "inflation"), [(KNeighborsRegressor(1), 2**0.5), ("kernel", 1)], ids=["nearest", "kernel"]
)
def test_no_row_is_predicted_by_a_model_that_saw_it(model, inflation):
    x, z, y = randomised(600, 0)
    effect = estimate_effect(x, z, y, method=Unweighted(), outcome_model=model, inference="influence", seed=0)
    # A nearest neighbour would have no residuals in sample. Out of sample it adds its own noise.
    assert effect.std_error == pytest.approx(inflation * welch_error(y, z), rel=0.12)


@pytest.mark.parametrize("options", [{"inference": "bootstrap"}, {"sizes": 80}])
def test_draws_of_the_augmented_estimate_agree_with_its_influence_interval(options):
    data = confounded(800, 0)
    shared = {"method": Unweighted(), "outcome_model": LinearRegression(), "seed": 0}
    expected = estimate_effect(*data, inference="influence", **shared).std_error
    assert estimate_effect(*data, draws=1500, **shared, **options).std_error == pytest.approx(
        expected, rel=0.1
    )


def test_a_random_model_is_seeded_and_the_users_object_is_left_alone():
    model = make_pipeline(StandardScaler(), RandomForestRegressor(3))
    data = confounded(80, 0)
    first, again, other = (
        estimate_effect(*data, outcome_model=model, folds=2, inference=None, seed=seed).estimate
        for seed in (1, 1, 2)
    )
    assert first == again != other
    assert model[-1].random_state is None and not hasattr(model[-1], "estimators_")


@pytest.mark.slow
def test_the_built_in_regression_visits_no_more_pairs_than_a_multiple_of_the_rows(monkeypatch):
    pairs = []
    product = native.product
    monkeypatch.setattr(
        native,
        "product",
        lambda *given: pairs.append(given[2].shape[1] * given[3].shape[1]) or product(*given),
    )
    x, z, y = confounded(40_000, 0)
    effect = estimate_effect(x, z, y, method=Unweighted(), outcome_model="kernel", inference="influence")
    assert 0 < max(pairs) <= 40_000 * 1024
    assert effect.estimate == pytest.approx(1, abs=0.05)
    # 1 from the effects, and 4 × 0.25 from the noise
    assert effect.std_error == pytest.approx((2 / 40_000) ** 0.5, rel=0.05)


class PredictsNothing:
    def fit(self, x, y):
        pass

    def predict(self, x):
        return np.full(len(x), np.nan)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("forest", ValueError, "must be 'kernel' or a scikit-learn regressor"),
        (LinearRegression, TypeError, r"such as Ridge\(\)"),
        (LogisticRegression(), TypeError, "is a classifier, but the outcome has 16 values"),
        (KNeighborsRegressor(500), ValueError, "KNeighborsRegressor, fitted to 16 rows of group 0, failed"),
        (PredictsNothing(), ValueError, "one finite number a row"),
    ],
)
def test_an_unusable_model_is_named(model, error, message):
    with pytest.raises(error, match=message):
        estimate_effect(*randomised(40, 0), outcome_model=model, inference=None)
