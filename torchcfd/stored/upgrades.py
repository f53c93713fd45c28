"""From the records of each format to those of the next. A missing field takes its class's default."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.results.significance import at_level, p_value
from torchcfd.stored.stand_ins import AsRecords
from torchcfd.support.distributions import degrees_of_freedom_for, level_of, sidak_level
from torchcfd.support.records import FORMAT, KIND, Record, Traversal, is_record

Steps = dict[str, Callable[[Record], Record]]


def _without(record: Record, *names: str) -> Record:
    return {name: value for name, value in record.items() if name not in names}


def _comparison(contrast: Tensor, measure: str, has_uptake: bool = False) -> Record:
    """The estimand behind a contrast matrix (C, G). Only its function of the means is used, and no names."""
    groups = contrast.shape[1]
    return {
        KIND: "estimand: compliers" if has_uptake else "estimand: groups",
        "name": "",
        "measure": measure,
        "treatments": torch.eye(groups, dtype=contrast.dtype, device=contrast.device),
        "compared": contrast.argmax(1),
        "reference": None if groups == 1 else int(contrast[0].argmin()),
        "contrast_names": ("",) * len(contrast),
        "mean_labels": tuple(range(groups)),
    } | ({"least_first_stage": 0.0} if has_uptake else {})


def _fitted_rows(evidence: Record) -> Record:
    observed = {name: evidence[name] for name in ("points", "group", "sample_weight", "cluster")}
    return {
        KIND: "fitted rows",
        "observed": {KIND: "observed rows", "groups": evidence["contrast"].shape[1], "backend": "auto"}
        | observed,
        "responses": evidence["values"],
        "in_population": evidence["populations"],
        "estimand": _comparison(evidence["contrast"], "difference"),
    } | {name: evidence[name] for name in ("coefficients", "residuals", "means", "sources")}


def _bias_scale(exposure: Record) -> Record:
    places = {name: exposure[name] for name in ("population", "contrast", "outcome")}
    return {KIND: "bias scale", "rows": exposure["evidence"]} | places


def _sensitivity(record: Record) -> Record:
    return _without(record, "_exposure", "_reach") | {"_scale": record["_exposure"]}


def _weighting(record: Record) -> Record:
    return _without(record, "design") if record.get("design") is None else record


def _as_shown(values: np.ndarray) -> Any:
    return values if values.ndim else values.item()


def _effect(record: Record) -> Record:
    """Its correlations were not kept, so the band is Šidák's."""
    record = _without(record, "_evidence") | {"_fitted_rows": record.get("_evidence")}
    if record["interval"] is None:
        return record
    is_logged = record.get("measure", "difference") != "difference"
    freedom = record.get("degrees_of_freedom")
    freedom = np.inf if freedom is None else freedom
    band_level = sidak_level(np.size(record["estimate"]), record["level"])
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, lower, upper = (np.log if is_logged else np.array)(
            [record["estimate"], *record["interval"]]
        )
        band = at_level(estimate, lower, upper, record["level"], band_level, freedom)
    return record | {
        "p_value": _as_shown(p_value(estimate, lower, upper, record["level"], freedom)),
        "band": tuple(_as_shown(np.exp(end) if is_logged else np.array(end)) for end in band)
        if np.size(estimate) > 1
        else record["interval"],
        "_band_levels": band_level,
    }


def _estimate(record: Record) -> Record:
    fit = record["_outcomes"]
    models = fit["models"]
    predictor = {
        KIND: "process predictor",
        "observed": models["observed"],
        "processes": models["processes"],
        "duals": fit["duals"],
        "exact": fit["exact"],
        "initial_effects": models["pilots"],
        "prior_mean": None,
    }
    return _without(_effect(record), "_outcomes") | {
        "_estimand": _comparison(fit["contrast"], "difference", models["pilots"] is not None),
        "_predictor": predictor,
        "_individual_range": fit["bounds"],
        "_raw_means": fit["raw_means"],
        "_allowance": fit["allowance"],
    }


@np.errstate(divide="ignore", invalid="ignore")
def _dose_response(record: Record) -> Record:
    """The degrees of freedom and the band's level are read from how many standard errors the ends reach."""
    estimate = record["estimate"]
    lower, upper = record["interval"]

    def reach(ends: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return np.maximum(estimate - ends[0], ends[1] - estimate) / record["std_error"]

    freedom = degrees_of_freedom_for(reach(record["interval"]), record["level"])
    band_levels = np.fmax(level_of(reach(record["band"]), freedom), record["level"])
    received = record["fit"]._study.dose.values
    return record | {
        "p_value": p_value(estimate, lower, upper, record["level"], freedom),
        "degrees_of_freedom": freedom,
        "_band_levels": np.median(band_levels, 0),
        "_received": received,
        "_rows": len(received),
    }


# For each format, the kinds of record that differ in the next one. Formats 2, 4 and 5 only added to
# the ones before them.
_UPGRADES: dict[int, Steps] = {
    2: {
        "bias scale": _bias_scale,
        "dose response": _dose_response,
        "effect": _effect,
        "estimate": _estimate,
        "fitted rows": _fitted_rows,
        "sensitivity": _sensitivity,
        "weighting": _weighting,
    },
    3: {},
    4: {},
}


class _Upgrade(Traversal):
    """Upgrades the inner records first."""

    def __init__(self, steps: Steps) -> None:
        super().__init__()
        self.steps = steps

    def convert(self, value: Any) -> Any:
        if is_record(value) and value[KIND] == "module":  # its parts may refer back to it
            return value
        value = super().convert(value)
        return self.steps[value[KIND]](value) if is_record(value) and value[KIND] in self.steps else value


def upgrade(kind: str, state: dict[str, Any]) -> Record:
    """Up to format 2, a result's state was its own attributes, and had no version."""
    record = state["content"] if "format" in state else {KIND: kind} | AsRecords()(state)
    for version in range(state.get("format", 2), FORMAT):
        record = _Upgrade(_UPGRADES[version])(record)
    return record
