"""An outcome that also has another role in the call."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from torchcfd.support.warnings import warn


def _is_copy(column: np.ndarray, outcome: np.ndarray) -> bool:
    return np.array_equal(column[: len(outcome)], outcome) and bool(np.ptp(outcome) > 0)


def warn_of_second_roles(
    outcomes: Mapping[str, np.ndarray],
    covariates: Iterable[tuple[Hashable, np.ndarray]],
    roles: Mapping[str, np.ndarray],
    named_roles: Mapping[str, str] | None = None,
    named_covariates: Sequence[Hashable] = (),
) -> None:
    """Look for copies of each outcome's values among the `covariates` and the columns with other `roles`.

    A table's columns are also known by name: `named_roles` gives the role of each that has one.
    """
    pairs = [  # the covariates are read once, since together they may be too large to hold
        (name, source)
        for source, column in covariates
        for name, values in outcomes.items()
        if _is_copy(column, values)
    ]
    for name, values in outcomes.items():
        copies = [covariate for covariate in named_covariates if str(covariate) == name]
        copies = copies or [source for outcome, source in pairs if outcome == name]
        if copies:
            also = "" if str(copies[0]) == name else f", as {copies[0]!r}"
            warn(
                f"The outcome {name!r} is among the covariates{also}, so the weights balance its effect "
                "away. Remove it from covariates, unless this is a check of balance."
            )
        # Sampling weights may have been divided by the largest.
        scaled = values / values.max() if values.min() > 0 else values
        same = (
            role for role, column in roles.items() if _is_copy(column, values) or _is_copy(column, scaled)
        )
        if role := (named_roles or {}).get(name) or next(same, None):
            warn(f"The outcome {name!r} is also the {role}. Check that the right column is named.")
