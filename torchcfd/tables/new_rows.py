"""Rows that were not in a study, encoded and scaled as the study's rows were."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.samples.wide import WideColumns
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose, listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import (
    TableRows,
    checked,
    covariate_columns,
    scaled_points,
    stack,
)
from torchcfd.tables.features import Feature, features_of
from torchcfd.tables.study import Study
from torchcfd.tables.table import Table
from torchcfd.tables.wide import split, wide_columns


def encode_like(
    study: Study, table: Any, scale: str | None, wide_places: tuple[int, ...]
) -> tuple[Tensor, WideColumns | None]:
    """Return the table's rows as (m, d) points and any wide columns. A level that is new is an error."""
    new = TableRows.read(Table(table, "rows"), None, "")
    rows = len(study.sample)
    if not study.features:
        return torch.zeros(len(new), 1, dtype=torch.float64, device="cpu"), None
    stacked: dict[tuple[Hashable, str], Feature] = {}
    strata = [
        name
        for name in (study.strata.columns if study.strata else ())
        if name not in map(str, study.covariates)
    ]
    for name in [*study.covariates, *strata]:
        declared = name in study.categorical or name not in study.covariates  # the others are strata
        for old, column in study.sample.paired_columns(new, name):
            stacked |= {(each.source, each.name): each for each in _stacked(old, column, declared)}
    features = [replace(stacked[each.source, each.name], constant=each.constant) for each in study.varying]
    dense, others = split(features, wide_places)
    wide = wide_columns(others, rows, rows + len(new))
    return scaled_points(dense, rows, scale)[rows:], None if wide is None else wide.take(slice(rows, None))


def named_like(study: Study, table: Any) -> dict[Hashable, np.ndarray]:
    """The table's covariates before they are encoded, as `Study.named_covariates` gives the study's."""
    both = replace(study, target=TableRows.read(Table(table, "rows"), None, "")).named_covariates()
    return {name: values[len(study.sample) :] for name, values in both.items()}


def _stacked(old: Column, new: Column, declared: bool) -> list[Feature]:
    return features_of(below_fitted(old, new, declared), len(old.values))


def below_fitted(old: Column, new: Column, declared: bool) -> Column:
    """The new rows' values below the fitted rows', with their levels. A level that is new is an error."""
    old, new = (checked(each, declared, "indicator", inspect=False) for each in (old, new))
    if not np.isnan(old.values).any():
        new.require_complete("The fitted rows had none, so fill them in or drop those rows.")
    both = stack(old, new, "rows")
    _check_reach(old, new, both)
    return both


def learn_coding(
    sample: TableRows, categorical: list[Hashable], missing: str
) -> tuple[dict[str, Any], Tensor]:
    """Encode and standardise a table, and return a record of plain values for `apply_coding`."""
    choose("missing", missing, ("raise", "indicator"))
    table = sample.table
    for name in categorical:
        table.check_name(name, "categorical column")
    columns = {
        name: covariate_columns(sample, None, [name], categorical, missing, inspect=True)
        for name in table.names
    }
    coding, features = coding_of(columns, categorical)
    if not features:
        raise ValueError("No column of x varies, so there is nothing to predict from.")
    return coding, _coded(coding, sample)


def coding_of(
    columns: Mapping[Hashable, Iterable[Column]], categorical: list[Hashable]
) -> tuple[dict[str, Any], list[Feature]]:
    """Return the record for `apply_coding`, and the features that vary, in the order of its "scales".

    In the record, a column's minimum, median and maximum stand for all its rows.
    """
    scales = {}
    varying = []
    records: dict[Hashable, list[tuple[Any, ...]]] = {name: [] for name in columns}
    for name, parts in columns.items():
        for column in parts:
            rows = len(column.values)
            present = column.values[~np.isnan(column.values)]
            summary = [present.min(), np.median(present), present.max()] if len(present) else []
            summary = [float(value) for value in summary]
            if len(present) < rows:
                summary.append(math.nan)
            records[name].append((column.name, column.role, column.kind, summary, column.levels))
            for feature in (each for each in features_of(column, rows) if not each.constant):
                values = feature.filled(rows)
                spread = values.std() if feature.level is None else 1
                scales[name, feature.name] = float(values.mean()), float(spread)
                varying.append(feature)
    return {"columns": records, "categorical": categorical, "scales": scales}, varying


def apply_coding(coding: dict[str, Any], table: Any) -> Tensor:
    return _coded(coding, TableRows.read(Table(table, "rows"), None, ""))


def _coded(coding: dict[str, Any], sample: TableRows) -> Tensor:
    values = {}
    scales = coding["scales"]
    for name, records in coding["columns"].items():
        if len(columns := sample.columns(name)) != len(records):
            raise ValueError(f"{name!r} had {len(records)} columns in the fit, but now has {len(columns)}.")
        for (column_name, role, kind, summary, levels), column in zip(records, columns, strict=True):
            old = Column(column_name, role, kind, np.array(summary), levels)
            rows = len(summary)
            for feature in _stacked(old, column, name in coding["categorical"]):
                if (name, feature.name) in scales:
                    values[name, feature.name] = feature.filled(rows)[rows:]
    return torch.from_numpy(
        np.stack([(values[key] - mean) / unit for key, (mean, unit) in scales.items()], 1)
    )


def _check_reach(old: Column, new: Column, both: Column) -> None:
    fitted = both.values[: len(old.values)]
    values = both.values[len(old.values) :]
    if both.has_levels:
        if both.others:
            raise ValueError(
                f"{new} has levels that the fitted rows lack: {listing(both.others)}. Its levels were "
                f"{listing(old.levels)}. Recode those rows, or drop them."
            )
    elif not np.isnan(fitted).all():
        low = np.nanmin(fitted)
        high = np.nanmax(fitted)
        if far := int(((values < low - (high - low) / 2) | (values > high + (high - low) / 2)).sum()):
            warn(
                f"{new} lies far outside the fitted rows' range, {low:g} to {high:g}, in {far:,} of "
                f"{len(values):,} rows. The results there are extrapolations."
            )
