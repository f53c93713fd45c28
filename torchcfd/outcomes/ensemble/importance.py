"""Which covariates the ensemble's predictions depend on."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.ensemble.condensing import Condensed, shares_of_sources
from torchcfd.outcomes.ensemble.derived import Derived
from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.process.balancing import covariate_importance
from torchcfd.samples.sample import Covariates
from torchcfd.support.randomness import shuffled

_ROWS = 5000


def importance(
    covariates: Covariates, responses: Sequence[Response], derived: Derived, condensed: Condensed | None
) -> dict[str, float]:
    """Each covariate's share in the processes' fits, the largest first.

    A derived column hands its share on: a condensed one to the wide columns behind it, and a propensity score
    to the columns that it follows.
    """
    if not covariates.sources:
        return {}
    names = [*covariates.sources[: derived.derivation.width]]
    width = derived.points.shape[1]
    stand_ins = [f"\0{j}" for j in range(len(names), width)]  # no covariate has such a name
    fits = [(response.process, response.observed, response.working()) for response in responses]
    found = covariate_importance(fits, names + stand_ins)
    if not stand_ins:
        return found

    shares = np.r_[np.zeros(len(names)), [found.pop(name) for name in stand_ins]]
    plain = derived.propensities.start
    shares = (
        shares[:plain]
        + _shares_in_scores(derived.points[:, :plain], derived.points[:, plain:]) @ shares[plain:]
    )
    sources = names
    if condensed is not None and covariates.wide is not None:
        sources = [*names, *covariates.wide.sources]
        shares = np.r_[
            shares[: len(names)], shares_of_sources(covariates.wide, condensed) @ shares[len(names) :]
        ]
    for name, share in zip(sources, shares.tolist(), strict=True):
        found[name] = found.get(name, 0.0) + share
    total = sum(found.values()) or 1.0
    return {name: share / total for name, share in sorted(found.items(), key=lambda item: -item[1])}


def _shares_in_scores(columns: Tensor, scores: Tensor) -> np.ndarray:
    """Each column's share (d, k) in each score, by how much its quartiles differ in that score."""
    rows = shuffled(len(columns), columns.device)[:_ROWS]
    values = on_host(columns[rows])
    centred = on_host(scores[rows] - scores[rows].mean(0))
    explained = np.zeros((values.shape[1], centred.shape[1]))
    for cuts in np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="lower"):
        above = values > cuts
        counts = above.sum(0)[:, None]
        explained = np.maximum(
            explained, np.square(above.T @ centred) / (counts * (len(rows) - counts)).clip(1)
        )
    return explained / explained.sum(0).clip(min=1e-300)
