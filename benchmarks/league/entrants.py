"""The estimators. Each takes a draw, its estimand and a seed, and gives an estimate and its 95% interval."""

import functools

import numpy as np

import torchcfd


def _table(draw):
    columns = {"x": draw.x, "z": draw.z, "y": draw.y, "taken": draw.z if draw.taken is None else draw.taken}
    return columns, None if draw.taken is None else "z"


def ours(draw, estimand, seed):
    table, instrument = _table(draw)
    effect = torchcfd.estimate(table, "taken", "y", "x", instrument, estimand=estimand)
    return effect.estimate, *effect.interval


def weights_alone(inference, draw, estimand, seed):
    """Subsampling takes 100 draws at each size, in place of 500."""
    table, instrument = _table(draw)
    effect = torchcfd.balance(table, "taken", "x", instrument, estimand=estimand).effect(
        "y", inference, draws=100, seed=seed
    )
    return effect.estimate, *effect.interval


def double_ml(learners, draw, estimand, seed):
    """Five folds and DoubleML's own trimming. The learners have scikit-learn's defaults."""
    import doubleml
    from sklearn import ensemble, linear_model, pipeline, preprocessing

    if learners == "forest":
        regressor = ensemble.RandomForestRegressor(random_state=seed)
        classifier = ensemble.RandomForestClassifier(random_state=seed)
    else:  # penalised, so that they also serve the wide designs
        regressor, classifier = (
            pipeline.make_pipeline(preprocessing.StandardScaler(), model)
            for model in (
                linear_model.LassoCV(cv=3, alphas=20),
                linear_model.LogisticRegressionCV(Cs=5, cv=3),
            )
        )
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from the global stream)
    if draw.taken is None:
        data = doubleml.DoubleMLData.from_arrays(draw.x, draw.y, draw.z)
        model = doubleml.DoubleMLIRM(
            data, regressor, classifier, score={"ate": "ATE", "att": "ATTE"}[estimand]
        )
    else:
        data = doubleml.DoubleMLData.from_arrays(draw.x, draw.y, draw.taken, draw.z)
        model = doubleml.DoubleMLIIVM(data, regressor, classifier, classifier)
    model.fit()
    return model.coef[0], *model.confint().iloc[0]


def bart(draw, estimand, seed):
    """Fit one model on the covariates and the group, with 400 draws. A LATE is a ratio of two such fits."""
    from stochtree import BARTModel

    rows = draw.z == 1 if estimand == "att" else slice(None)

    def posterior(values):
        model = BARTModel()
        model.sample(
            np.c_[draw.x, draw.z],
            values.astype(float),
            X_test=np.c_[draw.x, 1 - draw.z],
            num_mcmc=400,
            general_params={"random_seed": seed, "num_threads": 1},
        )
        return ((2 * draw.z[:, None] - 1) * (model.y_hat_train - model.y_hat_test))[rows].mean(0)

    effects = posterior(draw.y)
    first_stage = np.ones(1) if draw.taken is None else posterior(draw.taken)
    return effects.mean() / first_stage.mean(), *np.quantile(effects / first_stage, [0.025, 0.975])


ENTRANTS = {
    "estimate": ours,
    "subsampling": functools.partial(weights_alone, "subsampling"),
    "influence": functools.partial(weights_alone, "influence"),
    "doubleml-linear": functools.partial(double_ml, "linear"),
    "doubleml-forest": functools.partial(double_ml, "forest"),
    "bart": bart,
}
