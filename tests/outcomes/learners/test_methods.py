"""Each learner finds the kind of pattern that it is there for, and cross-fitting never sees a row's own y."""

import numpy as np
import pytest
import torch

from tests.cases import rules as ruled
from torchcfd.outcomes.learners import boosting, cross_fitting, network, rules
from torchcfd.outcomes.learners.cross_fitting import Folds, Problem, cross_fit
from torchcfd.outcomes.learners.indices import find_indices
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.network_training import Steps, Trainer
from torchcfd.outcomes.learners.rule_search import find_rules, holds
from torchcfd.outcomes.learners.task import Task

CPU = torch.device("cpu")
LIKELIHOODS = {
    "identity": (lambda random, f: f + random.normal(size=len(f)), Likelihood.normal),
    "logit": (lambda random, f: 1.0 * (random.logistic(size=len(f)) < f), Likelihood.bernoulli),
    "log": (lambda random, f: 1.0 * random.poisson(np.exp(f)), lambda y: Likelihood.tweedie(y, 1)),
}


def task_of(link, x, f):
    draw, likelihood_of = LIKELIHOODS[link]
    y = draw(np.random.default_rng(1), f)
    return Task(x, likelihood_of(y).standardised(y), None, likelihood_of(y))


@pytest.mark.parametrize("link", LIKELIHOODS)
def test_the_copied_trees_predict_as_scikit_learns(link):
    x = np.random.default_rng(0).normal(size=(1500, 4)).round(1)
    task = task_of(link, x, np.sin(2 * x[:, 0]) * (x[:, 1] > 0))
    model = boosting._model(task, 0)
    trees = boosting._fit_one(model, task.take(slice(1000)))
    expected = model.predict_proba(x)[:, 1] if link == "logit" else model.predict(x)
    np.testing.assert_allclose(task.likelihood.mean(trees.predict(x)), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("change", ["renamed", "reordered"])
def test_trees_that_cannot_be_read_are_an_error(change):
    x = np.random.default_rng(0).normal(size=(500, 2))
    task = task_of("identity", x, 2 * x[:, 0])
    model = boosting._model(task, 0).fit(x, task.y)
    expected = model.predict(x)
    if change == "renamed":
        del model._predictors
    else:
        model._predictors[0][0].nodes["num_threshold"] += 1
    with pytest.raises(RuntimeError, match="outcome_model='process'"):
        boosting._copied(model, x, expected)


def test_the_rules_are_recovered():
    data = ruled.table(3000)
    found, _ = find_rules(data["x"], data["y"])
    new = ruled.table(3000, seed=1)
    indicators = np.column_stack([np.ones(3000), *(holds(rule, new["x"]) for rule in found)])
    assert len(found) <= 7 and np.linalg.lstsq(indicators, new["score"], rcond=None)[1] < 0.02 * 3000


def test_rules_that_cancel_in_every_pair_are_found():
    x = np.random.default_rng(0).normal(size=(3000, 8))
    parity = np.sign(x[:, :3].prod(1))
    task = task_of("identity", x, parity)
    (fit,) = rules.fit(task, [np.arange(2000)], 0, CPU)
    assert np.corrcoef(fit.predict(x[2000:]), parity[2000:])[0, 1] > 0.9


def test_the_bands_of_a_score_are_found():
    x = np.random.default_rng(0).normal(size=(8000, 8))
    bands = np.digitize(x[:, :3] @ [1, -0.6, 0.3], [-1, 0, 1]) * 2.0
    found = find_indices(task_of("identity", x, bands))[:, 0]
    assert abs(np.corrcoef(x @ found, x[:, :3] @ [1, -0.6, 0.3])[0, 1]) > 0.999
    assert find_indices(task_of("identity", x, np.sin(2 * x[:, 0]) + x[:, 1])).size == 0


def test_noise_has_no_rules():
    random = np.random.default_rng(0)
    found = [find_rules(random.normal(size=(1000, 10)), random.normal(size=1000))[0] for _ in range(10)]
    assert sum(map(len, found)) <= 1


@pytest.mark.parametrize("link", LIKELIHOODS)
def test_the_network_finds_a_product_of_directions_and_leaves_the_global_stream_alone(link):
    random = np.random.default_rng(0)
    x = random.normal(size=(6000, 20))
    f = np.tanh((x @ np.linalg.qr(random.normal(size=(20, 2)))[0]).prod(1)) * 1.5
    state = torch.get_rng_state()
    (fit,) = network.fit(task_of(link, x, f), [np.arange(5000)], 0, CPU)
    assert np.corrcoef(fit.predict(x[5000:]), f[5000:])[0, 1] > 0.85
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("link", LIKELIHOODS)
@pytest.mark.parametrize(("width", "batch"), [(3, 256), (21, 37)])
def test_the_networks_train_alike_in_cpp_and_by_autograd(link, width, batch):
    pytest.importorskip("torchcfd._native")
    random = np.random.default_rng(0)
    x = random.normal(size=(400, width))
    task = task_of(link, x, np.sin(x[:, 0]))._replace(weights=random.uniform(0.5, 2, 400))
    shapes = (width + 1, 10), (11, 7), (8, 24), (25, 1)
    layers = [torch.tensor(random.normal(size=(3, *shape)) / 3).float() for shape in shapes]
    steps = Steps(random.integers(400, size=(6, 3, batch)), np.full(6, 0.02), random.uniform(size=(6, 3)))
    fused, general = (Trainer(task, layers, (4.0, 0.1, 0.3, 0.03), CPU) for _ in range(2))
    for _ in range(2):
        fused.train_natively(steps)
        general.train_by_tensors(steps)
    assert (general.vectors - general.best_vectors).abs().mean() > 0.05
    np.testing.assert_allclose(fused.vectors, general.vectors, atol=1e-4)


def test_no_prediction_depends_on_its_own_folds_outcomes(monkeypatch):
    monkeypatch.setattr(cross_fitting, "_is_useful", lambda errors: np.ones(errors.shape[1], bool))
    monkeypatch.setattr(network, "_LEAST_ROWS", 0)
    monkeypatch.setattr(network, "_STEPS", 10)
    data = ruled.table(600)
    folds = Folds(np.arange(600) % 4, 2, 0, CPU)
    changed = folds.held_out()[1]

    def means(y):
        return cross_fit(
            Problem(np.arange(600), y, None, Likelihood("identity", 0, 1)), data["x"], folds
        ).means

    before = means(data["y"])
    after = means(np.where(changed, data["y"][::-1], data["y"]))
    assert len(before) == 3 and not np.allclose(before[:, ~changed], after[:, ~changed])
    np.testing.assert_allclose(before[:, changed], after[:, changed])
