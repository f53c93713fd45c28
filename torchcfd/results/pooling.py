"""Rubin's rules."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
import torch

from torchcfd.results.effect import Effect
from torchcfd.results.heterogeneity import compare_levels
from torchcfd.results.result import Result, squeezed
from torchcfd.results.significance import p_value
from torchcfd.support.distributions import critical_value, sidak_level
from torchcfd.support.warnings import wording_of


class _Pooled(NamedTuple):
    estimate: np.ndarray
    std_error: np.ndarray
    degrees_of_freedom: np.ndarray
    missing_information: np.ndarray

    def ends(self, level: Any, must_hold: Any = None) -> np.ndarray:
        """The interval (2, ...), stretched to hold the average of any imputations' intervals `must_hold`."""
        margin = critical_value(level, self.degrees_of_freedom) * self.std_error
        lower = self.estimate - margin
        upper = self.estimate + margin
        if must_hold is None:
            return np.stack([lower, upper])
        average = np.mean(must_hold, 0)
        return np.stack([np.minimum(lower, average[0]), np.maximum(upper, average[1])])

    def within(self, ends: np.ndarray, limits: tuple[Any, Any]) -> np.ndarray:
        return ends.clip(np.minimum(limits[0], self.estimate), np.maximum(limits[1], self.estimate))


@np.errstate(divide="ignore", invalid="ignore")
def rubin(estimates: Any, errors: Any, complete: Any) -> _Pooled:
    """`complete` are the degrees of freedom without missing values, for Barnard and Rubin's (1999) rule."""
    m = len(estimates)
    between = (1 + 1 / m) * np.var(estimates, 0, ddof=1)
    total = np.square(errors).mean(0) + between
    share = np.nan_to_num(between / total).clip(max=1 - 1e-9)
    complete = np.minimum(complete, 1e15)
    freedom = 1 / (share**2 / (m - 1) + (complete + 3) / ((complete + 1) * complete * (1 - share)))
    freedom = np.maximum(freedom, 1.0)
    return _Pooled(np.mean(estimates, 0), np.sqrt(total), freedom, share + (1 - share) * 2 / (freedom + 3))


def _as_shown(values: Any) -> Any:
    return squeezed(values, np.ndim(values))


def _check(results: list[Any]) -> None:
    for place, result in enumerate(results):
        if not isinstance(result, Result):
            raise TypeError(
                f"pool takes effects or curves, from estimate or from a fit, but item {place} is a "
                f"{type(result).__name__}."
            )
        if isinstance(result, Effect) != isinstance(results[0], Effect):
            raise TypeError(f"pool takes effects or curves, but item {place} is not of the first one's kind.")
        if result.std_error is None:
            raise ValueError(f"Effect {place} has no standard error to pool. Leave inference=None out.")
        if result.imputations:
            raise ValueError(f"Effect {place} is pooled already. Pool all the imputations' effects at once.")
        for name in result._alike:
            check_alike(place, name, getattr(result, name), getattr(results[0], name))
    if len(results) < 2:
        raise ValueError(f"pool needs the effects from two imputed tables or more, but got {len(results)}.")


def check_alike(place: int, name: str, value: Any, first: Any) -> None:
    if name == "doses" and not np.array_equal(value, first):
        raise ValueError(
            f"Curve {place} is at other doses than the first. Give every call the same at=, such as the "
            "first curve's doses."
        )
    if name != "doses" and value != first:
        raise ValueError(
            f"Effect {place} has {name}={value!r}, but the first has {first!r}. Make the same call on every "
            "imputed table."
        )


def _doubts(results: list[Any]) -> tuple[str, ...]:
    """All the imputations' doubts. Of those that differ only in their figures, the first is kept."""
    by_wording: dict[str, Any] = {}
    for result in results:
        for doubt in result.doubts:
            first, doubts = by_wording.setdefault(wording_of(doubt), (result, []))
            if result is first and doubt not in doubts:
                doubts.append(doubt)
    return tuple(doubt for _, doubts in by_wording.values() for doubt in doubts)


def _band_levels(results: list[Any]) -> Any:
    """A result that was built by hand has none, and gets Šidák's bound."""
    if any(result._band_levels is None for result in results):
        return sidak_level(np.size(results[0].estimate), results[0].level)
    return np.max([result._band_levels for result in results], 0)


