"""What is particular to a `BalanceFit` whose treatment is a dose."""

from typing import Any

import numpy as np
import torch

from torchcfd.operators.differentiable import multiply
from torchcfd.operators.dose import margin_weights, with_dose
from torchcfd.reports.dose import stage_masses
from torchcfd.study.weighting import Weighting
from torchcfd.tables.study import Study

_FOR_GROUPS = {"denominator": None, "binary": "raw", "pair": None}


def refuse_group_options(options: dict[str, Any]) -> None:
    for name, default in _FOR_GROUPS.items():
        if options[name] != default:
            raise ValueError(f"{name}= applies to groups, but this fit has a dose. Leave it out.")


@torch.no_grad()
def dose_imbalance(study: Study, weighting: Weighting, weights: np.ndarray) -> dict[str, tuple[float, float]]:
    """The two parts of the squared CFD, before and after weighting."""
    masses = weighting.tensor(stage_masses(study, weights)[:, : len(weights)].T)[None]
    has_target = study.target is not None or study.observed is not None
    target = weighting.tensor(study.masses()[-1])[None] if has_target else None
    gram = weighting.gram()

    def quadratic_form(margins: tuple[float, float]) -> torch.Tensor:
        dosed = with_dose(gram, weighting.z[None], masses[..., 0], margins, target=target)
        return (masses * multiply(dosed.gram, masses)).sum(1)[0]

    dependence = quadratic_form((0.0, 0.0))
    whole = quadratic_form(margin_weights(weighting.x.shape[1]))
    of_margins = (whole - dependence).where(whole - dependence > 1e-10 * whole, 0.0)
    parts = {"distance covariance": dependence.clamp(min=0), "of the margins": of_margins.clamp(min=0)}
    return {name: (float(before), float(after)) for name, (before, after) in parts.items()}
