"""A study as it was read from the user's table: rows, groups, covariates and target."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.checks.arguments import check_target
from torchcfd.checks.arrays import is_pandas, paired
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.support.records import storable
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose, listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import TableRows, covariate_columns, encode
from torchcfd.tables.features import DenseFeature, Feature
from torchcfd.tables.groups import Groups, Roles
from torchcfd.tables.structure import Strata, check_cells, read_amount, read_dose, read_observed
from torchcfd.tables.table import Table, is_name, name_list

_WEIGHT_INSTEAD = (
    " Or weight the others to stand for them: missing_outcome='weight' in estimate, observed= in balance."
)


@storable("study")
@dataclass(frozen=True)
class Study:
    """`groups` are balanced. With an instrument they are its levels, and `uptake` holds the treatment.

    If that has many values, `amount` holds it instead.

    With a `dose` there is a single group. If outcomes are missing, the `observed` rows are weighted toward
    all rows.
    """

    sample: TableRows
    target: TableRows | None
    estimand: str
    groups: Groups
    roles: Roles
    uptake: tuple[Groups, Roles] | None
    covariates: list[Hashable]
    categorical: list[Hashable]
    features: list[Feature]
    dose: Column | None = None
    strata: Strata | None = None
    observed: np.ndarray | None = None
    option: str | None = None  # the value of `estimand=`, which a fit from an earlier release lacks
    tilt: np.ndarray | None = None  # a factor on each target row's mass, if the estimand has one
    amount: Column | None = None

    @property
    def received(self) -> Column | None:
        """The treatment, if the groups are those of an instrument."""
        return self.amount if self.uptake is None else self.uptake[0].column

    @property
    def target_group(self) -> int | None:
        """The group whose distribution the others are weighted toward, if there is one."""
        return None if self.estimand == "ate" else self.roles.focal

    @property
    def assignments(self) -> list[Column]:
        """The columns of the groups and, with an instrument, of the treatment."""
        if self.dose is not None:
            return [self.dose]
        return [self.groups.column] if self.received is None else [self.groups.column, self.received]

    @property
    def sizes(self) -> np.ndarray:
        """How many rows of each group are weighted."""
        return np.bincount(self.groups.codes[slice(None) if self.observed is None else self.observed])

    @property
    def varying(self) -> list[Feature]:
        """The features that are not constant. If there is none, a constant stands in, for kernels to use."""
        varying = [feature for feature in self.features if not feature.constant] or self.features[:1]
        points = len(self.sample) + len(self.target or ())
        return varying or [DenseFeature("a constant", None, np.zeros(points), constant=True)]

    def masses(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Return each group's distribution and then the target's, (groups + 1, rows + target rows).

        Without `weights` the groups are as they were sampled.
        """
        rows = len(self.sample)
        sampling = np.ones(rows) if self.sample.weights is None else self.sample.weights
        masses = np.zeros((len(self.groups) + 1, rows + len(self.target or ())))
        before = sampling if self.observed is None else sampling * self.observed
        masses[self.groups.codes, np.arange(rows)] = before if weights is None else weights
        if self.target is not None:
            masses[-1, rows:] = 1.0 if self.target.weights is None else self.target.weights
        elif self.target_group is None:
            masses[-1] = sampling
        else:
            masses[-1] = sampling * (self.groups.codes == self.target_group)
        if self.tilt is not None:
            masses[-1, -len(self.tilt) :] *= self.tilt
        return masses / masses.sum(1, keepdims=True)

    def named_covariates(self) -> dict[Hashable, np.ndarray]:
        """The covariates before they are encoded, over the rows and then the target's. Times are in days."""
        columns = covariate_columns(self.sample, self.target, self.covariates, self.categorical)
        return {column.name: column.decoded() for column in columns}

    def took_treatment(self) -> np.ndarray:
        """With an instrument: one for the rows that were treated, or how much of the treatment each had."""
        if self.amount is not None:
            return self.amount.values
        assert self.uptake is not None
        groups, roles = self.uptake
        if roles.treated is None:
            raise groups.needs_focal("The sign of the effect", "the treated level")
        return (groups.codes == roles.treated).astype(float)

    def reference(self, label: Any) -> int | None:
        """The code of the group that the others are compared with."""
        groups = self.groups
        roles = self.roles
        if label is not None:
            code = groups.code(label, "reference")
            if self.uptake is not None and len(groups) == 2:
                treatment, treatment_roles = self.uptake
                treated = treatment_roles.treated
                if treated is not None and treatment.find(label) == treated:
                    warn(
                        f"reference={label!r} is taken as a level of the instrument, so it does not change "
                        f"the LATE's sign, and {treatment.describe(treated)} still counts as treated. Name "
                        "the treated level with focal=."
                    )
            return code
        if len(groups) != 2:
            return roles.focal if len(groups) > 2 else None
        if roles.treated is not None:
            return 1 - roles.treated
        if self.received is None:
            raise groups.needs_focal("The sign of the effect", "the treated group")
        return 0  # the LATE is the same whichever way round the instrument is

    def with_structure(self, strata: Strata | None, observed: np.ndarray | None) -> "Study":
        observed = None if observed is None or observed.all() else observed
        if strata is not None or observed is not None:
            check_cells(self.groups, strata, observed, self.target is not None)
        return replace(self, strata=strata, observed=observed)

    def knowing_strata(self) -> "Study":
        """The study with its strata among the covariates, as a model of the outcome needs them."""
        if self.strata is None:
            return self
        known = set(map(str, self.covariates))
        features = list(self.features)
        for j, name in enumerate(self.strata.columns):
            labels = [label[j] for label in self.strata.labels]
            for level in dict.fromkeys(labels if name not in known else ()):
                values = np.array([each == level for each in labels], float)[self.strata.codes]
                features.append(
                    DenseFeature(f"{name}={level}", name, values, str(level), len(set(labels)) == 1)
                )
        return replace(self, features=features)

    def outcome_columns(self, outcome: Any, role: str) -> list[Column]:
        table = self.sample.table
        if is_pandas(outcome, "DataFrame"):
            given = [values for _, values in outcome.items()]
        elif hasattr(outcome, "get_columns"):
            given = outcome.get_columns()
        elif is_pandas(outcome, "Index") or isinstance(outcome, list | tuple) and self._are_several(outcome):
            given = list(outcome)
        elif len(getattr(outcome, "shape", ())) == 2:
            given = list(outcome.T)
        else:
            given = [outcome]
        if outcome is None or not given:
            raise ValueError(f"Name the {role}: a column or a list of columns. Got {outcome!r}.")
        given = paired(**{f"{role} {j}": one for j, one in enumerate(given)})
        return [table.named_or_given(one, role).take(self.sample.kept) for one in given]

    def outcomes(self, outcome: Any, role: str) -> tuple[list[str], np.ndarray]:
        """Read one outcome or several, by name or by value, as their names and (rows, outcomes) values.

        The rows whose outcome is missing get zeros.
        """
        columns = self.outcome_columns(outcome, role)
        with_outcome = slice(None) if self.observed is None else self.observed
        values = np.zeros((len(self.sample), len(columns)))
        remedy = _WEIGHT_INSTEAD if role == "outcome" else ""
        values[with_outcome] = np.stack(
            [column.take(with_outcome).complete_numbers(remedy) for column in columns], 1
        )
        for column, numbers in zip(columns, values[with_outcome].T, strict=True):
            inspect_numbers(str(column), numbers, scaled=False)
        names = [str(column.name) for column in columns]
        if len(set(names)) < len(names):
            names = [f"{name} {j}" for j, name in enumerate(names)]
        return names, values

    def _are_several(self, items: Any) -> bool:
        """Tell a list of outcomes, by name or by value, from the values of one."""
        table = self.sample.table
        if isinstance(items, tuple) and all(map(is_name, items)) and items in table.names:
            return False  # one name with several levels
        if len(items) == table.rows:
            return all(isinstance(item, str) for item in items)
        return all(is_name(item) or np.shape(item) == (table.rows,) for item in items)


