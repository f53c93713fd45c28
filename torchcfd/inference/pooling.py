"""Rubin's rules."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfd.inference.distributions import student_quantile
from torchcfd.inference.effect import Effect
from torchcfd.inference.heterogeneity import compare_levels

_ALIKE = ("estimand", "measure", "outcomes", "contrasts", "by", "levels", "level", "inference")


class _Pooled(NamedTuple):
    estimate: np.ndarray
    error: np.ndarray
    margin: np.ndarray
    freedom: np.ndarray
    missing: np.ndarray


@np.errstate(divide="ignore", invalid="ignore")
def _rubin(estimates: Any, errors: Any, complete: Any, level: float) -> _Pooled:
    """`complete` are the degrees of freedom without missing values, for Barnard and Rubin's (1999) rule."""
    m = len(estimates)
    between = (1 + 1 / len(estimates)) * np.var(estimates, 0, ddof=1)
    total = np.square(errors).mean(0) + between
    share = np.nan_to_num(between / total).clip(max=1 - 1e-9)
    complete = np.minimum(complete, 1e15)
    freedom = 1 / (share**2 / (m - 1) + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    freedom = np.maximum(freedom, 1.0)
    reach = student_quantile((1 + level) / 2, torch.tensor(freedom, device="cpu")).numpy()
    missing = share + (1 - share) * 2 / (freedom + 3)
    return _Pooled(np.mean(estimates, 0), np.sqrt(total), reach * np.sqrt(total), freedom, missing)


def _plain(values: Any) -> Any:
    return values.item() if np.ndim(values) == 0 else values


def _check(effects: list[Any]) -> None:
    for place, each in enumerate(effects):
        if not isinstance(each, Effect):
            raise TypeError(
                f"pool takes effects, from estimate or fit.effect, but item {place} is a "
                f"{type(each).__name__}."
            )
        if each.std_error is None:
            raise ValueError(f"Effect {place} has no standard error to pool. Leave inference=None out.")
        if each.imputations:
            raise ValueError(f"Effect {place} is pooled already. Pool all the imputations' effects at once.")
        for name in _ALIKE:
            if getattr(each, name) != getattr(effects[0], name):
                raise ValueError(
                    f"Effect {place} has {name}={getattr(each, name)!r}, but the first has "
                    f"{getattr(effects[0], name)!r}. Make the same call on every imputed table."
                )
    if len(effects) < 2:
        raise ValueError(f"pool needs the effects from two imputed tables or more, but got {len(effects)}.")


def _means(effects: list[Effect], complete: float) -> dict[str, Any]:
    if any(each._mean_errors is None for each in effects):  # stored before they were kept
        return {}
    means = {}
    intervals = {}
    for g, label in enumerate(effects[0].means):
        errors = [each._mean_errors[g] for each in effects]
        found = _rubin([each.means[label] for each in effects], errors, complete, effects[0].level)
        means[label] = _plain(found.estimate)
        intervals[label] = _plain(found.estimate - found.margin), _plain(found.estimate + found.margin)
    return {"means": means, "mean_intervals": intervals}


def _between_levels(effects: list[Effect], estimates: np.ndarray, found: _Pooled) -> dict[str, Any]:
    """With few imputations their covariance is too noisy to invert, so each level's variance only grows."""
    within = np.mean([each._covariances for each in effects], 0)
    shape = within.shape[1:]
    scales = found.error.reshape(shape) / np.sqrt(np.einsum("ll...->l...", within)).clip(1e-300)
    covariances = within * scales * scales[:, None]
    freedom = found.freedom.reshape(shape).min(0)
    return {"heterogeneity": compare_levels(estimates.mean(0).reshape(shape), covariances, freedom)}


def pool(effects: Iterable[Effect]) -> Effect:
    """Combine the effects from multiply imputed tables, by Rubin's rules.

    Impute with the treatment and the outcome in the model, and make the same call on each table. Ratios are
    pooled on the log scale. The interval is Student's, with Barnard and Rubin's degrees of freedom.

    Parameters
    ----------
    effects : iterable of Effect
        Two or more, from `estimate`, `BalanceFit.effect` or `estimate_effect`.

    Returns
    -------
    Effect
        With `imputations` and `missing_information` set.

    Examples
    --------
    >>> from torchcfd.study import balance
    >>> random, t = np.random.default_rng(0), np.arange(200) % 2
    >>> age, noise = random.normal(size=(2, 200))
    >>> tables = [{"t": t, "y": t + age + noise, "age": age + random.normal(size=200) / 9} for _ in range(3)]
    >>> pooled = pool(balance(each, "t", "age", method="ipw").effect("y", "influence") for each in tables)
    >>> pooled.imputations, pooled.interval[0] < 1 < pooled.interval[1]
    (3, True)
    """
    given = list(effects) if isinstance(effects, Iterable) else [effects]
    _check(given)
    first = given[0]
    forth, back = (np.array, np.array) if first.measure == "difference" else (np.log, np.exp)
    units = min(first.clusters or np.inf, first._rows or np.inf)
    complete = max(units - (1 if first.clusters else len(first.means or ())), 1)
    own = np.mean(
        [complete if each.degrees_of_freedom is None else each.degrees_of_freedom for each in given], 0
    )
    estimates = forth([each.estimate for each in given])
    found = _rubin(estimates, [each.std_error for each in given], np.minimum(own, complete), first.level)
    pooled = Effect(
        estimate=_plain(back(found.estimate)),
        interval=(_plain(back(found.estimate - found.margin)), _plain(back(found.estimate + found.margin))),
        std_error=_plain(found.error),
        tensor=torch.tensor(back(found.estimate), device=first.tensor.device),
        **{name: getattr(first, name) for name in (*_ALIKE, "outcome_model", "clusters", "lost", "_rows")},
        first_stage=None
        if first.first_stage is None
        else _plain(np.mean([each.first_stage for each in given], 0)),
        degrees_of_freedom=_plain(found.freedom),
        imputations=len(given),
        missing_information=_plain(found.missing),
        **_means(given, complete),
    )
    if first.overall is None:
        return pooled
    overall = pool([each.overall for each in given if each.overall is not None])
    return replace(pooled, overall=overall, **_between_levels(given, estimates, found))
