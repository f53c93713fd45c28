"""A study as tensors, with the method that weights it."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.rows import Observations
from torchcfd.inference.design import Design
from torchcfd.inference.measures import MEASURES
from torchcfd.inference.sample import Levels, Sample, make_sample, read_target
from torchcfd.nn import CFDWeights
from torchcfd.nn.rows import Rows
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.reports.diagnostics import warn_of_second_roles
from torchcfd.solvers import Solution
from torchcfd.support.scaling import rescale
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose
from torchcfd.tables.covariates import scaled_points
from torchcfd.tables.structure import Strata, read_clusters
from torchcfd.tables.study import Study

_MOST_LEVELS = 100


class Question(NamedTuple):
    """What is asked of an outcome, apart from the kind of interval."""

    reference: Any
    fixed_target: bool
    measure: str
    cluster: Any
    by: Strata | None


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
    design: Design | None = None

    @classmethod
    def of(
        cls, study: Study, method: Any, layer: CFDWeights, scale: str | None, keep_constant: bool, device: Any
    ) -> "Weighting":
        def tensor(values: np.ndarray | None) -> Tensor | None:
            return None if values is None else torch.tensor(values, device=device)

        rows = len(study.sample)
        features = study.features if keep_constant else study.varying
        points = scaled_points(features, rows, scale).to(device)
        z = study.groups.codes if study.dose is None else _standardised(study.dose.values)
        return cls(
            method,
            layer,
            scale,
            sources=[str(feature.source) for feature in features],
            x=points[:rows],
            z=torch.tensor(z, device=device),
            sample_weight=tensor(study.sample.weights),
            target=None if study.target is None else points[rows:],
            target_weight=None if study.target is None else tensor(study.target.weights),
            keeps_sampling=True,
        )

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.x.device)

    def arranged(self, study: Study) -> "Weighting":
        """Tell the method of the study's strata, lost outcomes and moments."""
        strata = study.strata
        design = Design()
        rows = len(study.sample)
        features = study.features if len(self.sources) == len(study.features) else study.varying
        if not getattr(self.method, "normalized", True) and (
            strata is not None or study.observed is not None
        ):
            raise ValueError("normalized=False is not available with by= or observed=. Leave it out.")
        if getattr(self.method, "moments", None):
            columns = self.tensor(np.stack([each.filled(rows) for each in features], 1))
            names = (each.name for each in features)
            design = replace(design, columns=columns, column_names=tuple(map(repr, names)))
        if study.observed is not None:
            design = replace(design, observed=self.tensor(study.observed).bool())
        if strata is not None:
            design = replace(design, stratum=self.tensor(strata.codes).long(), strata=strata.descriptions)
            if not [
                *self.layer.kernel.children()
            ]:  # a kernel with parts was made for the columns as they are
                design = replace(
                    design, points=scaled_points(features, rows, self.scale, strata.codes).to(self.x.device)
                )
        is_needed = strata is not None or design.columns is not None or design.observed is not None
        return replace(self, design=design if is_needed else None)

    def analysis(self, study: Study, outcome: Any, question: Question) -> tuple[tuple[str, ...], Sample]:
        """Read the outcomes. Return their names, and the sample that the estimators take."""
        choose("measure", question.measure, MEASURES)
        names, values = study.outcomes(outcome, "outcome")
        warn_of_second_roles(study, names, values)
        if not self.keeps_sampling and self.sample_weight is not None and self.method is self.layer:
            warn(
                "This fit was stored by a release whose weights cancel sampling weights. Call balance again."
            )
        taken = study.took_treatment()
        group_names = dict(enumerate(study.groups.names))
        values = values if taken is None else np.column_stack([values, taken])
        rows = Observations(self.x, self.z, self.tensor(values), self.sample_weight, None)
        toward = read_target(self.target, self.target_weight, question.fixed_target, self.x, self.x)
        reference = study.reference(question.reference)
        cluster = read_clusters(study.sample, question.cluster)
        sample, _ = make_sample(
            rows, toward, self.method, taken is not None, reference, group_names, self.design
        )
        return tuple(names), replace(
            sample,
            labels=study.groups.labels,
            measure=question.measure,
            cluster=None if cluster is None else self.tensor(cluster).long(),
            levels=None if question.by is None else self._levels(question.by),
            indicators=self._indicators(study),
        )

    def _levels(self, by: Strata) -> Levels:
        if len(by.labels) > _MOST_LEVELS:
            raise ValueError(
                f"by gives {len(by.labels):,} levels, and at most {_MOST_LEVELS} can have an effect each. "
                "Cut it into fewer. To balance inside them all, give it to balance(), and ask for the "
                "overall effect."
            )
        return Levels(by.name, by.levels, tuple(map(str, by.levels)), self.tensor(by.codes).long())

    def _indicators(self, study: Study) -> Tensor | None:
        strata = study.strata
        if strata is None or set(strata.columns) <= set(self.sources) or len(strata.labels) > _MOST_LEVELS:
            return None
        return self.tensor(np.eye(len(strata.labels))[strata.codes])

    @torch.no_grad()
    def solve(self) -> Solution:
        rows = self.x, self.z, self.sample_weight
        if self.design is None:
            return self.method.solve(*rows, self.target, target_weight=self.target_weight)
        focal = None if self.method.estimand == "ate" else self.z == self.method.focal
        return self.design.solve_whole(self.method, Rows(*rows, None, self.target, self.target_weight), focal)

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


def _standardised(dose: np.ndarray) -> np.ndarray:
    return rescale(torch.tensor(dose, device="cpu")[:, None], len(dose), "standardize")[:, 0].numpy()
