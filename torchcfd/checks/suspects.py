"""Suspicious numbers: codes for a missing value, such as −99, and outliers that set a column's scale."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from torchcfd.support.warnings import warn
from torchcfd.support.words import count

Show = Callable[[float], str]

_CODE = re.compile(r"-?(?:9+[5-9]|9{2,}0|6{2,}|7{2,}|8{2,}|9{2,}\.(?:9+|25)|9\.9{2,})|-[1-9]|[789]")
_LIMITS = {
    float(sign * 2**bits - less) for bits in (15, 16, 31, 32, 63) for sign in (1, -1) for less in (0, 1)
}
_MOST_CODES = 8  # at each end
_HEAP = 5
_WILD_SHARE = 0.02


def plain(value: float) -> str:
    return f"{value:.15g}" if value == round(value) else f"{value:.6g}"


def _is_code(value: float) -> bool:
    digits = f"{value:.7g}" if value % 1 else f"{value:.0f}"
    return abs(value) > 1e36 or value in _LIMITS or bool(_CODE.fullmatch(digits))


def _stand_apart(codes: np.ndarray, rows: int, rest: np.ndarray) -> bool:
    """Whether the `codes`, which so many `rows` hold, lie far enough beyond the `rest` to be suspicious."""
    gap = np.abs(codes[:, None] - rest[[0, -1]]).min()
    width = rest[-1] - rest[0]
    whole = bool((rest % 1 == 0).all())
    least = np.abs(codes).min()
    if least > 1e36:
        return bool(gap > 1e20 * width)
    if codes[0] < 0 <= rest[0] and len(rest) > 2 and (rows > 1 or least > 9):
        return bool(gap > 1 or not whole or width > 100)  # -1 may be the next step on a scale
    if least < 10:
        return whole and width < 6 and gap > 2 and (rows >= _HEAP or (width == 1 and gap > 4))
    is_heap = rows >= _HEAP and len(rest) > 10 and gap > width / 5 and gap > 3 * np.diff(rest[-10:]).max()
    return bool(gap > width or is_heap)


def _codes(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mark the distinct values, which are sorted, that look like codes."""
    size = len(distinct)
    is_code = np.zeros(len(distinct), bool)
    low, high = (
        next((k for k, value in enumerate(end[:_MOST_CODES]) if not _is_code(value)), min(size, _MOST_CODES))
        for end in (distinct, distinct[::-1])
    )
    ends = [[(slice(k), slice(k, size - high)) for k in range(low, 0, -1)]]
    ends.append([(slice(size - k, size), slice(low, size - k)) for k in range(high, 0, -1)])
    for splits in ends:
        for codes, rest in splits:
            if len(distinct[rest]) > 1 and _stand_apart(distinct[codes], counts[codes].sum(), distinct[rest]):
                is_code[codes] = True
                break
    # Inside the range, a row of nines shows as the only heap but zero.
    others = np.where(is_code | (distinct == 0), 0, counts)
    heap = others.argmax()
    if size > 20 and re.fullmatch(r"-?9{3,}[789]", plain(distinct[heap])):
        is_code[heap] |= others[heap] >= _HEAP * max(1, np.delete(others, heap).max())
    return is_code


def _wild(values: np.ndarray) -> np.ndarray:
    """Return the few outliers, if any, that inflate the standard deviation so that other rows look alike."""
    most = max(3, int(_WILD_SHARE * len(values)))
    offsets = values - np.median(values)
    if len(values) < 20:
        return values[:0]
    order = np.argsort(-np.abs(offsets))
    offsets = offsets[order] / abs(offsets[order[0]])
    # Entry k describes the values that are left without the k farthest.
    left = np.arange(len(values), len(values) - most - 1, -1)
    first, second = (np.cumsum(each[::-1])[::-1][: most + 1] / left for each in (offsets, offsets**2))
    variances = second - first**2
    reach = np.abs(offsets[: most + 1])
    varied = np.count_nonzero(offsets) > 3 * np.arange(1, most + 1) + 5  # a rare event is not wild
    wild = varied & (reach[:-1] > 3 * reach[1:]) & (variances[0] > 4**2 * variances[1:])
    if not wild.any():  # with no gap to set them apart, they must inflate the variance far more
        wild = varied & (variances[0] > 30**2 * variances[1:])
        return values[order[: wild.argmax() + 1 if wild.any() else 0]]
    return values[order[: np.flatnonzero(wild)[-1] + 1]]


def inspect_numbers(subject: str, values: np.ndarray, *, scaled: bool, show: Show = plain) -> None:
    """Warn of codes for a missing value. If the column will be `scaled`, warn of outliers too."""
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        return
    odd = distinct[_codes(distinct, counts)] if show is plain else distinct[:0]
    they = "that is a code" if len(odd) == 1 else "those are codes"
    advice = f"If {they} for no value, replace it with NaN."
    if not len(odd) and scaled:
        odd = np.unique(_wild(values))
        advice = (
            "Beside that the other rows look alike, so they are poorly balanced. Correct a mistake, replace "
            "a code for no value with NaN, or else cap the column or take its logarithm."
        )
    if len(odd):
        rest = values[~np.isin(values, odd)]
        shown = [show(value) for value in odd]
        listed = " or ".join(shown) if len(odd) < 5 else f"between {shown[0]} and {shown[-1]}"
        warn(
            f"{subject} is {listed} in {count(len(values) - len(rest), 'row')}, and otherwise from "
            f"{show(rest.min())} to {show(rest.max())}. {advice}"
        )


def inspect_labels(subject: str, labels: list[float]) -> None:
    """Warn of a group whose label looks like a code, beside at least two others."""
    odd = [label for label in labels if _is_code(label)]
    rest = sorted(set(labels) - set(odd))
    if odd and len(rest) > 1:
        step = np.diff(rest).max()
        if all(label < rest[0] - 3 * step or label > rest[-1] + 3 * step for label in odd):
            warn_of_code_group(subject, " or ".join(map(plain, map(float, odd))))


def warn_of_code_group(subject: str, label: str) -> None:
    warn(
        f"{subject} is {label} in some rows, which are taken as a group and count in the target. If that is "
        "a code for no value, drop those rows."
    )


def inspect_covariates(names: Iterable[str], points: np.ndarray) -> None:
    for name, column in zip(names, points.T, strict=True):
        inspect_numbers(f"The covariate {name}", column, scaled=True)
