"""A study as tensors, with the method that weights it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.nn import CFDWeights
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.operator import Operator
from torchcfd.samples.balancer import Balancer
from torchcfd.samples.design import Design
from torchcfd.samples.wide import WideColumns
from torchcfd.support.records import storable
from torchcfd.tables.covariates import scaled_points
from torchcfd.tables.features import DenseFeature
from torchcfd.tables.study import Study
from torchcfd.tables.wide import split, wide_columns


@storable("weighting")
@dataclass(frozen=True)
class Weighting:
    """`layer` holds the kernel that imbalance is reported in. Unless for a comparison, it is `method` too."""

    method: Any
    layer: CFDWeights
    scale: str | None
    sources: list[str]  # the covariate behind each column of x. Any beyond them are learned scores.
    x: Tensor
    z: Tensor
    sample_weight: Tensor | None
    target: Tensor | None
    target_weight: Tensor | None
    keeps_sampling: bool = False  # False only in a stored fit whose solver could undo sampling weights
    design: Design = Design()
    wide_places: tuple[int, ...] = ()  # of the study's varying features that x holds only in condensed form
    wide: WideColumns | None = None  # those features

    @classmethod
    def of(
        cls,
        study: Study,
        method: Any,
        layer: CFDWeights,
        scale: str | None,
        keep_constant: bool,
        device: Any,
        wide_places: tuple[int, ...] = (),
    ) -> "Weighting":
        def tensor(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else torch.tensor(values, device=device)

        rows = len(study.sample)
        features, others = split(study.features if keep_constant else study.varying, wide_places)
        points = scaled_points(features, rows, scale).to(device)
        z = study.groups.codes if study.dose is None else _standardised_dose(study)
        return cls(
            method,
            layer,
            scale,
            sources=[str(feature.source) for feature in features if study.features],
            x=points[:rows],
            z=torch.tensor(z, device=device),
            sample_weight=tensor(study.sample.weights),
            target=None if study.target is None else points[rows:],
            target_weight=None if study.target is None else tensor(study.target.weights),
            keeps_sampling=True,
            wide_places=wide_places,
            wide=wide_columns(others, rows, len(points)),
        )

    def over(self, points: Tensor, sources: list[str]) -> "Weighting":
        """With other columns (P, d) for the rows and any target, of which the first are the present ones."""
        rows = len(self.x)
        target = None if self.target is None else points[rows:]
        return replace(self, x=points[:rows], target=target, sources=sources)

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.x.device)

    def arranged(self, study: Study) -> "Weighting":
        """Tell the method of the study's strata, missing outcomes and population, and name its moments."""
        balancer = Balancer.of(self.method)
        strata = study.strata
        if not balancer.normalized and (strata is not None or study.observed is not None):
            raise ValueError(
                "normalized=False is not available with by= or observed=. Horvitz–Thompson weights need not "
                "sum to a group's size, so they cannot give a stratum, or the rows that have an outcome, an "
                "exact share of the target. Leave it out."
            )
        rows = len(study.sample)
        keeps_constant = 0 < len(self.sources) == len(study.features) and not self.wide_places
        features = study.features if keeps_constant else study.varying
        design = Design(tilt=None if study.tilt is None else self.tensor(study.tilt))
        if balancer.holds_moments:
            columns = self.tensor(np.stack([feature.filled(rows) for feature in features], 1))
            names = tuple(repr(feature.name) for feature in features)
            design = replace(design, columns=columns, column_names=names)
        if study.observed is not None:
            design = replace(design, observed=self.tensor(study.observed).bool())
        if strata is not None:
            design = replace(design, stratum=self.tensor(strata.codes).long(), strata=strata.descriptions)
        # Each stratum is scaled by its own rows, unless the kernel was made for the columns as they are.
        if strata is not None and not [*self.layer.kernel.children()]:
            dense, _ = split(features, self.wide_places)
            points = scaled_points(dense, rows, self.scale, strata.codes).to(self.x.device)
            dose = None if study.dose is None else self.tensor(_standardised_dose(study, strata.codes[:rows]))
            design = replace(design, points=points, dose=dose)
        return replace(self, design=design)

    def gram(self) -> Operator:
        """Over the rows and then any target's. As in the solve, those have no say in a median bandwidth."""
        points = self.x if self.target is None else torch.cat([self.x, self.target])
        is_row = torch.arange(len(points), device=points.device) < len(self.x)
        return bind(self.layer.kernel, points[None], self.layer.backend, is_row[None])[0]

    @torch.no_grad()
    def squared_cfd(self, offsets: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the squared CFD between pairs of distributions, (stages, pairs), in one pass.

        `offsets` are the groups' masses less the target's, (stages, groups, rows + target rows). In `first`
        and `second`, the index after the last group's stands for the target.
        """
        signed = self.tensor(offsets)
        products = multiply(self.gram(), signed.flatten(0, 1).T[None].contiguous())[0]
        padded = torch.nn.functional.pad(signed @ products.T.reshape(signed.shape).mT, (0, 1, 0, 1))
        inner = on_host(padded)
        return (inner[:, first, first] + inner[:, second, second] - 2 * inner[:, first, second]).clip(0)


def _standardised_dose(study: Study, strata: np.ndarray | None = None) -> np.ndarray:
    assert study.dose is not None
    dose = DenseFeature("dose", study.dose.name, study.dose.values)
    return scaled_points([dose], len(study.sample), "standardize", strata)[:, 0].numpy()
