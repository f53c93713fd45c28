"""A study as tensors, with the method that weights it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.support.warnings import warn
from torchcfd.inference.sample import Sample, read_sample
from torchcfd.nn import CFDWeights
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.solvers import Solution
from torchcfd.tables.covariates import Feature
from torchcfd.support.scaling import rescale
from torchcfd.tables.study import Study


def scaled_points(features: list[Feature], rows: int, scale: str | None) -> Tensor:
    """The features side by side, filled in and scaled by their first `rows` rows."""
    matrix = np.empty((len(features[0].values), len(features)))
    for j, feature in enumerate(features):
        matrix[:, j] = feature.filled(rows)
    return rescale(torch.from_numpy(matrix), rows, scale)


def _warn_of_second_roles(study: Study, names: list[str], outcomes: np.ndarray) -> None:
    """By name, or as a copy of the values."""
    columns = [study.groups.column, *(each.column for each in (study.uptake or ())[:1])]  # type: ignore[union-attr]
    weights = study.sample.weights
    for name, values in zip(names, outcomes.T, strict=True):
        varies = np.ptp(values) > 0
        copies = [
            f.source for f in study.features if varies and np.array_equal(f.values[: len(values)], values)
        ]
        if len(study.groups) > 1 and (copies := [c for c in study.covariates if str(c) == name] or copies):
            also = "" if str(copies[0]) == name else f", as {copies[0]!r}"
            warn(
                f"The outcome {name!r} is among the covariates{also}, so the weights balance its effect "
                "away. Remove it from covariates, unless this is a check of balance."
            )
        roles = [column.role for column in columns if str(column.name) == name]
        if (
            weights is not None
            and varies
            and values.min() > 0
            and np.array_equal(values / values.max(), weights)
        ):
            roles.append("sample_weight")
        if roles:
            warn(f"The outcome {name!r} is also the {roles[0]}. Check that the right column is named.")


@dataclass(frozen=True)
class Weighting:
    """`layer` holds the kernel that imbalance is reported in. Unless for a comparison, it is `method` too."""

    method: Any
    layer: CFDWeights
    scale: str | None
    sources: list[str]  # the covariate behind each column of x
    x: Tensor
    z: Tensor
    sample_weight: Tensor | None
    target: Tensor | None
    target_weight: Tensor | None
    keeps_sampling: bool = False  # False only in a stored fit whose solver could undo sampling weights

    @classmethod
    def of(
        cls, study: Study, method: Any, layer: CFDWeights, scale: str | None, keep_constant: bool, device: Any
    ) -> "Weighting":
        def tensor(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else torch.tensor(values, device=device)

        rows = len(study.sample)
        features = study.features if keep_constant else study.varying
        points = scaled_points(features, rows, scale).to(device)
        return cls(
            method,
            layer,
            scale,
            sources=[str(feature.source) for feature in features],
            x=points[:rows],
            z=torch.tensor(study.groups.codes, device=device),
            sample_weight=tensor(study.sample.weights),
            target=None if study.target is None else points[rows:],
            target_weight=None if study.target is None else tensor(study.target.weights),
            keeps_sampling=True,
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.x.device)

    @property
    def arguments(self) -> dict[str, Any]:
        """The optional tensors that are present, by the names that solving and estimating give them."""
        names = ("sample_weight", "target", "target_weight")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def analysis(
        self, study: Study, outcome: Any, reference: Any, fixed_target: bool
    ) -> tuple[tuple[str, ...], Sample]:
        """Read the outcomes. Return their names, and the sample that the estimators take."""
        names, values = study.outcomes(outcome, "outcome")
        _warn_of_second_roles(study, names, values)
        if not self.keeps_sampling and self.sample_weight is not None and self.method is self.layer:
            warn(
                "This fit was stored by a release whose weights cancel sampling weights. Call balance again."
            )
        taken = study.took_treatment()
        return tuple(names), read_sample(
            self.x,
            self.z,
            self.tensor(values),
            self.method,
            treatment=None if taken is None else self.tensor(taken),
            fixed_target=fixed_target,
            reference=study.reference(reference),
            group_names=dict(enumerate(study.groups.names)),
            **self.arguments,
        )[0]

    @torch.no_grad()
    def solve(self) -> Solution:
        return self.method.solve(self.x, self.z, **self.arguments)

    @torch.no_grad()
    def squared_cfd(self, offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the squared CFD between pairs of distributions, (stages, pairs), in one pass.

        `offsets` are the groups' masses less the target's, (stages, groups, rows + target rows). In `first`
        and `second`, the index after the last group's stands for the target.
        """
        points = self.x if self.target is None else torch.cat([self.x, self.target])
        signed = self.tensor(offsets)
        # As in the solve, the target's rows have no say in a median bandwidth.
        own = torch.arange(len(points), device=points.device) < len(self.x)
        gram, _ = bind(self.layer.kernel, points[None], self.layer.backend, own[None])
        products = multiply(gram, signed.flatten(0, 1).T[None].contiguous())[0]
        padded = torch.nn.functional.pad(signed @ products.T.reshape(signed.shape).mT, (0, 1, 0, 1))
        inner = padded.cpu().numpy()
        return (inner[:, first, first] + inner[:, second, second] - 2 * inner[:, first, second]).clip(0)