def read_study(
    data: Any,
    treatment: Any,
    covariates: Any,
    instrument: Any,
    *,
    estimand: str,
    option: str,
    focal: Any,
    missing: str,
    categorical: Any,
    sample_weight: Any,
    target: Any,
    target_weight: Any,
    continuous: bool = False,
    by: Any = None,
    observed: Any = None,
    is_survey: bool = False,
    may_be_trial: bool = False,
    condenses: bool = False,
) -> Study:
    """`option` is the user's word for the estimand, and `estimand` says whose rows are its target.

    A survey needs no treatment and no target, since its respondents are weighted toward all its rows. A
    randomised trial needs no covariates. A caller that `condenses` wide columns can take larger factors.
    """
    choose("missing", missing, ("raise", "indicator"))
    choose("continuous", continuous, (True, False))
    if continuous:
        _refuse_for_dose(instrument, focal, estimand)
    table = Table(data)
    roles_by_name = {"treatment": treatment, "instrument": instrument}
    named = {role: name for role, name in roles_by_name.items() if name is not None}
    for role, name in named.items():
        table.check_name(name, role)
    if treatment is None and (target is None and not is_survey or instrument is not None or continuous):
        raise ValueError("Name the treatment column with treatment=, or weight all rows toward a target=.")
    if instrument is not None and instrument == treatment:
        raise ValueError(f"{treatment!r} is both the treatment and the instrument. Leave instrument= out.")
    names = _covariate_names(table, covariates, named, may_be_trial)
    declared = name_list(categorical, "categorical")
    for name in declared:
        table.check_name(name, "categorical column")

    for role, name in named.items():
        if is_name(sample_weight) and sample_weight == name:
            raise ValueError(f"{name!r} is both the {role} and sample_weight. Name the column of weights.")
    sample = TableRows.read(table, sample_weight, "sample_weight")
    check_target(estimand, target, target_weight)
    toward = (
        None if target is None else TableRows.read(Table(target, "target"), target_weight, "target_weight")
    )
    uptake = None
    amount = None if instrument is None or treatment in declared else read_amount(sample, treatment)
    if treatment is None or continuous or amount is not None:
        groups = Groups.single(sample)
    else:
        least = 2 if toward is None or instrument is not None else 1
        groups = Groups.read(sample, treatment, "treatment", treatment in declared, least)
    if instrument is not None:
        taken = groups
        groups = Groups.read(sample, instrument, "instrument", instrument in declared)
        if amount is None:
            uptake, focal = _read_uptake(taken, groups, estimand, focal)
    roles = groups.roles(estimand, focal)
    features = encode(sample, toward, names, declared, missing, condenses)
    dose = read_dose(sample, treatment) if continuous else None
    study = Study(sample, toward, estimand, groups, roles, uptake, names, declared, features, dose)
    study = replace(study, option=option, amount=amount)
    strata = None if by is None else Strata.read(sample, toward, by)
    return study.with_structure(strata, None if observed is None else read_observed(sample, observed))


