"""`balance`: from a table to balancing weights."""

import copy
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.baselines.methods import COMPARISONS
from torchcfd.checks.arguments import as_seed
from torchcfd.estimands.choice import read_option, target_rows
from torchcfd.kernels import Kernel
from torchcfd.nn import CFDWeights
from torchcfd.study.fit import BalanceFit
from torchcfd.study.samples import with_population
from torchcfd.study.weighting import Weighting
from torchcfd.support.devices import study_device
from torchcfd.support.scaling import SCALES
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose
from torchcfd.tables.study import Study, read_study
from torchcfd.tuning import Tuning, tune
from torchcfd.tuning.inputs import PROCESS, default_kernels

_CFD_ONLY: dict[str, Any] = {
    "three_way": True,
    "ridge": None,
    "max_weight": None,
    "solver": "auto",
    "rank": None,
    "continuous": False,
    "moments": None,
    "moment_tolerance": 0.0,
}
_OTHER_NAMES = {  # WeightIt's
    "energy": "method='cfd', kernel='energy'",
    "glm": "method='ipw'",
    "ps": "method='ipw'",
    "ebal": "method='entropy'",
}
_MOST_PROCESSES = 2  # each outcome adds four terms to the kernel, and a pass takes as much longer


def balance(
    data: Any,
    treatment: Hashable | None = None,
    covariates: Hashable | Iterable[Hashable] | None = None,
    instrument: Hashable | None = None,
    *,
    method: str = "cfd",
    estimand: str = "ate",
    focal: Any = None,
    target: Any = None,
    target_weight: Any = None,
    sample_weight: Any = None,
    scale: str | None = "standardize",
    missing: str = "raise",
    categorical: Hashable | Iterable[Hashable] | None = None,
    kernel: str | Kernel = "energy",
    three_way: bool = True,
    ridge: float | str | Tensor | None = None,
    max_weight: float | None = None,
    solver: str = "auto",
    backend: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    rank: int | None = None,
    normalized: bool = True,
    tune_on: Hashable | Iterable[Hashable] | None = None,
    tune_objective: str = "likelihood",
    tune_kernels: Any = None,
    seed: int | None = None,
    device: torch.device | str = "cpu",
    continuous: bool = False,
    moments: int | None = None,
    moment_tolerance: float = 0.0,
    by: Any = None,
    observed: Any = None,
) -> BalanceFit:
    """Weight the rows of a table so that its groups have the same distribution of covariates.

    It needs no outcome; for the most accurate effect on one, use `estimate`. No row is dropped. The table is
    not changed, and later changes to it do not reach the result.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
    treatment : column name
        The column that defines two or more groups. With two, the larger value or the later ordered category
        is the treated group. With `target` or `observed`, the treatment may be left out.
    covariates : column name or list of them
        Numbers, booleans, dates, strings or categories. Each level of the last two becomes an indicator.
    instrument : column name, optional
        The instrument's groups are balanced instead of the treatment's. Effects are then local average
        treatment effects (LATE).
    method : {"cfd", "ipw", "cbps", "entropy"}
        The last three are for comparison: logistic inverse probability weights, the just-identified
        covariate balancing propensity score, and entropy balancing of the means.
    estimand : {"ate", "att", "atc", "ato"}
        Weight toward the whole sample, the treated, the controls, or the population where the groups overlap.
    focal : label, optional
        The target group of the ATT or the ATC. For the ATE it names the treated group.
    target : table, optional
        Another sample with the same covariates, to weight every group toward.
    sample_weight, target_weight : column name or array, optional
        Sampling weights of the rows of `data` and of `target`. Rows at zero have no influence.
    scale : {"standardize", "minmax", "mahalanobis", None}
        "standardize" divides each column by its standard deviation, and "minmax" by its range. "mahalanobis"
        standardises the columns and removes their correlations. None leaves them as they are.
    missing : {"raise", "indicator"}
        "indicator" fills a covariate's missing and infinite values with its median, and also balances an
        indicator of the rows where they were.
    categorical : column name or list of them, optional
        Columns whose values are categories whatever they look like, such as numeric codes.
    kernel, three_way, ridge, max_weight, solver, backend, tol, max_iter, rank
        As for `CFDWeights`. `ridge` is 0.01 unless it is given or tuned. The comparison methods take `tol`
        and `max_iter`, use `kernel` and `backend` to report the CFD, and refuse the rest.
    normalized : bool
        For "ipw", False gives Horvitz–Thompson weights in place of Hájek's.
    tune_on : column name or list of them, optional
        Outcomes from which to learn the kernel's scales.
    tune_objective, tune_kernels
        The `objective` and the `kernels` of `tune`. With the default kernel and objective, and one or two
        outcomes, the kernel "process" is tried too.
    seed : int, optional
        The seed for tuning, and the default seed for `BalanceFit.effect`.
    device : torch.device or str
        Where to solve. A Mac's GPU has no float64, so the CPU stands in for it.
    continuous : bool
        Whether the treatment is a dose (a continuous treatment). The weights then make it independent of the
        covariates, within each stratum if there are any. See `BalanceFit.dose_response`.
    moments : int, optional
        Balance this many moments of each covariate exactly: with 1 its mean, with 2 also the mean of its
        square, and so on. For a dose, those powers become uncorrelated with it. If no weights can do so, a
        ValueError names the columns.
    moment_tolerance : float
        The largest standardised mean difference (SMD) that a moment may keep, or for a dose the correlation.
    by : column name, list of names, or values, optional
        Balance within each stratum separately, as a call on its rows alone would. Each stratum then has the
        same share of every weighted group as it has of the target.
    observed : column name or values, optional
        For missing outcomes (attrition). The rows where this column has a value are weighted toward all rows,
        and the others get a weight of zero. If the column is complete and boolean, the rows where it is true
        count as observed.

    Returns
    -------
    BalanceFit

    Warns
    -----
    BalanceWarning
        If a group has a very small effective sample size, or is still far from the target after weighting.
    ConvergenceWarning
        If the solver stops above its tolerance.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> age = random.normal(40, 10, 500)
    >>> treated = age + random.normal(0, 20, 500) > 40
    >>> data = {"age": age, "treated": treated, "pay": age + 5 * treated}
    >>> fit = balance(data, treatment="treated", covariates=["age"])
    >>> round(fit.effect("pay", inference=None).estimate)
    5
    """
    if isinstance(method, str) and method in _OTHER_NAMES:
        raise ValueError(f"method={method!r} is written {_OTHER_NAMES[method]} here.")
    choose("method", method, ("cfd", *COMPARISONS))
    choose("scale", scale, SCALES)
    choose("normalized", normalized, (True, False))
    seed = None if seed is None else as_seed(seed)
    ridge = ridge.detach().clone() if isinstance(ridge, Tensor) else ridge
    options: dict[str, Any] = {
        "three_way": three_way,
        "ridge": ridge,
        "max_weight": max_weight,
        "solver": solver,
        "rank": rank,
        "tune_on": tune_on,
        "continuous": continuous,
        "moments": moments,
        "moment_tolerance": moment_tolerance,
    }
    _refuse_unused(method, options, normalized, tune_objective != "likelihood" or tune_kernels is not None)
    estimand = read_option(estimand)
    if method == "ipw" and estimand == "ato":
        raise ValueError(
            "estimand='ato' is not available with method='ipw'. Odds that are linear in the covariates "
            "cannot weight a group toward the middle of their range. method='entropy' balances the means "
            "there exactly, as overlap weights do."
        )
    device = study_device(device)
    with noting_doubts() as doubts:
        study = read_study(
            data,
            treatment,
            covariates,
            instrument,
            estimand=target_rows(estimand),
            option=estimand,
            focal=focal,
            missing=missing,
            categorical=categorical,
            sample_weight=sample_weight,
            target=target,
            target_weight=target_weight,
            continuous=continuous,
            by=by,
            observed=observed,
            is_survey=observed is not None,
        )

        shared: dict[str, Any] = {"estimand": study.estimand, "focal": study.target_group}
        shared |= {name: value for name, value in (("tol", tol), ("max_iter", max_iter)) if value is not None}
        cfd_options = {name: options[name] for name in _CFD_ONLY if options[name] is not None}
        layer = CFDWeights(copy.deepcopy(kernel), backend=backend, **cfd_options, **shared).to(device)
        chosen = layer if method == "cfd" else COMPARISONS[method](normalized=bool(normalized), **shared)
        # A kernel module may hold one bandwidth for each column, so there constant columns keep their places.
        weighting = Weighting.of(study, chosen, layer, scale, not isinstance(kernel, str), device)
        tuning = None
        if tune_on is not None:
            settings = {"objective": tune_objective, "kernels": tune_kernels, "learn_ridge": ridge is None}
            tuning = _tuned(study, weighting, tune_on, seed=seed, **settings)
            weighting = replace(weighting, method=tuning.method, layer=tuning.method)
    study = with_population(study, weighting)
    return BalanceFit._solved(study, weighting.arranged(study), tuning, seed, doubts)


