"""The Gaussian process of `estimate`, which a fitted network is averaged with, as plain tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcfd.models.doses import DoseEncoding, strata
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import Covariance, Parameters, pick, spread
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.support.devices import near_float64
from torchcfd.support.randomness import shuffled

_MOST_ROWS = 2**13


def _observed(x: Tensor, treatment: Tensor, groups: int, dosing: DoseEncoding | None) -> ObservedRows:
    if dosing is None:
        return ObservedRows(x, treatment, groups, None, "auto")
    one_group = torch.zeros_like(x[:, 0], dtype=torch.long)
    views = dosing.spline.dose_features(dosing.doses(treatment))
    return ObservedRows(x, one_group, 1, None, "auto", loadings=treatment[:, :-1], views=views)


def fit(
    x: Tensor, treatment: Tensor, groups: int, dosing: DoseEncoding | None, y: Tensor, seed: int
) -> tuple[dict[str, Any] | None, Tensor]:
    """Return the process, and its predictions (n, G) at each row from the others. None if y is constant."""
    x = near_float64(x).double()
    treatment = treatment.to(x.device)
    y = y.to(x.device).double()
    rows = shuffled(len(x), x.device, torch.Generator().manual_seed(seed))
    group = strata(treatment)[rows]
    place = spread(torch.ones_like(rows)[:, None], group, groups).cumsum(0)[..., 0].gather(1, group[:, None])
    # Small groups are kept whole. A dose has many B-splines, each as dear as a group.
    rows = rows[place[:, 0].argsort(stable=True)[: _MOST_ROWS // (1 if dosing is None else 4)]]
    observed = _observed(x[rows], treatment[rows], groups, dosing)
    process = Process.learn(observed, Basis.of(observed.points), y[rows], seed)
    if process.parameters is None:
        return None, process.offsets.expand(len(x), -1)
    member = spread(torch.ones_like(y[rows, None]), observed.treatment, groups)[..., 0]
    masses = member / member.sum(0).clamp(min=1e-9)
    found = process.correct(observed, y[rows], masses, member.sum(1) / len(rows), True)
    state = {
        "basis": {name: each.cpu() for name, each in vars(process.basis).items()},
        "parameters": {name: each.cpu() for name, each in vars(process.parameters).items()},
        "points": observed.points.cpu(),
        "masses": process.unit * spread(found.dual[:, None], observed.treatment, groups).cpu(),
        "offsets": process.offsets.cpu(),
    }
    predictions = predict(state, x) if len(rows) < len(x) else torch.empty_like(found.fitted)
    # Leaving a row out moves its predictions in all groups as it moves that in its own.
    predictions[rows] = (
        found.fitted + (y[rows] - found.residuals - pick(found.fitted, observed.treatment))[:, None]
    )
    return state, predictions


def predict(state: dict[str, Any], x: Tensor) -> Tensor:
    """(m, G), in float64."""
    x = near_float64(x).double()
    own = tree_map_only(Tensor, lambda each: each.to(x.device), state)
    basis = Basis(**own["basis"])
    parameters = Parameters(**own["parameters"])
    points = own["points"]
    covariance = Covariance(parameters, basis(torch.cat([points, x])), None, "auto")
    return (
        own["offsets"]
        + covariance.product(slice(len(points), None), slice(len(points)), own["masses"])[..., 0]
    )
