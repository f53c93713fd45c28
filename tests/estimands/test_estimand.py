"""What all estimands share, and that a new one needs nothing but its own class."""

import pickle

import numpy as np
import pytest
import torch

import torchcfd
from tests.release.grid import table
from torchcfd.estimands import estimand as registry
from torchcfd.estimands.choice import choose_estimand
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.study.samples import OutcomeOptions, sample_with_outcomes

pytestmark = pytest.mark.filterwarnings("ignore::torchcfd.BalanceWarning")
DATA = table(240)


@pytest.mark.parametrize(
    ("design", "measure"),
    [
        ({"treatment": "arm"}, "difference"),
        ({"treatment": "arm"}, "odds_ratio"),
        ({"instrument": "arm"}, "difference"),
        ({"instrument": "arm"}, "ratio"),
        ({"treatment": "hours", "continuous": True}, "ratio"),
    ],
)
def test_slopes_are_the_figures_derivatives(design, measure):
    fit = torchcfd.balance(DATA, **{"treatment": "took", "covariates": "age"} | design)
    options = OutcomeOptions(measure, None, None, False)
    sample = sample_with_outcomes(fit._study, fit._weighting, ["passed", "rare"], None, options)
    estimand = choose_estimand(sample, Question("ate", measure))
    random = torch.Generator().manual_seed(0)
    shape = 2, sample.width, estimand.all_responses(sample).shape[1]
    means = 0.2 + 0.1 * torch.rand(shape, generator=random, dtype=torch.float64)
    if sample.uptake is not None:  # each later group takes the treatment more often
        means = means + torch.arange(3)[:, None] * torch.tensor([-0.1, -0.1, 0.2, 0.2, 0.3])[-shape[2] :]
    step = 1e-6 * torch.randn(shape, generator=random, dtype=torch.float64)
    with torch.inference_mode():
        predicted = estimand.slopes(means.clone(), 2).times(step)
    change = (estimand.figures(means + step, 2) - estimand.figures(means - step, 2)) / 2
    assert change.isfinite().all()
    torch.testing.assert_close(predicted, change, rtol=1e-6, atol=1e-14)


@pytest.fixture
def own_estimands(monkeypatch):
    """Define two estimands, and forget them afterwards."""
    known = list(registry.KINDS)

    class AmongTheOld(Estimand, kind="among the old"):
        options = ("old",)

        @classmethod
        def tilt(cls, sample):
            return (sample.x[:, 0] > 0).double()

        def effects(self, means):
            return self.compare(means[..., 0])

    class VarianceRatio(Estimand, kind="variance ratio"):
        options = ("spread",)

        def responses(self, sample):
            return [sample.outcomes, sample.outcomes.square()]

        def effects(self, means):
            return self.compare((means[..., 1] - means[..., 0].square()).log())

    yield
    registry.KINDS[:] = known


def test_an_estimand_with_a_population_of_its_own(own_estimands):
    is_old = DATA["age"] > DATA["age"].mean()
    fit = torchcfd.balance(DATA, "took", "age", estimand="old")
    toward = torchcfd.balance(DATA, "took", "age", target={"age": DATA["age"][is_old]})
    np.testing.assert_allclose(fit.weights, toward.weights, atol=1e-6)
    assert abs(fit.balance_table(pair=(True, "target"))["difference_after"][0]) < 0.02

    data = DATA | {"y": DATA["took"] * 4 * is_old + DATA["income"] / 10}
    effect = torchcfd.estimate(data, "took", "y", "age", estimand="old", cluster="school")
    assert effect.estimand == "OLD" and effect.estimate == pytest.approx(4, abs=0.2)
    assert repr(pickle.loads(pickle.dumps(effect))) == repr(effect)
    assert effect.sensitivity(benchmarks=[]).bounds[0] < effect.estimate


def test_an_estimand_with_responses_of_its_own(own_estimands):
    """With no covariates it is the logarithm of the ratio of two sample variances."""
    effect = torchcfd.estimate(DATA, "took", "y", [], estimand="spread")
    groups = [DATA["y"][DATA["took"] == label] for label in (False, True)]
    assert effect.estimate == pytest.approx(np.log(groups[1].var() / groups[0].var()))
    # The delta method's variance for one group, with the factor of leave-one-out residuals.
    variances = [np.var((y - y.mean()) ** 2) / y.var() ** 2 * len(y) / (len(y) - 1) ** 2 for y in groups]
    assert effect.std_error == pytest.approx(sum(variances) ** 0.5, rel=0.01)
    with pytest.raises(ValueError, match="more than one response"):
        effect.sensitivity()


def test_an_estimand_is_refused_where_it_is_not_defined(own_estimands):
    with pytest.raises(ValueError, match="'old' is not defined with an instrument"):
        torchcfd.estimate(DATA, "took", "y", "age", "offered", estimand="old")
    with pytest.raises(ValueError, match="only for the measure 'difference'"):
        torchcfd.estimate(DATA, "took", "y", "age", estimand="old", measure="ratio")
    with pytest.raises(ValueError, match="defines no population"):
        torchcfd.balance(DATA | {"age": -np.exp(DATA["age"])}, "took", "age", estimand="old", scale=None)
