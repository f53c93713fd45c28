"""What printing survival curves says."""

from typing import Any

import numpy as np

from torchcfd.lifetimes.summary import Summary
from torchcfd.reports.estimate import model_lines
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid

_SHOWN = 8  # times, at most


def subject(curves: Any) -> str:
    summary: Summary = curves._summary
    if curves.cause is not None:
        return f"Cumulative incidence of {summary.event_name} = {curves.cause}"
    return "Survival free of any event" if curves.incidence else "Survival"


def blocks(curves: Any) -> list[str | Grid]:
    whole = curves.overall or curves
    summary: Summary = whole._summary
    effect = curves.restricted_mean
    method = "adjusted" if summary.is_adjusted else "unadjusted"
    pooled = f", pooled over {curves.imputations} imputations" if curves.imputations else ""
    parts: list[str | Grid] = [f"{subject(curves)}, {method}: {effect._subject}{pooled}", _curve_grid(whole)]
    what = "Restricted mean" if curves.cause is None else "Mean time lost to this cause"
    parts += [
        f"{what}, up to {curves.horizon:g}:",
        effect._grid(f"{100 * curves.level:g}% "),
        _group_grid(whole),
    ]
    remarks = [*effect._remarks(), *model_lines(effect, None)]
    if curves.incidence:
        listed = ", ".join(f"incidence[{cause!r}]" for cause in curves.incidence)
        remarks.append(f"There are competing causes. Each one's cumulative incidence is in {listed}.")
    given = ", given the covariates" * summary.is_adjusted
    assumption = (
        f"Assumed: nothing {'but these covariates ' * summary.is_adjusted}influences both "
        f"{summary.treatment} and the event, and within a group, censoring says nothing about the time of "
        f"the event{given}."
    )
    return [
        *parts,
        *["\n".join(remarks)] * bool(remarks),
        "\n".join([*doubt_lines(curves.doubts), assumption]),
    ]


def _curve_grid(curves: Any) -> Grid:
    """At all the times if they are few, and otherwise at the last one up to each round time."""
    summary: Summary = curves._summary
    figures = curves._figures
    places = np.arange(len(curves.times))
    is_thinned = len(places) > _SHOWN
    if is_thinned:
        near = np.searchsorted(curves.times, summary.ticks[1:], "right") - 1
        places = np.unique([*near[near >= 0], places[-1]])
    is_ratio = curves.measure == "ratio"
    columns = dict(zip(summary.names, figures.means[0], strict=True)) if figures.reference is not None else {}
    ends = figures.ends(curves.level, is_ratio)
    rows = [["time", *columns]]
    values = list(columns.values())
    for place, contrast in enumerate(curves.contrasts):
        rows[0] += [contrast, f"{100 * curves.level:g}% lower", "upper"]
        values += [each[0, place] for each in (figures.estimate(is_ratio), *ends)]
    rows += [
        [_time(curves.times[place], is_thinned), *(f"{each[place]:.3f}" for each in values)]
        for place in places
    ]
    return Grid(rows, left=0)


def _time(time: float, is_rough: bool) -> str:
    if not is_rough:
        return f"{time:,.6g}"
    return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"


def _group_grid(curves: Any) -> Grid:
    summary: Summary = curves._summary
    means = curves.restricted_mean.means
    rows = [
        ["group", "rows", "events", "censored", "restricted mean" if curves.cause is None else "time lost"]
    ]
    for place, (label, name) in enumerate(zip(summary.labels, summary.names, strict=True)):
        counts = summary.at_ticks[0, place, 0], summary.events[0, place], summary.censored[0, place]
        rows.append([name, *(f"{count:,}" for count in counts), f"{means[label]:,.4g}"])
    return Grid(rows)
