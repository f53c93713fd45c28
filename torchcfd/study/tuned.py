"""What `balance(tune_on=...)` hands to `tune`."""

from typing import Any

import numpy as np

from torchcfd.tables.study import Study
from torchcfd.study.weighting import Weighting
from torchcfd.tuning import Tuning, tune
from torchcfd.tuning.inputs import PROCESS, default_kernels

_MOST_PROCESSES = 2  # each outcome adds four terms to the kernel, and a pass takes as much longer


def tune_weighting(study: Study, weighting: Weighting, tune_on: Any, **settings: Any) -> Tuning:
    """Tune on the outcomes that `tune_on` names and, given an instrument, on the treatment too."""
    names, outcomes = study.outcomes(tune_on, "tune_on column")
    taken = {str(name): "covariate" for name in study.covariates}
    for groups in (study.groups, *(study.uptake or ())[:1]):
        taken[str(groups.column.name)] = groups.column.role
    for name in names:
        if name in taken:
            raise ValueError(f"tune_on={name!r} is the {taken[name]}. It must be an outcome.")
    if study.uptake is not None:  # the LATE's denominator must be balanced as well as its numerator
        names = [*names, str(study.uptake[0].column.name)]
        outcomes = np.column_stack([outcomes, study.uptake[0].codes])
    if (
        settings["kernels"] is None
        and settings["objective"] == "likelihood"
        and len(names) <= _MOST_PROCESSES
    ):
        kernels = default_kernels(weighting.layer.kernel, True)
        settings["kernels"] = [*kernels, PROCESS] if len(kernels) > 1 else None
    return tune(
        weighting.x,
        weighting.z,
        weighting.tensor(outcomes),
        method=weighting.method,
        sample_weight=weighting.sample_weight,
        column_names=weighting.sources,
        outcome_names=names,
        **settings,
    )
