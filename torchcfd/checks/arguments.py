"""Options that are not data: numbers, names, and which group is meant."""

import math
import secrets
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

ESTIMANDS: tuple[str, ...] = ("ate", "att", "atc")


def check_level(level: Any) -> None:
    if not (is_number(level) and 0 < level < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, (int, float, Real)) and not isinstance(value, bool)


def as_count(name: str, value: Any, least: int) -> int:
    if not (is_number(value) and isinstance(value, (int, Integral)) and int(value) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def as_positive(name: str, value: Any) -> float:
    if not (is_number(value) and 0 < value < math.inf):
        raise ValueError(f"{name} must be a finite positive number; got {value!r}.")
    return float(value)


def check_range(name: str, value: Any, limit: float) -> None:
    if not (is_number(value) and 0 <= value < limit):
        raise ValueError(f"{name} must be a number of at least 0 and below {limit}; got {value!r}.")


def as_seed(seed: Any) -> int:
    """Return the seed, or a fresh one that does not come from any global random stream."""
    return secrets.randbits(32) if seed is None else as_count("seed", seed, 0)


def as_names(argument: str, names: Sequence[str] | None, stem: str, count: int) -> tuple[str, ...]:
    """Return a name for each column of the tensor called `stem`."""
    if names is None:
        return (stem,) if count == 1 else tuple(f"{stem}{place}" for place in range(count))
    listed = (names,) if isinstance(names, str) else tuple(map(str, names))
    if len(listed) != count:
        raise ValueError(
            f"{argument} needs one name for each of {stem}'s {count} column(s); got {len(listed)}."
        )
    return listed


def find_label(name: str, label: Any, labels: list[Any], shown: object = None) -> int:
    if label not in labels:
        raise ValueError(f"{name} must be one of the groups' labels, {shown or labels}; got {label!r}.")
    return labels.index(label)


def find_focal(method: Any, labels: list[Any], shown: object = None) -> int:
    """The index in `labels` of the target group of an ATT or an ATC. For an ATE, that of the treated."""
    if method.focal is not None:
        return find_label("focal", method.focal, labels, shown)
    if method.estimand != "ate" and len(labels) > 2:
        raise ValueError(
            f"estimand={method.estimand!r} with {len(labels)} groups needs focal=, one of {shown or labels}."
        )
    return 0 if method.estimand == "atc" else len(labels) - 1


def check_target(estimand: str, target: object, target_weight: object) -> None:
    if target is None and target_weight is not None:
        raise ValueError("target_weight was given without target, whose rows it weights. Pass target= too.")
    if target is not None and estimand != "ate":
        raise ValueError(f"target= and estimand={estimand!r} both name a target. Give only one.")


def check_whole_sample(method: Any) -> None:
    if getattr(method, "continuous", False):
        raise ValueError(
            "method has continuous=True, but this compares groups. For a dose, use "
            "torchcfd.estimate(..., continuous=True), which also takes a dict of tensors."
        )
    if getattr(method, "distributed", False):
        raise ValueError(
            "method shards its rows over the ranks, but effects and tuning need the whole sample on each. "
            "Give method distributed=False; an effect's own distributed=True shares out its draws."
        )
