"""Which rows form which group, and which group is treated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.checks.suspects import Show, inspect_labels
from torchcfd.support.records import storable
from torchcfd.support.warnings import warn
from torchcfd.support.words import listing, nearest
from torchcfd.tables.columns import Column, in_days, truth_of
from torchcfd.tables.covariates import TableRows
from torchcfd.tables.disguises import check_categories

_MOST_NUMERIC_LEVELS = 10
_UNTREATED = ("no", "n", "false", "none", "never", "control", "placebo", "untreated", "unexposed")


@storable("groups")
@dataclass(frozen=True)
class Groups:
    """The levels of a treatment or an instrument. `codes` index `labels`, one for each kept row."""

    column: Column
    codes: np.ndarray

    @classmethod
    def read(
        cls, sample: TableRows, name: Any, role: str, declared: bool, least: int = 2, takes_dose: bool = True
    ) -> "Groups":
        column = sample.table.column(name, role)
        first = np.isfinite(column.values).argmin()
        column.require_complete(f"The first is at position {first:,}. Drop those rows before balancing.")
        if column.has_levels:
            column = column.take(slice(None))
            is_kept_apart = declared and len(column.levels) > 2
            column = column if is_kept_apart else column.as_yes_or_no()
            check_categories(column, declared)
        else:
            if not declared:
                _refuse_continuous(column.as_category(), column.show, takes_dose and role == "treatment")
            column = column.as_labels()
        if not declared and all(isinstance(level, int | float) for level in column.levels):
            inspect_labels(str(column), list(column.levels))
        if len(column.levels) < least:
            raise ValueError(
                f"{column} has only one level, {column.levels[0]!r}, so there are no groups to compare. "
                "It needs at least two. To weight a single group toward another sample, pass target=."
            )
        codes = column.values[sample.kept].astype(np.int64)
        empty = np.flatnonzero(np.bincount(codes, minlength=len(column.levels)) == 0)
        if len(empty):
            raise ValueError(
                f"sample_weight is zero in every row of the group {name} = {column.levels[empty[0]]!r}. "
                "Give some of its rows a positive weight, or drop the group."
            )
        return cls(column, codes)

    @classmethod
    def single(cls, sample: TableRows) -> "Groups":
        codes = np.zeros(len(sample), dtype=np.int64)
        return cls(Column(None, "sample", "category", codes, ("sample",)), codes)

    @property
    def labels(self) -> tuple[Any, ...]:
        return self.column.levels

    def __len__(self) -> int:
        return len(self.labels)

    def describe(self, code: int) -> str:
        return "the sample" if self.column.name is None else f"{self.column.name} = {self.names[code]}"

    @property
    def names(self) -> list[str]:
        return [str(label).removesuffix(" 00:00:00") for label in self.labels]

    @property
    def listed(self) -> str:
        return listing(self.labels if isinstance(self.labels[0], str | int | float) else self.names)

    def find(self, label: Any) -> int | None:
        days = [None if isinstance(each, str) else in_days(each) for each in self.labels]
        if None not in days and not np.ndim(label):  # a time in any form, or its number of days
            wanted = label if isinstance(label, int | float) else in_days(label)
            return days.index(wanted) if wanted in days else None
        if hasattr(label, "item") and not np.ndim(label):
            label = label.item()
        if np.ndim(label):
            return None
        if label in self.labels:
            return self.labels.index(label)
        truth = label if isinstance(label, bool) else truth_of(label)
        if (
            (truths := self.column.truths) is not None
            and truths.count(bool(truth)) == 1
            and truth is not None
        ):
            return truths.index(truth)
        if isinstance(label, float):  # a float32 column holds 0.1 only to seven digits
            near = [
                isinstance(each, float) and math.isclose(each, label, rel_tol=1e-7) for each in self.labels
            ]
            if sum(near) == 1:
                return near.index(True)
        return self.labels.index(str(label).strip()) if str(label).strip() in self.labels else None

    def code(self, label: Any, argument: str) -> int:
        code = self.find(label)
        if code is None:
            raise ValueError(
                f"{argument}={label!r} is not a level of the {self.column.role} {self.column.name!r}. "
                f"{nearest(label, self.labels)}Its levels are {self.listed}."
            )
        return code

    def needs_focal(self, purpose: str, meaning: str) -> ValueError:
        return ValueError(
            f"{purpose} needs focal=, to name {meaning}: the {self.column.role} {self.column.name!r} has the "
            f"labels {self.listed}. A fit takes it in balance()."
        )

    def roles(self, estimand: str, focal: Any) -> "Roles":
        """Decide which group is the target and which is treated."""
        if focal is not None:
            code = self.code(focal, "focal")
            if estimand != "atc":
                return Roles(code, code, "named by focal=")
            return Roles(code, 1 - code if len(self) == 2 else None, "focal= names the controls")
        if len(self) == 2 and self.column.ordered:
            labels = self.labels
            by_size = not isinstance(labels[0], str) and labels[0] < labels[1]
            reason = "the larger value" if by_size else "the later category"
            reason = "it means yes" if self.column.truths == [False, True] else reason
            if self.column.role == "treatment" and str(labels[1]).casefold() in _UNTREATED:
                warn(
                    f"{self.column} has {labels[1]!r} as its later category, so that counts as treated, "
                    "which may flip the effect's sign. Name the treated group with focal=."
                )
            return Roles({"ate": None, "att": 1, "atc": 0}[estimand], 1, reason)
        if estimand != "ate":
            meaning = "the treated group" if estimand == "att" else "the control group"
            raise self.needs_focal(f"estimand={estimand!r}", meaning)
        return Roles(None, None, "")


@storable("roles")
@dataclass(frozen=True)
class Roles:
    """Codes of the focal group and of the treated one, and why that one is treated."""

    focal: int | None
    treated: int | None
    reason: str


def _refuse_continuous(column: Column, show: Show, takes_dose: bool) -> None:
    levels = column.levels
    rows = len(column.values)
    fractional = any(isinstance(level, float) for level in levels)
    if len(levels) > _MOST_NUMERIC_LEVELS or len(levels) > max(2 if fractional else 3, rows / 2):
        remedy = "For a dose, pass continuous=True." if takes_dose else "Cut it into a few groups."
        raise ValueError(
            f"{column} looks continuous: it has {len(levels):,} distinct values from {show(levels[0])} to "
            f"{show(levels[-1])}. {remedy} "
            "If each value is a group, name it in categorical=."
        )
