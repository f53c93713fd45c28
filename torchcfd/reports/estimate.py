"""What printing the result of `estimate` says."""

from typing import Any

import numpy as np

from torchcfd.checks.weights import effective_size
from torchcfd.outcomes.gaussian_process import NAME as PROCESS
from torchcfd.reports.balance_table import BalanceTable
from torchcfd.reports.overlap import has_no_gaps_to_find, overlap_lines
from torchcfd.reports.population import describe_population, population_name
from torchcfd.reports.summary import Weighted, bound_note
from torchcfd.results.effect import Effect
from torchcfd.results.result import Result, doubt_lines
from torchcfd.support.display import Grid
from torchcfd.support.words import count, figure_format
from torchcfd.tables.study import Study

_NAMED = 6
_LITTLE = 0.02  # of the variance explained, or of a covariate's share in it


def report(
    effect: Any, fit: Weighted, table: BalanceTable | None, raw_means: np.ndarray, allowance: np.ndarray
) -> list[str | Grid]:
    """Of an `Estimate`. `table` is its fit's, standardised, and `raw_means` are (groups, outcomes)."""
    findings = [*effect._remarks(), *model_lines(effect, fit)]
    if table is not None:
        findings.append(_imbalance(table, allowance))
        findings.append(_covariates(effect.importance, effect.outcomes, np.ravel(effect.explained)))
    findings += bound_note(fit)
    # A serious gap in the overlap is among the doubts.
    if not has_no_gaps_to_find(fit.study) and not any(gap.serious for gap in fit.gaps):
        findings += overlap_lines(fit.study, fit.gaps)
    whole = effect.overall or effect
    shows_groups = tuple(whole.means) == fit.study.groups.labels and (
        effect.first_stage is None or effect.measure == "difference"
    )
    return [
        _title(fit.study, effect),
        effect._grid(f"{100 * effect.level:g}% "),
        _groups(fit, whole, raw_means, is_adjusted=shows_groups),
        *(() if shows_groups else effect._means_grid()),
        *describe_population(fit.study),
        *["\n".join(findings)] * bool(findings),
        "\n".join([*doubt_lines(effect.doubts), assumption(fit.study)]),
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
    if study.received is not None:
        inside = "" if among == "everyone" else f" in {among}"
        among = f"those{inside} whose treatment {cause} changes"
        cause = f"one more unit of {study.received.name}"
    if study.uptake is not None:
        taken, roles = study.uptake
        cause = taken.describe(roles.treated or 0)
    if study.tilt is not None:
        among = population_name(study)
    among += f", by {effect.by}" if effect.by else ""
    return f"{effect._subject}: the average effect of {cause} on {outcomes}, among {among}\nFrom {rows}."


def _groups(fit: Weighted, effect: Effect, raw_means: np.ndarray, is_adjusted: bool) -> Grid:
    """If `is_adjusted`, the effect's means are the groups', and stand beside their raw means."""
    groups = fit.study.groups
    sizes = fit.study.sizes
    effective = effective_size(fit.study.masses(fit.weights)[:-1])
    rows = [["group", "rows", "effective rows"]]
    rows += [[groups.describe(g), f"{sizes[g]:,}", f"{effective[g]:,.0f}"] for g in range(len(groups))]
    is_logged = effect.measure != "difference"
    errors = np.reshape(
        effect._mean_errors if is_logged else effect.std_error, (-1, len(effect.outcomes))
    ).min(0)
    for outcome, (name, error) in enumerate(zip(effect.outcomes, errors, strict=True)):
        rows[0] += [f"mean {name}", *["adjusted", *["lower", "upper"] * is_logged] * is_adjusted]
        for row, label, raw in zip(rows[1:], groups.labels, raw_means[:, outcome], strict=True):
            adjusted = [effect.means[label]] if is_adjusted else []
            adjusted += effect.mean_intervals[label] if is_adjusted and is_logged else ()
            figures = raw, *(np.ravel(values)[outcome] for values in adjusted)
            row += [format(figure, figure_format(error, 3)) for figure in figures]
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


def model_lines(result: Result, fit: Weighted | None) -> list[str]:
    """Of an estimate or a curve. They say nothing where an exact Gaussian process did all the work."""
    lines = []
    shares = result.model_shares
    if set(shares) - {PROCESS}:
        listed = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.005)
        lines.append(f"Outcome models, by their shares in the predictions: {listed}.")
    elif result.outcome_model not in (None, PROCESS) and not shares:
        lines.append(
            f"Outcome model: {result.outcome_model}, cross-fitted. A Gaussian process corrects for what it "
            "misses."
        )
    if fit is not None and shares and fit.layer.solver == "low_rank":
        lines.append(
            "The weights and the process are of low rank, so the time is linear in the rows. The interval is "
            "for these very weights."
        )
    if fit is not None and result._ranks > 1:
        lines.append(
            f"The estimate rests on {result._rows:,} rows, on {result._ranks} ranks. The counts of rows, the "
            "weights and the balance that are shown here are this rank's."
        )
    return lines


def assumption(study: Study) -> str:
    if len(study.groups) == 1:
        both = "the rows with and without an outcome" if study.target is None else "the sample and the target"
        return (
            f"Assumed: {both} differ only {'through these covariates' if study.covariates else 'by chance'}."
        )
    name = study.groups.column.name
    text = f"Assumed: nothing but these covariates influences both {name} and the outcome"
    if not study.covariates:
        text = f"Assumed: {name} was assigned at random, since there are no covariates"
    if study.received is None:
        return text + "."
    return f"{text}, and {name} acts only through {study.received.name}, in one direction."
