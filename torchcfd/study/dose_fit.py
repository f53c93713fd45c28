"""The result of ``balance(continuous=True)``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.dose import margin_weights, with_dose
from torchcfd.reports import dose as reports
from torchcfd.reports.balance_table import BalanceTable
from torchcfd.study.fit import BalanceFit
from torchcfd.tables.covariates import Feature

_FOR_GROUPS = {"denominator": None, "binary": "raw", "pair": None}


@dataclass(frozen=True, eq=False, repr=False)
class DoseFit(BalanceFit):
    """A `BalanceFit` whose rows are one group, with a dose."""

    def _inspect(self) -> None:
        reports.warn_of_dependence(self._study, self._weights)

    @cached_property
    def _imbalance(self) -> dict[str, tuple[float, float]]:
        how = self._weighting
        study = self._study
        masses = how.tensor(np.stack([study.masses()[0], study.masses(self._weights)[0]], 1))[None]
        pool = masses[..., 0]
        of_dose, of_x = margin_weights(how.x.shape[1])
        dose = how.z[None]
        with torch.no_grad():
            gram = bind(how.layer.kernel, how.x[None], how.layer.backend)[0]
            grams = (with_dose(gram, dose, pool, each).gram for each in ((0.0, 0.0), (of_dose, of_x)))
            between, whole = ((masses * multiply(each, masses)).sum(1)[0] for each in grams)
        parts = {
            "distance covariance": between,
            "of the margins": (whole - between).where(whole - between > 1e-10 * whole, 0.0),
        }
        return {
            name: (float(each[0].clamp(min=0)), float(each[1].clamp(min=0))) for name, each in parts.items()
        }

    def _table(self, features: Any, subset: Any, threshold: Any, **options: Any) -> BalanceTable:
        for name, default in _FOR_GROUPS.items():
            if options[name] != default:
                raise ValueError(f"{name}= applies to groups, but this fit has a dose. Leave it out.")
        covariance = (
            self._imbalance["distance covariance"] if subset is None and self._has_imbalance else None
        )
        return reports.dose_table(self._study, self._weights, features, subset, threshold, covariance)

    def _distribution(self, features: list[Feature], ax: Any, ecdf: bool, **options: Any) -> Any:
        if ecdf or options or features[0].level is not None and len(features) > 2:
            return super()._distribution(features, ax, ecdf, **options)
        return reports.scatter(self._study, self._weights, features[-1 if features[0].level else 0], ax)
