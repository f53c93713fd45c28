"""The estimators. Each takes a sample and a seed, and returns the new rows' CATEs and any other figures."""

import functools

import numpy as np
import pandas as pd

from torchcfd.models import CounterfactualRegression
from torchcfd.models.objective import row_errors


def linear_mmd(embedding, group, sampling):
    """No weights, and the squared distance between two groups' mean embeddings."""
    signs = group / group.sum(1, keepdim=True) - (1 - group) / (1 - group).sum(1, keepdim=True)
    return None, (signs[..., None] * embedding).sum(1).square().sum(1)


class WithLinearMMD(CounterfactualRegression):
    def _objective(self, shape):
        objective = super()._objective(shape)
        objective._balance = linear_mmd
        return objective


class WithWeightedErrors(CounterfactualRegression):
    """The usual form: each row's squared error is multiplied by its weight."""

    def _objective(self, shape):
        objective = super()._objective(shape)
        objective.misfit = lambda outputs, batch, weights, binary: (
            (weights * row_errors(outputs, batch.group, batch.y, binary)).mean(1).log()
        )
        return objective


def default(split, seed):
    model = CounterfactualRegression(seed=seed).fit(split.x, split.z, split.y)
    effect = model.average_effect()
    covered = bool(effect.interval[0] <= split.average <= effect.interval[1])
    more = {"share": model.network_share, "ate error": effect.estimate - split.average, "covered": covered}
    return model.effect(split.new_x), more


def network(split, seed, kind=CounterfactualRegression, **options):
    return kind(seed=seed, process=False, **options).fit(split.x, split.z, split.y).effect(split.new_x), {}


def _arrays(split):
    both = pd.get_dummies(pd.concat([pd.DataFrame(split.x), pd.DataFrame(split.new_x)])).to_numpy(float)
    return both[: len(split.z)], both[len(split.z) :]


def boosting(split, seed):
    from sklearn.ensemble import GradientBoostingRegressor

    x, new = _arrays(split)
    fits = [
        GradientBoostingRegressor(random_state=seed).fit(x[split.z == g], split.y[split.z == g])
        for g in (0, 1)
    ]
    return fits[1].predict(new) - fits[0].predict(new), {}


def causal_forest(split, seed):
    from econml.dml import CausalForestDML

    x, new = _arrays(split)
    forest = CausalForestDML(discrete_treatment=True, random_state=seed, n_jobs=1)
    return forest.fit(split.y, split.z, X=x).effect(new), {}


def bart(split, seed):
    from stochtree import BARTModel

    x, new = _arrays(split)
    model = BARTModel()
    both = np.c_[np.r_[new, new], np.repeat([0, 1], len(new))]
    options = {"random_seed": seed, "num_threads": 1}
    model.sample(np.c_[x, split.z], split.y, X_test=both, num_mcmc=400, general_params=options)
    return np.diff(model.y_hat_test.mean(1).reshape(2, -1), axis=0)[0], {}


PEERS = {"default": default, "boosting": boosting, "causal-forest": causal_forest, "bart": bart}
ABLATION = {
    "neither": functools.partial(network, weighted=False, penalty=0),
    "penalty": functools.partial(network, weighted=False),
    "weights": functools.partial(network, penalty=0),
    "both": network,
    "weighted-errors": functools.partial(network, kind=WithWeightedErrors, penalty=0),
    "linear-mmd": functools.partial(network, kind=WithLinearMMD, weighted=False),
}
