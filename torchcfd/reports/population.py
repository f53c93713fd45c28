"""Who is in a population that an estimand defines, such as the overlap population."""

import numpy as np

from torchcfd.estimands.choice import kinds_for
from torchcfd.support.display import Grid
from torchcfd.tables.study import Study

_SHOWN = 6


def population_name(study: Study) -> str:
    return kinds_for(study.option or study.estimand)[0].population


def describe_population(study: Study) -> list[str | Grid]:
    """The covariates whose means differ most between it and all rows. Nothing for the usual populations."""
    if study.tilt is None or study.target is not None:
        return []
    rows = len(study.sample)
    masses = study.masses()[-1]
    sampling = np.ones(rows) if study.sample.weights is None else study.sample.weights
    lines = []
    for feature in (each for each in study.features if not each.constant):
        values = feature.filled(rows)
        mean = np.average(values, weights=sampling)
        there = masses @ values
        spread = np.sqrt(np.average(np.square(values - mean), weights=sampling))
        lines.append(((there - mean) / spread, feature.name, mean, there))
    lines.sort(key=lambda line: -abs(line[0]))
    cells = [
        [name, f"{mean:,.5g}", f"{there:,.5g}", f"{gap:+.2f}"] for gap, name, mean, there in lines[:_SHOWN]
    ]
    heading = ["covariate", "all rows", "this population", "SMD"]
    return [
        f"The means in which {population_name(study)} differs most from all rows:",
        Grid([heading, *cells]),
    ]
