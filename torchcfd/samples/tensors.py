"""A `Sample` from tensors that the user gave, or that a model made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import find_focal, find_label
from torchcfd.checks.arrays import like_columns, on_host, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.rows import Observations, read_points, read_weights
from torchcfd.checks.tensors import as_row_values, as_tensor
from torchcfd.samples.balancer import Balancer
from torchcfd.samples.sample import Covariates, Sample, Target, Uptake
from torchcfd.support.devices import near_float64


def read_target(target: Any, weight: Any, x: Tensor, given_x: Any) -> Target | None:
    """`given_x` is x as the user passed it, whose column names the target must share."""
    if target is None:
        return None
    target, weight = map(near_float64, paired(target=target, target_weight=weight))
    findings = Findings()
    target = read_points(like_columns(target, given_x, "target"), "target", findings, x).to(x.dtype)
    weight = read_weights(weight, "target_weight", target, findings, "target")
    findings.report()
    if weight is None:
        return Target(target, None)
    kept = weight > 0
    return Target(target[kept], weight[kept], on_host(kept))


def read_clusters(cluster: Any, given_x: Any, rows: Observations) -> list[np.ndarray]:
    """Number the clusters of the rows of positive sampling weight, in each column of `cluster`."""
    if cluster is None:
        return []
    findings = Findings()
    cluster = as_tensor(near_float64(paired(x=given_x, cluster=cluster)[1]), "cluster", rows.x, exact=True)
    if cluster.ndim != 2 or len(cluster) != len(rows.x):
        cluster = as_row_values(cluster, "cluster", rows.x, batched=False)[:, None]
    findings.finite(cluster, "cluster")
    findings.report()
    kept = slice(None) if rows.sample_weight is None else rows.sample_weight > 0
    return [on_host(way.unique(return_inverse=True)[1]) for way in cluster[kept].T]


def _default_reference(estimand: str, focal: int, groups: int) -> int:
    """The controls, where there are two groups. Among more, the focal group of an ATC or else the first."""
    if estimand == "atc":
        return focal
    return 1 - focal if groups == 2 else 0


def make_sample(
    rows: Observations,
    method: Any,
    outcome_names: tuple[str, ...],
    covariates: Covariates,
    *,
    target: Target | None = None,
    reference: Any = None,
    group_names: Mapping[Any, Any] | None = None,
) -> tuple[Sample, Tensor | None]:
    """Return the sample, and any given weights of its rows. A value beyond the outcomes is the uptake."""
    distinct, group = torch.unique(rows.z, return_inverse=True)
    labels = distinct.tolist()
    names = tuple(str(dict(group_names or {}).get(label, label)) for label in labels)
    kept = None if rows.sample_weight is None else rows.sample_weight > 0
    if kept is not None:
        rows = rows.take(kept)
        group = group[kept]
        _check_every_group("sample_weight", group, names)
    if rows.weights is not None:
        _check_every_group("weights", group[rows.weights > 0], names)

    shown = f"[{', '.join(names)}]"
    focal = find_focal(method, labels, shown)
    if reference is None:
        baseline = _default_reference(method.estimand, focal, len(labels))
    else:
        baseline = find_label("reference", reference, labels, shown)
    has_instrument = rows.values.shape[1] > len(outcome_names)
    sample = Sample(
        x=rows.x,
        z=rows.z,
        group=group,
        group_labels=tuple(labels),
        group_names=names,
        reference=baseline,
        outcomes=rows.values[:, : len(outcome_names)],
        outcome_names=outcome_names,
        covariates=covariates,
        balancer=Balancer.of(method),
        sample_weight=rows.sample_weight,
        kept=None if kept is None else on_host(kept),
        target=target,
        focal=None if method.estimand == "ate" else focal,
        uptake=Uptake(rows.values[:, -1]) if has_instrument else None,
    )
    return sample, rows.weights


def _check_every_group(name: str, group: Tensor, names: tuple[str, ...]) -> None:
    for size, label in zip(torch.bincount(group, minlength=len(names)).tolist(), names, strict=True):
        if size == 0:
            raise ValueError(f"{name} is zero on every row of group {label}. Each group needs some weight.")
