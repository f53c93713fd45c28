"""Each entrant takes a draw and two regimes. It returns the contrast, and any interval."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

import torchcfd


def _stays(draw):
    """Whether each unit is still seen after each period."""
    return np.ones_like(draw.treated, bool) if draw.leaves is None else draw.leaves.cumsum(1) == 0


def _is_present(draw):
    return np.pad(_stays(draw)[:, :-1], ((0, 0), (1, 0)), constant_values=True)


def ours(draw, regimes):
    unit, visit = np.nonzero(_is_present(draw))
    names = [f"x{column}" for column in range(draw.x.shape[2])]
    table = {"id": unit, "visit": visit, "treated": draw.treated[unit, visit], "y": draw.y[unit]}
    table |= zip(names, draw.x[unit, visit].T, strict=True)
    rules = {rule.__name__: lambda history, rule=rule: rule(history["x0"]) for rule in regimes}
    design = {"cluster": draw.clinic, "sample_weight": draw.sampling_weight}
    options = {name: values[unit] for name, values in design.items() if values is not None}
    effect = torchcfd.estimate_over_time(table, "treated", "y", names, regimes=rules, **options)
    return effect.estimate, *effect.interval, effect.doubts


def _chance_of_own(columns, y):
    if not np.ptp(y):
        return np.ones(len(y))
    return (
        LogisticRegression(C=100, max_iter=500).fit(columns, y).predict_proba(columns)[np.arange(len(y)), y]
    )


def ipw(draw, regimes):
    """Normalised weights from main-effects logistic models of the treatment and of staying."""
    weights = np.ones(len(draw.y)) if draw.sampling_weight is None else draw.sampling_weight.copy()
    stays = _stays(draw)
    for t, rows in enumerate(_is_present(draw).T):
        history = np.column_stack([draw.x[rows, : t + 1].reshape(rows.sum(), -1), draw.treated[rows, :t]])
        weights[rows] /= _chance_of_own(history, draw.treated[rows, t])
        weights[rows] /= _chance_of_own(np.c_[history, draw.treated[rows, t]], stays[rows, t].astype(int))
    means = []
    for rule in regimes:
        follows = (np.column_stack([*map(rule, draw.x[..., 0].T)]) == draw.treated).all(1) & stays[:, -1]
        means.append(np.average(draw.y, weights=weights * follows))
    return means[1] - means[0], None, None, ()


def ltmle(draw, regimes):
    import statspai

    _, periods, width = draw.x.shape
    is_present = _is_present(draw)
    covariates = [[f"x{column}_{t}" for column in range(width)] for t in range(periods)]
    table = {"y": np.where(_stays(draw)[:, -1], draw.y, 0.0)}
    for t, names in enumerate(covariates):
        table |= zip(names, draw.x[:, t].T * is_present[:, t], strict=True)
        table |= {f"a{t}": draw.treated[:, t] * is_present[:, t], f"c{t}": _stays(draw)[:, t] * 1}
    options = {} if draw.leaves is None else {"censoring": [f"c{t}" for t in range(periods)]}
    if draw.sampling_weight is not None:
        table["weight"] = draw.sampling_weight
        options["weights"] = "weight"
    control, treated = (lambda t, history, rule=rule: rule(history[f"x0_{t}"]) for rule in regimes)
    treatments = [f"a{t}" for t in range(periods)]
    result = statspai.ltmle(
        pd.DataFrame(table),
        "y",
        treatments,
        covariates,
        regime_treated=treated,
        regime_control=control,
        **options,
    )
    return result.ate, *result.ci, ()


ENTRANTS = {"torchcfd": ours, "ipw": ipw, "ltmle": ltmle}
