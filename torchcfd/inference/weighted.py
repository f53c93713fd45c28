"""Point estimates from given weights: batched and differentiable."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arguments import find_label
from torchcfd.checks.arrays import paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import as_tensor
from torchcfd.samples.masses import group_masses
from torchcfd.support.devices import widest, without_autocast


def weighted_effect(
    y: Tensor, z: Tensor, weights: Tensor, *, treatment: Tensor | None = None, reference: Any = None
) -> Tensor:
    """Return the difference of the groups' weighted means, for a batch of problems.

    It is differentiable in `y`, `weights` and `treatment`, and so, through
    :class:`~torchcfd.CFDWeights`, in the covariates and the kernel.

    Parameters
    ----------
    y : Tensor, shape (..., n) or (..., n, k)
        One outcome, or k. Several outcomes have one more dimension than `weights`.
    z : Tensor, shape (..., n)
        Group labels. Every problem needs some weight in every group.
    weights : Tensor, shape (..., n)
        Non-negative; they are normalised inside each group. Rows of weight zero play no part,
        whatever their label, so padded batches need no mask.
    treatment : Tensor, shape (..., n), optional
        If given, `z` is an instrument, and the result is the LATE: the difference in `y`
        divided by the difference in the treatment.
    reference : int, optional
        The label that the others are compared with. By default the smallest.

    Returns
    -------
    Tensor, shape (..., [groups - 1], [k])
        The dimension of the contrasts, in the order of the labels, is present with more than
        two groups, and that of the outcomes if `y` has it.

    Examples
    --------
    >>> y, z = torch.tensor([1.0, 3.0, 4.0, 8.0]), torch.tensor([0, 0, 1, 1])
    >>> weighted_effect(y, z, torch.tensor([1.0, 1.0, 1.5, 0.5]))
    tensor(3.)
    """
    values, z, weights, dtype, several = _read_batch(y, z, weights, treatment)
    unique = torch.unique(z[weights > 0])
    labels = unique.tolist()
    if len(labels) < 2:
        raise ValueError(
            f"An effect needs weight in at least two groups; the labels with weight are {labels}."
        )
    masses = group_masses(weights.to(values.dtype), torch.bucketize(z.contiguous(), unique), len(labels))
    if len(empty := (masses.sum(-1) == 0).nonzero()):
        *problem, group = empty[0].tolist()
        raise ValueError(
            f"Problem {problem} of the batch has no weight in group {labels[group]}. Leave it out."
        )
    baseline = 0 if reference is None else find_label("reference", reference, labels)
    with without_autocast(weights.device):
        # Centred, so that a large offset does not cost single precision its digits.
        centred = values - (masses[..., :1, :] @ values).detach()
        means = masses @ centred
    others = torch.cat([means[..., :baseline, :], means[..., baseline + 1 :, :]], -2)
    effects = others - means[..., baseline, None, :]
    if treatment is not None:
        first_stage = effects[..., -1:]
        rounding = 16 * torch.finfo(torch.promote_types(dtype, torch.float32)).eps
        if (first_stage.abs() <= rounding * values[..., -1].abs().max()).any():
            raise ValueError("The first stage is zero: z does not move the treatment, so there is no LATE.")
        effects = effects[..., :-1] / first_stage
    effects = effects.squeeze(-2).to(dtype)
    return effects if several else effects[..., 0]


def _read_batch(
    y: Any, z: Any, weights: Any, treatment: Any
) -> tuple[Tensor, Tensor, Tensor, torch.dtype, bool]:
    """Return the values (..., n, K), the labels, the weights, the result's dtype, and if y has columns."""
    y, z, weights, treatment = paired(y=y, z=z, weights=weights, treatment=treatment)
    findings = Findings()
    weights = as_tensor(weights, "weights", exact=True)
    column = weights.ndim > 1 and weights.shape[-1] == 1  # a problem of one row could not hold two groups
    weights = weights[..., 0] if column else weights

    def per_row(value: Any, name: str) -> Tensor:
        value = as_tensor(value, name, weights, exact=True)
        findings.finite(value, name)
        return value[..., 0] if value.shape == (*weights.shape, 1) and (column or name != "y") else value

    y = per_row(y, "y")
    z = per_row(z, "z")
    several = y.ndim == weights.ndim + 1
    dtype = torch.promote_types(y.dtype, weights.dtype)
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    columns = [_like_weights("y", y if several else y[..., None], weights)]
    if treatment is not None:
        columns.append(_like_weights("treatment", per_row(treatment, "treatment")[..., None], weights))
    findings.weights(weights, "weights")
    findings.labels(z)
    findings.report()
    values = torch.cat([each.to(widest(weights.device)) for each in columns], -1)  # out of TF32's reach
    return values, _like_weights("z", z.long()[..., None], weights)[..., 0], weights, dtype, several


def _like_weights(name: str, columns: Tensor, weights: Tensor) -> Tensor:
    """Broadcast (..., n, k) over the weights' batch."""
    shape = columns.shape[:-1]
    fits = 0 < len(shape) <= weights.ndim and shape[-1] == weights.shape[-1]
    if not (
        fits
        and all(size in (1, other) for size, other in zip(shape[::-1], weights.shape[::-1], strict=False))
    ):
        raise ValueError(
            f"{name} has rows of shape {tuple(shape)}, but weights has shape {tuple(weights.shape)}."
        )
    return columns.expand(*weights.shape, -1)
