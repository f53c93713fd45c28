"""The estimators. Each takes a draw, its estimand and a seed, and gives an estimate and its 95% interval."""

import functools

import numpy as np

import torchcfd


def _arguments(draw):
    """The table, and the role of each of its columns."""
    covariates = {"x": np.delete(draw.x, draw.factors, 1) if draw.factors else draw.x}
    factors = {f"factor {j}": draw.x[:, j].astype(int) for j in draw.factors}
    covariates |= factors
    table = covariates | {"z": draw.z, "y": draw.y, "taken": draw.z if draw.taken is None else draw.taken}
    return {
        "data": table,
        "treatment": "taken",
        "covariates": list(covariates),
        "categorical": list(factors) or None,
        "instrument": None if draw.taken is None else "z",
    }


def ours(draw, estimand, seed):
    effect = torchcfd.estimate(**_arguments(draw), outcome="y", estimand=estimand)
    return effect.estimate, *effect.interval


def weights_alone(inference, draw, estimand, seed):
    """Subsampling takes 100 draws at each size, in place of 500."""
    fit = torchcfd.balance(**_arguments(draw), estimand=estimand)
    effect = fit.effect("y", inference, draws=100, seed=seed)
    return effect.estimate, *effect.interval


def _lasso():
    """With 20 penalties. scikit-learn 1.7 renamed that argument, and EconML on NumPy 1 holds it back."""
    from sklearn.linear_model import LassoCV

    name = "n_alphas" if LassoCV().get_params().get("n_alphas") == 100 else "alphas"
    return LassoCV(cv=3, **{name: 20})


def double_ml(learners, draw, estimand, seed):
    """Five folds and DoubleML's own trimming. The forests have scikit-learn's defaults."""
    import doubleml
    import lightgbm
    from sklearn import ensemble, linear_model, pipeline, preprocessing

    if learners == "forest":
        regressor = ensemble.RandomForestRegressor(random_state=seed)
        classifier = ensemble.RandomForestClassifier(random_state=seed)
    elif learners == "lightgbm":
        options = {"n_estimators": 200, "num_leaves": 24, "learning_rate": 0.05, "random_state": seed}
        options |= {"categorical_column": list(draw.factors), "n_jobs": 1, "verbose": -1}
        regressor = lightgbm.LGBMRegressor(**options)
        classifier = lightgbm.LGBMClassifier(**options)
    else:  # penalised, so that they also serve the wide designs
        regressor, classifier = (
            pipeline.make_pipeline(preprocessing.StandardScaler(), model)
            for model in (
                _lasso(),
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


def _summary(posterior, draw):
    """`posterior` gives draws of the group's effect on a column. A LATE is a ratio of two such effects."""
    effects = posterior(draw.y)
    first_stage = np.ones(1) if draw.taken is None else posterior(draw.taken)
    return effects.mean() / first_stage.mean(), *np.quantile(effects / first_stage, [0.025, 0.975])


def bart(draw, estimand, seed):
    """Fit one model on the covariates and the group, with 400 draws."""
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

    return _summary(posterior, draw)


def causal_forest(draw, estimand, seed):
    """The Bayesian causal forest (BCF), with 400 draws and its own model of the propensity score."""
    import pandas as pd
    from stochtree import BCFModel

    rows = draw.z == 1 if estimand == "att" else slice(None)
    covariates = pd.DataFrame(draw.x).astype(dict.fromkeys(draw.factors, "category")).add_prefix("x")

    def posterior(values):
        model = BCFModel()
        model.sample(
            covariates,
            draw.z.astype(float),
            values.astype(float),
            num_mcmc=400,
            general_params={"random_seed": seed, "num_threads": 1},
        )
        return model.tau_hat_train[rows].mean(0)

    return _summary(posterior, draw)


ENTRANTS = {
    "estimate": ours,
    "subsampling": functools.partial(weights_alone, "subsampling"),
    "influence": functools.partial(weights_alone, "influence"),
    "doubleml-linear": functools.partial(double_ml, "linear"),
    "doubleml-forest": functools.partial(double_ml, "forest"),
    "doubleml-lightgbm": functools.partial(double_ml, "lightgbm"),
    "bart": bart,
    "bcf": causal_forest,
}