def _refuse_unused(method: str, options: dict[str, Any], normalized: bool, tuning_options: bool) -> None:
    if options["continuous"] and method != "cfd":
        raise ValueError(
            f"method={method!r} models each row's chance of falling in a group, and a dose has no groups. "
            "continuous=True applies only to method='cfd'."
        )
    if options["continuous"] and options["tune_on"] is not None:
        raise ValueError(
            "tune_on= is not available with continuous=True. Tuning scores a kernel by how well it predicts "
            "the outcome inside each group, and with a dose it would learn what predicts the dose instead. "
            "estimate(..., continuous=True) learns the scales beside the dose, and its fit holds the weights."
        )
    if not normalized and method != "ipw":
        raise ValueError(f"normalized=False applies only to method='ipw', got method={method!r}.")
    if tuning_options and options["tune_on"] is None:
        raise ValueError("tune_objective and tune_kernels need tune_on=, the outcome to learn from.")
    for name, value in options.items():
        default = _CFD_ONLY.get(name)
        if method != "cfd" and value is not default and (default is None or value != default):
            raise ValueError(
                f"{name}={value!r} applies only to method='cfd', got method={method!r}. The comparison "
                "methods get their weights from a fitted model, which leaves no freedom to constrain them "
                f"and has no kernel to tune. Leave {name} out."
            )