def _effect_fields(effects: list[Effect], estimate: Any, complete: float) -> dict[str, Any]:
    first = effects[0]
    fields = {"tensor": torch.tensor(estimate, dtype=torch.float64, device=first.tensor.device)}
    if first.first_stage is not None:
        fields["first_stage"] = _as_shown(np.mean([effect.first_stage for effect in effects], 0))
    if any(effect._mean_errors is None for effect in effects):  # stored before they were kept
        return fields
    has_rare_events = any(effect._has_rare_events for effect in effects)
    means = {}
    intervals = {}
    for place, label in enumerate(first.means):
        errors = [effect._mean_errors[place] for effect in effects]
        pooled = rubin([effect.means[label] for effect in effects], errors, complete)
        ends = pooled.ends(
            first.level, [effect.mean_intervals[label] for effect in effects] if has_rare_events else None
        )
        means[label] = _as_shown(pooled.estimate)
        intervals[label] = tuple(map(_as_shown, pooled.within(ends, first._mean_range)))
    return fields | {"means": means, "mean_intervals": intervals}


def _heterogeneity(results: list[Any], pooled: _Pooled) -> Any:
    """With few imputations their covariance is too noisy to invert, so each level's variance only grows."""
    within = np.mean([result._covariances for result in results], 0)
    shape = within.shape[1:]
    scales = pooled.std_error.reshape(shape) / np.sqrt(np.einsum("ll...->l...", within)).clip(1e-300)
    freedom = pooled.degrees_of_freedom.reshape(shape).min(0)
    covariances = within * scales * scales[:, None]
    return compare_levels(pooled.estimate.reshape(shape), covariances, freedom, pooled.estimate.shape[1:])


@overload
def pool(effects: Iterable[Effect]) -> Effect: ...
@overload
def pool(effects: Iterable[Any]) -> Any: ...
def pool(effects: Iterable[Any]) -> Any:
    """Combine the effects, or the curves, from multiply imputed tables by Rubin's rules.

    Impute with the treatment and the outcome in the model, and make the same call on each table. Ratios are
    pooled on the log scale. The interval is Student's, with Barnard and Rubin's degrees of freedom. The
    imputations' doubts carry over.

    Parameters
    ----------
    effects : iterable of Effect, of DoseResponse, or of SurvivalCurves
        Two or more, from `estimate`, from `survival`, from a `BalanceFit`, or from `estimate_effect`.

    Returns
    -------
    Effect, DoseResponse or SurvivalCurves
        With `imputations` and `missing_information` set. For survival, the latter is the restricted mean's.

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
    results = list(effects) if isinstance(effects, Iterable) else [effects]
    if results and hasattr(results[0], "_pool"):  # a result of several parts pools each of them
        return results[0]._pool(results)
    _check(results)
    first = results[0]
    link = np.array if first.measure == "difference" else np.log
    unlink = np.array if first.measure == "difference" else np.exp
    fitted_means = len(first.means or ()) if isinstance(first, Effect) else 1
    complete = max(first.clusters - 1 if first.clusters else (first._rows or np.inf) - fitted_means, 1)
    freedoms = [result.degrees_of_freedom for result in results]
    freedom = np.mean(np.broadcast_arrays(*(complete if each is None else each for each in freedoms)), 0)
    pooled = rubin(
        link([result.estimate for result in results]),
        [result.std_error for result in results],
        np.minimum(freedom, complete),
    )

    # Where events are few, a standard error says little, and each imputation has a score interval instead.
    has_rare_events = any(result._has_rare_events for result in results)
    interval = pooled.ends(
        first.level, link([each.interval for each in results]) if has_rare_events else None
    )
    band = pooled.ends(
        _band_levels(results), link([each.band for each in results]) if has_rare_events else None
    )
    fields = {
        "estimate": _as_shown(unlink(pooled.estimate)),
        "interval": tuple(map(_as_shown, unlink(pooled.within(interval, first._range)))),
        "band": tuple(map(_as_shown, unlink(pooled.within(band, first._range)))),
        "std_error": _as_shown(pooled.std_error),
        "p_value": _as_shown(
            p_value(pooled.estimate, interval[0], interval[1], first.level, pooled.degrees_of_freedom)
        ),
        "degrees_of_freedom": _as_shown(pooled.degrees_of_freedom),
        "imputations": len(results),
        "missing_information": _as_shown(pooled.missing_information),
        "doubts": _doubts(results),
        "heterogeneity": None,
        "_covariances": None,
        "_fitted_rows": None,
        "_influences": tuple(influence for result in results for influence in result._influences),
    }
    if isinstance(first, Effect):
        fields |= _effect_fields(results, fields["estimate"], complete)
    if first.overall is not None:
        fields["overall"] = pool([result.overall for result in results])
        fields["heterogeneity"] = _heterogeneity(results, pooled)
    return replace(first._for_pooling(), **fields, **first._pooled_parts(results, pool))
