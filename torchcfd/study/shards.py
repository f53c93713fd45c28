"""`estimate` on several ranks, each of which holds its own rows.

A rank fits its outcome models and solves its weights alone, as for a stratum. The ranks then share only a few
numbers for each row, and no covariate: the treatment, the outcome, and the row's part in the estimate. From
those every rank computes the same result, through the same guards as one process would.
"""

import hashlib
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.model import Correction, OutcomeFit, Predictions, Unlearned
from torchcfd.outcomes.uptake import with_uptake, without_uptake
from torchcfd.samples.design import Design
from torchcfd.samples.masses import group_masses
from torchcfd.samples.sample import Covariates, Sample
from torchcfd.support.ranks import Ranks
from torchcfd.support.warnings import warn
from torchcfd.tables.columns import Column
from torchcfd.tables.structure import read_clusters
from torchcfd.tables.study import Study

_DEAL = "Deal the rows to the ranks at random, so that each has some of every kind."


def _digest(*arrays: np.ndarray | None) -> str:
    digest = hashlib.blake2b(digest_size=8)
    for values in arrays:
        digest.update(b"" if values is None else np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()


def _description(study: Study, sample: Sample, options: dict[str, Any]) -> dict[str, str]:
    """What must be the same on every rank."""
    facts = options | {
        "groups": (
            sample.group_labels,
            sample.reference,
            sample.focal,
            sample.uptake and sample.uptake.labels,
        ),
        "outcomes": sample.outcome_names,
        "covariates": study.covariates,
        "strata": sample.design.strata,
        "sample_weight": "none" if sample.sample_weight is None else "given",
        "cluster": "none" if sample.cluster is None else "given",
    }
    described = {name: repr(value) for name, value in facts.items()}
    described["target"] = "none"
    if study.target is not None:
        rows = len(study.sample)
        columns = [np.asarray(values[rows:], str) for values in study.named_covariates().values()]
        described["target"] = (
            f"{len(study.target):,} rows with the digest {_digest(study.target.weights, *columns)}"
        )
    return described


def _check_agreement(ranks: Ranks, study: Study, sample: Sample, options: dict[str, Any]) -> None:
    columns = (feature.values for feature in study.features[:8])
    rows = _digest(on_host(sample.outcomes), on_host(sample.z), *columns)
    descriptions, digests = zip(*ranks.exchange((_description(study, sample, options), rows)), strict=True)
    for rank, description in enumerate(descriptions):
        for name, value in description.items():
            if value != descriptions[0][name]:
                remedy = _DEAL if name in ("groups", "strata") else "Only the rows of data may differ."
                raise ValueError(
                    f"The ranks differ in {name}: rank {rank} has {value}, and rank 0 has "
                    f"{descriptions[0][name]}. {remedy}"
                )
    if len(set(digests)) < len(digests):
        raise ValueError(
            "Two ranks hold the same rows, which would be counted twice. With distributed=True, estimate "
            "needs each rank to pass its own part of the table."
        )


@dataclass(frozen=True, eq=False)
class Shards:
    ranks: Ranks
    sizes: list[int]  # each rank's rows
    own: Sample  # with its sampling weights on the scale that all ranks share

    @classmethod
    def of(cls, ranks: Ranks, study: Study, sample: Sample, options: dict[str, Any]) -> "Shards":
        """The `options` are those that every rank must have been given alike."""
        largest_weight = study.sample.largest_weight
        _check_agreement(ranks, study, sample, options)
        sizes, largest = zip(*ranks.exchange((len(sample.x), largest_weight)), strict=True)
        if sample.sample_weight is not None:
            sample = replace(sample, sample_weight=sample.sample_weight * (largest_weight / max(largest)))
        return cls(ranks, list(sizes), sample)

    def _rows(self, values: Tensor) -> Tensor:
        """All ranks' values at their rows."""
        sent = values.byte() if values.dtype == torch.bool else values
        return self.ranks.gather(sent, 0, self.sizes).to(values.dtype)

    def _points(self, values: Tensor, share: Tensor | None = None) -> Tensor:
        """The same, and then the values at any target. With this rank's `share`, those are averaged."""
        rows = len(self.own.x)
        at_target = values[rows:]
        if share is not None and len(at_target):
            at_target = self.ranks.sum(share * at_target)
        return torch.cat([self._rows(values[:rows]), at_target])

    def _cluster_codes(self, way: Column) -> np.ndarray:
        """A cluster is known by its label, and may have rows on several ranks."""
        codes: dict[Any, int] = {}
        for of_rank in self.ranks.exchange(way.levels):
            for label in of_rank:
                codes.setdefault(label, len(codes))
        of_rows = np.array([codes[label] for label in way.levels])[way.values.astype(int)]
        return np.concatenate(self.ranks.exchange(of_rows))

    def whole(self, study: Study, cluster: Any) -> Sample:
        """The sample of all ranks' rows, with a constant in place of the covariates."""
        own = self.own
        design = own.design
        observed = self._rows(own.cells >= 0)
        kept = np.concatenate(
            self.ranks.exchange(np.ones(len(own.x), bool) if own.kept is None else own.kept)
        )
        tilt = design.tilt
        if tilt is not None and own.target is None:
            tilt = self._rows(tilt)
        return replace(
            own,
            x=own.x.new_zeros(sum(self.sizes), 1),
            z=self._rows(own.z),
            group=self._rows(own.group),
            outcomes=self._rows(own.outcomes),
            covariates=Covariates(["a constant"], []),
            sample_weight=None if own.sample_weight is None else self._rows(own.sample_weight),
            kept=None if kept.all() else kept,
            target=own.target and own.target._replace(x=own.x.new_zeros(len(own.target.x), 1)),
            uptake=own.uptake and own.uptake._replace(values=self._rows(own.uptake.values)),
            dose=own.dose and own.dose._replace(values=self._rows(own.dose.values)),
            design=Design(
                stratum=None if design.stratum is None else self._points(design.stratum),
                strata=design.strata,
                observed=None if observed.all() else observed,
                tilt=tilt,
            ),
            levels=own.levels and own.levels._replace(codes=self._points(own.levels.codes)),
            indicators=None,
        ).clustered([self._cluster_codes(way) for way in read_clusters(study.sample, cluster)])

    def _population_shares(self) -> Tensor:
        """This rank's share of each population, (S,). Of a target sample, it is its share of the rows."""
        own = self.own
        if own.target is None:
            totals = own.target_weight @ own.in_population.double()
        else:
            weight = torch.ones_like(own.x[:, 0]) if own.sample_weight is None else own.sample_weight
            totals = weight.sum().expand(own.in_population.shape[1])
        return totals / self.ranks.sum(totals)

    def weights(self, weights: Tensor) -> Tensor:
        """From each rank's weights, with mean one in its groups, to the same for all rows together."""
        own = self.own
        masses = group_masses(weights, own.group, own.groups).sum(0) * self._population_shares()[-1]
        sizes = self.ranks.sum(torch.bincount(own.group[own.with_outcome]))
        return self._rows(masses * sizes[own.group])

    def fit(self, fit: OutcomeFit) -> OutcomeFit:
        """From each rank's fit to its own rows. The predictor stays this rank's."""
        own = self.own
        assert fit.correction is not None
        shares = self._population_shares()
        predictions = self._points(fit.predictions.of_points(own), shares[-1])
        rows = sum(self.sizes)
        at_target = predictions[:rows] if own.target is None else predictions[rows:]
        correction = self._correction(fit.correction, shares)
        return OutcomeFit(Predictions(predictions[:rows], at_target), fit.predictor, correction)

    def _correction(self, correction: Correction, shares: Tensor) -> Correction:
        total = self.ranks.sum
        of_means = shares.repeat_interleave(self.own.width)[:, None]  # (S × G, 1)
        own_effects = correction.initial_effects
        effects = None if own_effects is None else total(shares[-1] * own_effects)

        def net(values: Tensor) -> Tensor:
            return without_uptake(with_uptake(values, own_effects), effects)

        unlearned = None
        if any(self.ranks.exchange(correction.unlearned is not None)):
            moves, chance = correction.unlearned or (0 * correction.bias[0], 0 * correction.bias)
            unlearned = Unlearned(total(of_means * moves), total(of_means * of_means[:, None] * chance))
        return Correction(
            means=total(shares[:, None, None] * correction.means),
            coefficients=self._rows(of_means * correction.coefficients),
            residuals=self._rows(net(correction.residuals)),
            fitted=self._points(net(correction.fitted), shares[-1]),
            # The ranks may all miss the same part of the regression, so their biases do not average out.
            bias=total(shares[-1] * correction.bias),
            posterior_variances=self._rows(correction.posterior_variances),
            initial_effects=effects,
            unlearned=unlearned,
        )

    def averaged(self, shares: dict[str, float]) -> dict[str, float]:
        """Over the ranks, by their rows, and the largest first."""
        totals: Counter = Counter()
        for size, of_rank in zip(self.sizes, self.ranks.exchange(shares), strict=True):
            totals.update({name: share * size / sum(self.sizes) for name, share in of_rank.items()})
        return dict(totals.most_common())

    def share_doubts(self, doubts: list[str]) -> None:
        """Raise here what the other ranks have warned of, so that no result lacks a doubt."""
        for rank, of_rank in enumerate(self.ranks.exchange(list(doubts))):
            for doubt in of_rank:
                if doubt not in doubts:
                    warn(f"On rank {rank}: {doubt}")