def _tuned(study: Study, weighting: Weighting, tune_on: Any, **settings: Any) -> Tuning:
    """Tune on the outcomes that `tune_on` names and, given an instrument, on the treatment too."""
    names, outcomes = study.outcomes(tune_on, "tune_on column")
    taken = {str(name): "covariate" for name in study.covariates}
    taken |= {str(column.name): column.role for column in study.assignments}
    for name in names:
        if name in taken:
            raise ValueError(f"tune_on={name!r} is the {taken[name]}. It must be an outcome.")
    if study.received is not None:  # the LATE's denominator must be balanced as well as its numerator
        names = [*names, str(study.received.name)]
        received = study.received.values if study.uptake is None else study.uptake[0].codes
        outcomes = np.column_stack([outcomes, received])
    by_default = settings["kernels"] is None and settings["objective"] == "likelihood"
    if by_default and len(names) <= _MOST_PROCESSES:
        kernels = default_kernels(weighting.layer.kernel, True)
        settings["kernels"] = [*kernels, PROCESS] if len(kernels) > 1 else None
    sampling = weighting.sample_weight
    if study.observed is not None:
        sampling = weighting.tensor(study.observed) * (1 if sampling is None else sampling)
    return tune(
        weighting.x,
        weighting.z,
        weighting.tensor(outcomes),
        method=weighting.method,
        sample_weight=sampling,
        column_names=weighting.sources,
        outcome_names=names,
        **settings,
    )
