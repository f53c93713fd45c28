"""Rows that were not in a study, encoded and scaled as its own were."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.support.warnings import warn
from torchcfd.support.words import listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import Feature, Sample, checked, features_of, scaled_points, stack
from torchcfd.tables.study import Study
from torchcfd.tables.table import Table


def encode_like(study: Study, table: Any, scale: str | None) -> Tensor:
    """Return the table's rows as (m, d) points. What the study never saw, it cannot speak of."""
    new, rows = Sample.read(Table(table, "rows"), None, ""), len(study.sample)
    found: dict[tuple[Hashable, str], Feature] = {}
    for name in study.covariates:
        declared = name in study.categorical
        for old, column in study.sample.paired_columns(new, name):
            old, column = (checked(each, declared, "indicator", inspect=False) for each in (old, column))
            if not np.isnan(old.values).any():
                column.require_complete("The fitted rows had none, so fill them in or drop those rows.")
            both = stack(old, column, "rows")
            _check_reach(old, column, both)
            found |= {(name, feature.name): feature for feature in features_of(both, rows)}
    features = [replace(found[each.source, each.name], constant=each.constant) for each in study.varying]
    return scaled_points(features, rows, scale)[rows:]


def _check_reach(old: Column, new: Column, both: Column) -> None:
    seen, values = both.values[: len(old.values)], both.values[len(old.values) :]
    if both.has_levels:
        if both.others:
            raise ValueError(
                f"{new} has levels that the fitted rows lack: {listing(both.others)}. Its levels were "
                f"{listing(old.levels)}. Recode those rows, or drop them."
            )
    elif not np.isnan(seen).all():
        low, high = np.nanmin(seen), np.nanmax(seen)
        if far := int(((values < low - (high - low) / 2) | (values > high + (high - low) / 2)).sum()):
            warn(
                f"{new} lies far outside the fitted rows' range, {low:g} to {high:g}, in {far:,} of "
                f"{len(values):,} rows. The effects there are extrapolations."
            )
