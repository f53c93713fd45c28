"""The paper's 401(k) table: five kernels with their intervals, IPW, CBPS, and DDML from doubleml.

    python -m benchmarks.paper pension
    python -m benchmarks.paper pension --methods energy ddml-forest --inference paper

Reads pension401k.csv from the folder TORCHCFD_DATA. Finished rows are kept, so a second call resumes.
"""

import functools
import warnings

import torch

import torchcfd
from benchmarks.common.intervals import PARAMETRIC, ridge_option, weighting
from benchmarks.common.records import RESULTS, Records, print_table, required_data

COVARIATES = ["age", "inc", "fsize", "educ", "db", "marr", "twoearn", "pira", "hown"]
LEARNERS = ["ddml-lasso", "ddml-forest", "ddml-tree", "ddml-boosting"]
# The paper's estimate and interval: subsampling for the kernels, the bootstrap for IPW and CBPS.
PUBLISHED = {
    "gaussian": (11927, 7153, 17140),
    "laplacian": (12486, 8984, 16625),
    "student": (12828, 7813, 17641),
    "matern": (12307, 7613, 17234),
    "energy": (12619, 9399, 16802),
    "ipw": (444, -12648, 9684),
    "cbps": (5769, -631, 12024),
    "ddml-lasso": (12802, 8999, 16606),
    "ddml-forest": (11792, 8649, 14936),
    "ddml-tree": (12214, 8856, 15573),
    "ddml-boosting": (11861, 8687, 15035),
}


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
    return {"estimate": float(model.coef[0]), "interval": model.confint().to_numpy()[0].tolist()}


def tensors(data):
    """Return the covariates scaled to [0, 1], eligibility, the outcome and participation."""
    x = data[COVARIATES]
    parts = (x - x.min()) / (x.max() - x.min()), data["e401"], data["net_tfa"], data["p401"]
    return [torch.tensor(part.to_numpy()) for part in parts]


def solve(data, method, ridge, balanced):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcfd.ConvergenceWarning)  # marked in the table
        solution = weighting(method, ridge).solve(tensors(data)[0], torch.tensor(data[balanced].to_numpy()))
    return {"weights": solution.weights.tolist(), "converged": bool(solution.converged)}


def on_participation(data, records, method, ridge):
    """Estimate the LATE with weights that balance participation (p401) in place of eligibility (e401).

    The ratio still compares the groups of e401, and divides each weighted sum by the size of its group.
    """
    _, eligible, assets, takes_part = (part.double() for part in tensors(data))
    solved = records.get((method, ridge, "p401"), functools.partial(solve, data))
    signed = eligible / eligible.sum() - (1 - eligible) / (1 - eligible).sum()
    signed = signed * torch.tensor(solved["weights"], dtype=torch.float64)
    return {"estimate": float(signed @ assets / (signed @ takes_part)), "converged": solved["converged"]}


def weighted(data, records, method, ridge, inference, model=None):
    x, eligible, assets, takes_part = tensors(data)
    solved = records.get((method, ridge, "e401"), functools.partial(solve, data))
    effect = torchcfd.estimate_effect(
        x,
        eligible,
        assets,
        treatment=takes_part,
        method=weighting(method, ridge),
        weights=torch.tensor(solved["weights"], dtype=torch.float64),
        inference=inference,
        outcome_model=model,
        seed=0,
    )
    return {"estimate": effect.estimate, "interval": effect.interval, "converged": solved["converged"]}


def shown(estimate, interval=None, converged=True):
    ends = "" if interval is None else f" ({interval[0]:,.0f} to {interval[1]:,.0f})"
    return f"{estimate:,.0f}{ends}" + ("" if converged else ", not converged")


def add_arguments(parser):
    parser.add_argument("--methods", nargs="+", choices=list(PUBLISHED), default=list(PUBLISHED))
    parser.add_argument("--ridge", type=ridge_option, default=0.01, help="'paper' or a number")
    parser.add_argument(
        "--inference",
        nargs="*",
        choices=["paper", "subsampling", "bootstrap", "influence"],
        default=["paper"],
        help="for the kernels; the bootstrap solves the whole sample 500 times",
    )
    parser.add_argument("--on-participation", action="store_true", help="also balance p401 in place of e401")


def main(options):
    data = required_data("pension401k.csv")

    records = Records(RESULTS / "pension.jsonl")
    measure = functools.partial(weighted, data, records)
    rows = []
    for method in options.methods:
        if method in LEARNERS:
            by_interval = {"DDML": records.get((method,), functools.partial(ddml, data))}
        elif method in PARAMETRIC:
            by_interval = {"bootstrap": records.get((method, None, "bootstrap"), measure)}
        else:
            cell = method, options.ridge
            by_interval = {
                kind or "none": records.get((*cell, kind), measure) for kind in options.inference or [None]
            }
            if "influence" in by_interval:
                by_interval["influence, augmented"] = records.get((*cell, "influence", "kernel"), measure)
            if options.on_participation:
                by_interval["none, p401 balanced"] = on_participation(data, records, *cell)
        estimate, *interval = PUBLISHED[method]
        for kind, record in by_interval.items():
            rows.append(
                {
                    "method": method,
                    "interval": kind,
                    "LATE": shown(**record),
                    "paper": shown(estimate, interval),
                }
            )
    print_table(rows)
