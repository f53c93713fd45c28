"""Which covariates the outcomes depend on."""

from collections.abc import Sequence

import numpy as np

from torchcfd.outcomes.ensemble.condensing import Condensed, shares_of_sources
from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.process.balancing import covariate_importance
from torchcfd.samples.sample import Covariates


def importance(
    covariates: Covariates, responses: Sequence[Response], condensed: Condensed | None
) -> dict[str, float]:
    """Each covariate's share in the processes' fits, the largest first.

    The condensed columns of a block are probed together, and hand their share on to the columns behind them.
    """
    if not covariates.sources:
        return {}
    fits = [(response.process, response.observed, response.working()) for response in responses]
    wide = covariates.wide
    if condensed is None or wide is None:
        return covariate_importance(fits, covariates.sources)

    dense = responses[0].observed.points.shape[1] - len(condensed.block)
    stand_ins = [f"\0{block}" for block in range(wide.block.max() + 1)]  # no covariate has such a name
    found = covariate_importance(
        fits, [*covariates.sources[:dense], *(stand_ins[b] for b in condensed.block)]
    )
    of_blocks = np.array([found.pop(name, 0.0) for name in stand_ins])
    for name, share in zip(
        wide.sources, of_blocks[wide.block] * shares_of_sources(wide, condensed), strict=True
    ):
        found[name] = found.get(name, 0.0) + float(share)
    return dict(sorted(found.items(), key=lambda item: -item[1]))
