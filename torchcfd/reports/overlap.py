"""A study's overlap (positivity): the parts of the target that no weights can reach, and the remedies."""

from collections.abc import Sequence

import numpy as np

from torchcfd.checks.overlap import Gap, describe, find_gaps, warn_of_gaps
from torchcfd.checks.variables import Variable
from torchcfd.support.warnings import warn
from torchcfd.tables.covariates import as_variables, covariate_columns
from torchcfd.tables.study import Study

_MISSING_ROWS = 5


def has_no_gaps_to_find(study: Study) -> bool:
    """A dose's rows form one group, which cannot lack any part of the target if it is the target."""
    is_the_target = study.dose is not None and study.target is None and study.observed is None
    return is_the_target or not study.covariates


def variables_of(study: Study) -> list[Variable]:
    return as_variables(covariate_columns(study.sample, study.target, study.covariates, study.categorical))


def gaps_of(study: Study, clusters: Sequence[np.ndarray] = ()) -> list[Gap]:
    if has_no_gaps_to_find(study):
        return []
    columns = variables_of(study)
    codes = study.groups.codes
    target = study.masses()[-1]
    if study.observed is None:
        return find_gaps(columns, codes, target, study.target_group, clusters)
    order = np.argsort(~np.pad(study.observed, (0, len(target) - len(codes))), kind="stable")
    columns = [each._replace(values=each.values[order]) for each in columns]
    clusters = [cluster[study.observed] for cluster in clusters]
    return find_gaps(columns, codes[study.observed], target[order], None, clusters)


def _names(study: Study) -> list[str]:
    groups = study.groups
    names = [f"The group {groups.describe(code)}" for code in range(len(groups))]
    return names if len(groups) > 1 else ["The sample"]


def could_take_overlap(study: Study) -> bool:
    """Whether estimand="ato" is a remedy that the call can take."""
    is_for_everyone = (study.option or study.estimand) == "ate" and study.target is None
    return is_for_everyone and len(study.groups) > 1 and bool(study.covariates)


def _remedy(study: Study, gaps: list[Gap]) -> str:
    overlap = " For the effect where the groups overlap, pass estimand='ato'." * could_take_overlap(study)
    return _narrower_population(study, gaps) + overlap


def _narrower_population(study: Study, gaps: list[Gap]) -> str:
    text = "The estimate there is an extrapolation. Drop those rows"
    if study.target is not None:
        return f"{text} from target=, or merge the level with another."
    lacking = {gap.group for gap in gaps}
    if study.estimand != "ate" or len(lacking) > 1 or len(study.groups) == 1:
        return f"{text}, and report the effect on the others."
    code = lacking.pop()
    change = f"estimand='att', focal={study.groups.labels[code]!r}"
    if len(study.groups) == 2 and study.roles.treated is not None and study.groups.column.ordered:
        change = f"estimand={'att' if code == study.roles.treated else 'atc'!r}"
        change += f", focal={study.groups.labels[code]!r}" if "focal=" in study.roles.reason else ""
    return f"{text}, or estimate the effect on that group, with {change}."


def overlap_lines(study: Study, gaps: list[Gap]) -> list[str]:
    if not gaps:
        return ["Overlap: no large part of the target was found that a group lacks."]
    names = _names(study)
    lines = [f"- {describe(gap, names[gap.group])}" for gap in gaps]
    return ["Overlap: no weights can reach these parts of the target.", *lines, _remedy(study, gaps)]


def warn_of_overlap(study: Study, gaps: list[Gap]) -> None:
    if serious := [gap for gap in gaps if gap.serious]:
        warn_of_gaps(serious, _names(study), _remedy(study, serious))
    rows = len(study.sample)
    codes = study.groups.codes
    for flag in (feature for feature in study.features if feature.is_flag):
        counts = np.bincount(codes, flag.values[:rows])
        if any(gap.where == f"{flag.source} is missing" for gap in serious):
            continue
        if not counts.any():
            where = f"{flag.values[rows:].mean():.1%} of the target's rows, and in none of data"
        elif np.count_nonzero(counts) == 1 < len(counts):
            code = int(counts.argmax())
            share = counts[code] / (codes == code).sum()
            if share * (codes != code).sum() < _MISSING_ROWS or counts[code] < _MISSING_ROWS:
                continue
            where = f"{share:.1%} of {study.groups.describe(code)}, and in no other group"
        else:
            continue
        warn(
            f"The covariate {flag.source!r} is missing in {where}. Its flag cannot be balanced, and the "
            "median stands in for the values. Impute them, or drop those rows."
        )
