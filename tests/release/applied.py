"""The curves, strata, bounds, pooled effects and models that users store.

To store this version's: python -m tests.release.applied
"""

import functools
import pickle

import pandas as pd
import torch
from sklearn.linear_model import Ridge

import torchcfd
from tests.release.grid import COVARIATES, FOLDER, figures, table
from torchcfd.models import CounterfactualRegression

ROWS = 100
NEW_ROWS = table(5, 2)


def _estimate(data=None, treatment="took", outcome="y", **options):
    return torchcfd.estimate(data or table(ROWS), treatment, outcome, COVARIATES, **options)


def _balance(treatment="took", **options):
    return torchcfd.balance(table(ROWS), treatment, COVARIATES, **options)


def fits():
    typed = table(ROWS) | {"took": pd.array(table(ROWS)["took"]), "sex": pd.Categorical(table(ROWS)["sex"])}
    return {
        "dose": _balance("hours", continuous=True),
        "dose, moments, sampled": _balance("packs", continuous=True, moments=1, sample_weight="people"),
        "strata": _balance(by="sex"),
        "missing": _balance(observed="gappy"),
        "moments": _balance(moments=1),
        "pandas arrays": torchcfd.balance(typed, "took", COVARIATES),
    }


def estimates():
    return {
        "plain": _estimate(),
        "by": _estimate(by="sex", cluster="school"),
        "ratio": _estimate(outcome="passed", measure="ratio"),
        "missing": _estimate(outcome="gappy", missing_outcome="weight", estimand="att"),
        "three groups": _estimate(treatment="arm", outcome=["y", "passed"], sample_weight="people"),
        "instrument": _estimate(instrument="offered", outcome=["y", "passed"]),
    }


def results():
    """Each object, with what it printed, its numbers, and those of what can be computed from it."""
    made = fits()
    estimated = estimates()
    imputed = [table(ROWS) | {"income": table(ROWS, seed)["income"]} for seed in range(3)]
    by_sex = made["strata"].effect("y", by="sex", draws=20, sizes=[40, 45], seed=0)
    objects = {f"fit: {name}": each for name, each in made.items()}
    objects |= {f"estimate: {name}": each for name, each in estimated.items()}
    objects |= {
        "curve": _estimate(treatment="hours", continuous=True),
        "curve: reference": _estimate(
            treatment="packs", outcome=["y", "passed"], continuous=True, reference=0, cluster="school"
        ),
        "curve: weighted": made["dose"].dose_response("y", at=[-1, 0, 1]),
        "balance table: dose": made["dose"].balance_table(),
        "effect: by": by_sex,
        "effect: learner": made["missing"].effect("gappy", "influence", outcome_model=Ridge(), seed=0),
        "effect: no interval": made["moments"].effect("passed", None, measure="odds_ratio"),
        "pooled": torchcfd.pool(_estimate(each) for each in imputed),
        "pooled: by": torchcfd.pool(_estimate(each, measure="ratio", by="sex") for each in imputed),
        "sensitivity": estimated["plain"].sensitivity(),
        "sensitivity: ratio": estimated["ratio"].sensitivity(benchmarks=[["age", "sex"]]),
        "sensitivity: stratum": by_sex.sensitivity(stratum="f", benchmarks="age"),
        "parts": (by_sex.heterogeneity, by_sex.overall.path),
    }
    stored = {
        name: {"object": each, "printed": repr(each), "figures": figures(each), "later": computed_from(each)}
        for name, each in objects.items()
    }
    # This one is stored before its benchmarks are computed.
    unread = functools.partial(estimated["missing"].sensitivity, benchmarks="age")
    stored["sensitivity: unread"] = {
        "object": unread(),
        "printed": repr(unread()),
        "figures": figures(unread()),
        "later": {},
    }
    return stored


def computed_from(result):
    later = {}
    if isinstance(result, torchcfd.Estimate):
        later["individual"] = result.individual(NEW_ROWS)
    if isinstance(result, torchcfd.Effect) and result.first_stage is None and not result.imputations:
        later["sensitivity"] = result.sensitivity(benchmarks=[])
    if isinstance(result, torchcfd.Effect) and result.interval is not None and not result.imputations:
        later["pooled"] = torchcfd.pool([result, result])
    if isinstance(result, torchcfd.BalanceFit):
        has_dose = list(result.effective_sample_size) == ["sample"]
        later["effect"] = result.dose_response("y") if has_dose else result.effect("y", "influence")
    return {name: figures(each) for name, each in later.items()}


def _columns(data, as_table):
    frame = pd.DataFrame({name: data[name] for name in COVARIATES})
    return frame if as_table else torch.tensor(frame[["age", "income"]].to_numpy()).float()


# For each model: its options, whether it reads a table, its treatment and its outcome.
MODELS = {
    "table": ({}, True, "took", "y"),
    "three groups": ({"process": False}, False, "arm", "passed"),
    "dose": ({"continuous": True}, True, "hours", "y"),
    "encoder": ({"encoder": torch.nn.Linear(2, 3)}, False, "took", "y"),
}


def unfitted_model(name):
    return CounterfactualRegression(steps=10, folds=2, seed=0, **MODELS[name][0])


def model_outputs(name, model):
    outputs = {"predictions": model.predict(_columns(NEW_ROWS, MODELS[name][1])).tolist()}
    return outputs if model.continuous else outputs | figures(model.average_effect())


def models():
    data = table(ROWS)
    return {
        name: unfitted_model(name).fit(_columns(data, as_table), data[treatment], data[outcome])
        for name, (_, as_table, treatment, outcome) in MODELS.items()
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    with open(FOLDER / f"{torchcfd.__version__}-applied.pickle", "xb") as file:
        pickle.dump(results(), file, protocol=4)
    fitted = models()
    states = {name: (model.state_dict(), model_outputs(name, model)) for name, model in fitted.items()}
    for kind, content in (("model-states", states), ("models", fitted)):
        with open(FOLDER / f"{torchcfd.__version__}-{kind}.pt", "xb") as file:
            torch.save(content, file)
