"""A study as tensors, with the method that weights it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.rows import Observations
from torchcfd.inference.sample import Sample, make_sample, read_target
from torchcfd.nn import CFDWeights
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.reports.diagnostics import warn_of_second_roles
from torchcfd.solvers import Solution
from torchcfd.support.warnings import warn
from torchcfd.tables.covariates import scaled_points
from torchcfd.tables.study import Study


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

    def analysis(
        self, study: Study, outcome: Any, reference: Any, fixed_target: bool
    ) -> tuple[tuple[str, ...], Sample]:
        """Read the outcomes. Return their names, and the sample that the estimators take."""
        names, values = study.outcomes(outcome, "outcome")
        warn_of_second_roles(study, names, values)
        if not self.keeps_sampling and self.sample_weight is not None and self.method is self.layer:
            warn(
                "This fit was stored by a release whose weights cancel sampling weights. Call balance again."
            )
        taken, group_names = study.took_treatment(), dict(enumerate(study.groups.names))
        values = values if taken is None else np.column_stack([values, taken])
        rows = Observations(self.x, self.z, self.tensor(values), self.sample_weight, None)
        toward = read_target(self.target, self.target_weight, fixed_target, self.x, self.x)
        reference = study.reference(reference)
        sample, _ = make_sample(rows, toward, self.method, taken is not None, reference, group_names)
        return tuple(names), sample

    @torch.no_grad()
    def solve(self) -> Solution:
        rows = self.x, self.z, self.sample_weight
        return self.method.solve(*rows, self.target, target_weight=self.target_weight)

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
        inner = on_host(padded)
        return (inner[:, first, first] + inner[:, second, second] - 2 * inner[:, first, second]).clip(0)
