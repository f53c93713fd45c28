"""The paper's 401(k) table: five kernels with their intervals, IPW, CBPS, and DDML from doubleml.

    python benchmarks/pension_table.py
    python benchmarks/pension_table.py --methods energy ddml-forest --inference subsampling

Reads pension401k.csv from the folder TORCHCFD_DATA. Finished rows are kept, so a second call resumes.
"""

import argparse
import functools
import time

import numpy as np
import torch
from _records import RESULTS, Records, print_table, reference_data

COVARIATES = ["age", "inc", "fsize", "educ", "db", "marr", "twoearn", "pira", "hown"]
LEARNERS = ["ddml-lasso", "ddml-forest", "ddml-tree", "ddml-boosting"]


def learners(name):
    """A regressor and a classifier of the kind that the paper's DDML row uses."""
    from sklearn import ensemble, linear_model, pipeline, preprocessing, tree

    if name == "ddml-lasso":
        steps = preprocessing.PolynomialFeatures(2, include_bias=False), preprocessing.StandardScaler()
        logistic = linear_model.LogisticRegressionCV(Cs=5, cv=3, scoring="neg_log_loss", max_iter=2000)
        models = linear_model.LassoCV(cv=5, max_iter=20_000), logistic
        return [pipeline.make_pipeline(*steps, model) for model in models]
    if name == "ddml-forest":
        options = {"n_estimators": 300, "max_depth": 7, "max_features": 3, "min_samples_leaf": 5}
        kinds = ensemble.RandomForestRegressor, ensemble.RandomForestClassifier
    elif name == "ddml-tree":
        options = {"max_depth": 5, "min_samples_leaf": 50}
        kinds = tree.DecisionTreeRegressor, tree.DecisionTreeClassifier
    else:
        options = {"max_iter": 100, "max_depth": 3, "learning_rate": 0.05, "early_stopping": False}
        kinds = ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier
    return [kind(random_state=0, **options) for kind in kinds]


def ddml(data, name):
    import doubleml
    from sklearn.model_selection import StratifiedKFold

    regressor, classifier = learners(name)
    model = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData(data, "net_tfa", "p401", COVARIATES, "e401"),
        ml_g=regressor,
        ml_m=classifier,
        ml_r=classifier,
        subgroups={"always_takers": False, "never_takers": True},  # nobody takes part without being eligible
        draw_sample_splitting=False,
    )
    splits = [StratifiedKFold(5, shuffle=True, random_state=repeat) for repeat in range(3)]
    model.set_sample_splitting([list(split.split(data, data["e401"])) for split in splits])
    model.fit()
    return float(model.coef[0]), model.confint().to_numpy()[0].tolist()
