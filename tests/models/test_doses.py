import io

import numpy as np
import pytest
import torch

from tests.constrained import dosed
from torchcfd import BalanceWarning
from torchcfd.models import CounterfactualRegression

X, DOSE = (each.float() for each in dosed(240, 2))


def mean(x, dose):
    return x[:, 0] + dose.sin() * (1 + x[:, 1] / 2)


def fitted(y, z=DOSE, **options):
    return CounterfactualRegression(continuous=True, steps=120, folds=2, seed=0, **options).fit(
        X, z, y, reference=0.0
    )


@pytest.fixture(scope="module")
def model():
    return fitted(mean(X, DOSE))


def test_it_learns_each_rows_curve(model):
    other = DOSE.roll(1).clamp(-1, 1.5)
    for each in (model, fitted(mean(X, DOSE), process=False)):
        assert (each.predict(X, other) - mean(X, other)).square().mean().sqrt() < 0.25
    assert model.labels[0] == 0 and model.effect(X).shape == (240, 25)
    torch.testing.assert_close(model.effect(X)[:, 5], model.predict(X, model.labels[6]) - model.predict(X, 0))


def test_it_is_stored_and_trains_on(model):
    torch.save(model.state_dict(), file := io.BytesIO())
    fresh = CounterfactualRegression(continuous=True)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(fresh.predict(X, DOSE), model.predict(X, DOSE))
    fresh.loss(X, DOSE, mean(X, DOSE)).backward()
    assert all(each.grad.abs().sum() > 0 for each in fresh.parameters())


def test_events_and_a_heap():
    dose = DOSE.clamp(min=0)
    chances = fitted((dose > 0) ^ (torch.arange(240) % 10 == 0), dose, process=False).predict(X.numpy())
    assert chances.min() > 0 and chances.max() < 1 and np.mean(chances[:, -3] - chances[:, 0]) > 0.5


def test_it_says_what_it_cannot_do(model):
    with pytest.warns(BalanceWarning, match="outside the fitted range"):
        model.predict(X, 50)
    with pytest.raises(ValueError, match="no one average effect"):
        model.average_effect()
    with pytest.raises(ValueError, match="continuous=True"):
        CounterfactualRegression().fit(X, DOSE, DOSE)
