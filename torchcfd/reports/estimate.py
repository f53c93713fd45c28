"""What printing the result of `estimate` says."""

from typing import Any

import numpy as np

from torchcfd.inference import Effect
from torchcfd.reports.balance_table import BalanceTable
from torchcfd.reports.diagnostics import effective_size
from torchcfd.reports.overlap import overlap_lines
from torchcfd.reports.summary import Weighted, bound_note
from torchcfd.support.display import Grid
from torchcfd.support.words import count, figure_format
from torchcfd.tables.study import Study

_NAMED = 6
_LITTLE = 0.02  # of the variance explained, or of a covariate's share in it


def report(
    effect: Any, fit: Weighted, table: BalanceTable, raw_means: np.ndarray, allowance: np.ndarray
) -> list[str | Grid]:
    """Of an `Estimate`. `table` is its fit's, standardised, and `raw_means` are (groups, outcomes)."""
    doubts = effect.doubts
    whole = effect.overall or effect
    mattered = _covariates(effect.importance, effect.outcomes, np.ravel(effect.explained))
    findings = [*effect._remarks(), _imbalance(table, allowance), mattered, *bound_note(fit)]
    if not any(gap.serious for gap in fit.gaps):  # otherwise it is among the doubts
        findings += overlap_lines(fit.study, fit.gaps)
    ending = ["Doubts:" if doubts else "Doubts: none found in the data.", *(f"- {each}" for each in doubts)]
    return [
        _title(fit.study, effect),
        effect._grid(f"{100 * effect.level:g}% "),
        _groups(fit, whole, raw_means),
        "\n".join(findings),
        "\n".join([*ending, _assumption(fit.study)]),
    ]


def _title(study: Study, effect: Effect) -> str:
    outcomes = ", ".join(effect.outcomes)
    rows = count(study.sample.table.rows, "row")
    rows += "" if study.sample.weights is None else " with sampling weights"
    if len(study.groups) == 1:
        where = "over all rows" if study.target is None else "in the target"
        return f"The mean of {outcomes} {where}, from {rows}"
    among = "everyone" if study.target is None else "the target"
    if study.target_group is not None:
        among = f"the rows with {study.groups.describe(study.target_group)}"
    cause = study.groups.column.name
    if study.uptake is not None:
        taken, roles = study.uptake
        inside = "" if among == "everyone" else f" in {among}"
        among = f"those{inside} whose treatment {cause} changes"
        cause = taken.describe(roles.treated or 0)
    among += f", by {effect.by}" if effect.by else ""
    return f"{effect._subject}: the average effect of {cause} on {outcomes}, among {among}\nFrom {rows}."


def _groups(fit: Weighted, effect: Effect, raw_means: np.ndarray) -> Grid:
    groups = fit.study.groups
    means = (raw_means, np.reshape(list(effect.means.values()), raw_means.shape))
    sizes = fit.study.sizes
    effective = effective_size(fit.study.masses(fit.weights)[:-1])
    rows = [["group", "rows", "effective rows"]]
    rows += [[groups.describe(g), f"{sizes[g]:,}", f"{effective[g]:,.0f}"] for g in range(len(groups))]
    logged = effect.measure != "difference"
    errors = np.reshape(effect._mean_errors if logged else effect.std_error, (-1, len(effect.outcomes))).min(
        0
    )
    for k, (name, error) in enumerate(zip(effect.outcomes, errors, strict=True)):
        rows[0] += [f"mean {name}", "adjusted", *("lower", "upper") * logged]
        for g, (row, label) in enumerate(zip(rows[1:], groups.labels, strict=True)):
            ends = [np.ravel(end)[k] for end in effect.mean_intervals[label]] if logged else []
            row += [
                format(each, figure_format(error, 3)) for each in (*(stage[g, k] for stage in means), *ends)
            ]
    return Grid(rows)


def _imbalance(table: BalanceTable, allowance: np.ndarray) -> str:
    before, after = (np.nan_to_num(np.abs(table[f"difference_{stage}"])) for stage in ("before", "after"))
    worst = after.argmax()
    return (
        f"Worst imbalance after weighting: {table['covariate'][worst]}, {after[worst]:.3f} standard "
        f"deviations ({before[worst]:.3f} before). The estimate is corrected for imbalance, and doubt about "
        f"that correction makes up {'up to ' * (allowance.size > 1)}{allowance.max():.0%} of its variance."
    )


def _covariates(importance: dict[str, float], outcomes: tuple[str, ...], explained: np.ndarray) -> str:
    if explained.max() < _LITTLE:
        return f"Covariates that mattered: none. They barely predict {', '.join(outcomes)}."
    ranked = list(importance.items())
    named = [(name, share) for name, share in ranked[:_NAMED] if share >= _LITTLE] or ranked[:1]
    shares = ", ".join(f"{name} {share:.0%}" for name, share in named)
    predicted = " and ".join(f"{part:.0%} of {name}" for name, part in zip(outcomes, explained, strict=True))
    return f"Covariates that mattered: {shares}. Of the variance inside the groups, they predict {predicted}."


def _assumption(study: Study) -> str:
    if len(study.groups) == 1:
        both = "the rows with and without an outcome" if study.target is None else "the sample and the target"
        return f"Assumed: {both} differ only through these covariates."
    name = study.groups.column.name
    text = f"Assumed: nothing but these covariates influences both {name} and the outcome"
    if study.uptake is None:
        return text + "."
    return f"{text}, and {name} acts only through {study.uptake[0].column.name}, in one direction."