def _refuse_for_dose(instrument: Any, focal: Any, estimand: str) -> None:
    if instrument is not None:
        raise ValueError(
            "instrument= is not available with continuous=True. An instrument's groups identify one average "
            "response for each pair of them, and not the mean outcome at every dose. Leave continuous=True "
            "out, for the average response to one more unit."
        )
    if focal is not None or estimand != "ate":
        raise ValueError(
            f"{'focal' if estimand == 'ate' else 'estimand'}= is not available with continuous=True. A dose "
            "has no treated group and no controls whose rows could be the target. To get the curve among "
            "some of the rows, pass those as target=."
        )


def _covariate_names(
    table: Table, covariates: Any, named: dict[str, Hashable], may_be_trial: bool
) -> list[Hashable]:
    one_tuple = isinstance(covariates, tuple) and covariates in table.names
    names = [covariates] if one_tuple else name_list(covariates, "covariates")
    if not names and (covariates is None or not may_be_trial):
        raise ValueError(
            f"covariates must name at least one column, got {covariates!r}. List the columns to balance, "
            f"and no outcome, from {listing(table.names)}. A randomised trial needs no balancing: for its "
            "unadjusted effect, call estimate with covariates=[]."
        )
    for role, name in named.items():
        if name in names:
            raise ValueError(f"The {role} {name!r} is among the covariates. Remove it from covariates.")
    seen = set()
    for name in names:
        table.check_name(name, "covariate")
        if name in seen:
            raise ValueError(
                f"covariates lists {name!r} twice, which would double its influence. List it once."
            )
        seen.add(name)
    return names


def _read_uptake(
    taken: Groups, offered: Groups, estimand: str, focal: Any
) -> tuple[tuple[Groups, Roles], Any]:
    """Return the treatment with its roles, and the instrument's `focal`: None if it names no group of it."""
    if len(taken) != 2:
        raise ValueError(
            f"{taken.column} has {len(taken)} levels, {listing(taken.labels)}, and with an instrument "
            "it must have two, or be a number. Recode it as treated or not, or as an amount."
        )
    if focal is None or taken.find(focal) is None:
        return (taken, taken.roles("ate", None)), focal
    roles = taken.roles(estimand, focal)
    if offered.find(focal) is None:
        return (taken, roles), None
    # Between two groups of the instrument, the ATE has no use for a focal one.
    if taken.column.ordered and roles.treated != 1 and (estimand != "ate" or len(offered) > 2):
        raise ValueError(
            f"focal={focal!r} is a level of both the treatment {taken.column.name!r} and the instrument "
            f"{offered.column.name!r}, and the sign of the effect depends on which is meant. Recode the "
            "treatment so that the treated have the larger value, or so that the two share no label."
        )
    return (taken, roles), focal
