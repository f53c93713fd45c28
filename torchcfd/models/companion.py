"""The outcome models of `estimate`, which a fitted network is averaged with, as plain tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcfd.checks.arrays import on_host
from torchcfd.models.doses import DoseEncoding, strata
from torchcfd.models.objective import Labelled
from torchcfd.outcomes.ensemble.link import with_likelihood
from torchcfd.outcomes.ensemble.problems import LEAST_ROWS, folds_of, response_problem, standardised
from torchcfd.outcomes.ensemble.shares import choose_shares
from torchcfd.outcomes.learners.cross_fitting import Fits, cross_fit
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.covariance import Covariance, Parameters, pick, spread
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.samples.spline import Spline
from torchcfd.support.devices import near_float64
from torchcfd.support.randomness import shuffled
from torchcfd.support.records import as_state, from_state

_MOST_ROWS = 2**13


def _observed(data: Labelled, groups: int, dose_encoding: DoseEncoding | None) -> ObservedRows:
    x, treatment, _, weight = data
    if dose_encoding is None:
        return ObservedRows(x, treatment, groups, weight, "auto")
    one_group = torch.zeros_like(x[:, 0], dtype=torch.long)
    features = dose_encoding.spline.dose_features(dose_encoding.doses(treatment))
    return ObservedRows(x, one_group, 1, weight, "auto", loadings=treatment[:, :-1], views=features)


def fit(
    data: Labelled, groups: int, dose_encoding: DoseEncoding | None, seed: int
) -> tuple[dict[str, Any] | None, Tensor]:
    """Return the models' state, or None if y is constant, and their held-out predictions (n, G)."""
    points = near_float64(data.inputs).double()
    data = data._replace(inputs=points).map(lambda values: values.to(points.device))
    x, treatment, y, _ = data
    y = y.double()
    rows = shuffled(len(x), x.device, torch.Generator().manual_seed(seed))
    group = strata(treatment)[rows]
    place = spread(torch.ones_like(rows)[:, None], group, groups).cumsum(0)[..., 0].gather(1, group[:, None])
    # Small groups are kept whole. A dose has many B-splines, and each costs as much as a group.
    rows = rows[place[:, 0].argsort(stable=True)[: _MOST_ROWS // (1 if dose_encoding is None else 4)]]
    observed = _observed(data.map(lambda values: values[rows]), groups, dose_encoding)
    process = Process.learn(observed, Basis.of(observed.points), y[rows], seed)
    if process.parameters is None:
        return None, process.offsets.expand(len(x), -1)
    member = spread(torch.ones_like(y[rows, None]), observed.treatment, groups)[..., 0]
    masses = member / member.sum(0).clamp(min=1e-9)
    corrected = process.correct(observed, y[rows], masses, member.sum(1) / len(rows), True)
    state = {
        "basis": {name: each.cpu() for name, each in vars(process.basis).items()},
        "parameters": {name: each.cpu() for name, each in vars(process.parameters).items()},
        "points": observed.points.cpu(),
        "masses": process.unit * spread(corrected.dual[:, None], observed.treatment, groups).cpu(),
        "offsets": process.offsets.cpu(),
    }
    predictions = predict(state, x) if len(rows) < len(x) else torch.empty_like(corrected.fitted)
    # Leaving a row out shifts its counterfactual predictions by as much as its factual one.
    shifts = y[rows] - corrected.residuals - pick(corrected.fitted, observed.treatment)
    predictions[rows] = corrected.fitted + shifts[:, None]
    if len(x) < LEAST_ROWS:
        return state, predictions
    doses = None if dose_encoding is None else (dose_encoding.spline, dose_encoding.doses(treatment))
    observed = _observed(data, groups, dose_encoding)
    of_learners, predictions = _with_learners(observed, doses, y, process.basis, predictions, seed)
    return state | of_learners, predictions


def _with_learners(
    observed: ObservedRows,
    doses: tuple[Spline, Tensor] | None,
    y: Tensor,
    basis: Basis,
    of_process: Tensor,
    seed: int,
) -> tuple[dict[str, Any], Tensor]:
    """Return the learners' state, if they improve on the process, and all models' held-out predictions."""
    columns = standardised(basis, observed.points)
    problem = with_likelihood(response_problem(observed, y, *doses or ()), columns, on_host(observed.group))
    learned = cross_fit(problem, columns, folds_of(observed, seed), with_halves=False)
    members = torch.cat([of_process[None], y.new_tensor(learned.means)])
    residuals = on_host(torch.stack([y - pick(member, observed.treatment) for member in members], 1))
    shares = choose_shares(residuals[:, 0], residuals[:, 1:], None).of_learners
    if not shares.any():
        return {}, of_process
    state = {"learners": as_state(learned.fits._replace(shares=shares))}
    return state, torch.tensordot(y.new_tensor([1 - shares.sum(), *shares]), members, 1)


def predict(state: dict[str, Any], x: Tensor) -> Tensor:
    """The means under every treatment, (m, G), in float64."""
    x = near_float64(x).double()
    of_process = {name: part for name, part in state.items() if name != "learners"}
    on_device = tree_map_only(Tensor, lambda each: each.to(x.device), of_process)
    basis = Basis(**on_device["basis"])
    parameters = Parameters(**on_device["parameters"])
    points = on_device["points"]
    covariance = Covariance(parameters, basis(torch.cat([points, x])), None, "auto")
    deviations = covariance.product(slice(len(points), None), slice(len(points)), on_device["masses"])
    means = on_device["offsets"] + deviations[..., 0]
    if "learners" not in state or not len(x):
        return means
    fits: Fits = from_state(state["learners"])
    of_learners = np.tensordot(fits.shares, fits.means(standardised(basis, x)).mean(1), 1)
    return (1 - float(fits.shares.sum())) * means + x.new_tensor(of_learners)
