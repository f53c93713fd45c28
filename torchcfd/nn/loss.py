"""The imbalance between groups, as a training penalty."""

import secrets
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arguments import check_target
from torchcfd.checks.deferred import Watched
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.nn import sharing
from torchcfd.nn.rows import Rows, check_dose_given, check_values, split_dose, target_masses
from torchcfd.nn.static_loss import static_loss
from torchcfd.operators.backends.choice import check_backend
from torchcfd.operators.differentiable import multiply, pairwise_imbalance
from torchcfd.operators.dose import margin_weights, with_dose
from torchcfd.operators.flatness import bind_checked
from torchcfd.support.ranks import Ranks
from torchcfd.support.words import choose


def _are_two_samples(x: Any, z: Any) -> bool:
    """Whether z looks like a second set of points, passed by mistake in place of the labels."""
    if not (isinstance(x, Tensor) and isinstance(z, Tensor) and 2 <= x.ndim == z.ndim):
        return False
    return z.shape[-1] == x.shape[-1] != x.shape[-2] and (z.shape[-1] > 1 or z.shape != x.shape)


class CFDLoss(Watched):
    """Σ_{g<h} CFD²(F_g, F_h), the squared distance between the weighted groups, summed over pairs.

    It takes memory linear in n, and is differentiable in the points, the weights and the kernel's
    parameters. A `target` counts as one more group. A problem with a single group has a loss of zero.

    Parameters
    ----------
    kernel : str or Kernel
    backend : {"auto", "native", "keops", "torch", "static"}
        ``"static"`` stores the Gram matrix, and never waits for the device: see `check`.
    reduction : {"none", "mean", "sum"}
        Over the batch dimensions.
    distributed : bool or ProcessGroup
        Treat all ranks' rows as one sample. Every rank gets the same loss.
    continuous : bool
        z is a dose. The loss is then what `CFDWeights` minimises: the weighted distance covariance of the
        dose with x (HSIC, for other kernels), plus how far the weights move the two marginal distributions.
        It has a gradient in the dose too.

    Examples
    --------
    >>> import torch
    >>> CFDLoss()(torch.tensor([[0.0], [2.0], [1.0]]), torch.tensor([0, 0, 1]))
    tensor(1.)
    """

    # Defaults for a loss that an earlier release pickled. A flat kernel is reported once for each name.
    _name = "stored loss"
    continuous = False

    def __init__(
        self,
        kernel: str | Kernel = "energy",
        *,
        backend: str = "auto",
        reduction: str = "none",
        distributed: Any = False,
        continuous: bool = False,
    ) -> None:
        super().__init__()
        check_backend(backend)
        choose("reduction", reduction, ("none", "mean", "sum"))
        choose("continuous", continuous, (True, False))
        if backend == "static" and distributed is not False:
            raise ValueError(
                "backend='static' cannot take distributed=, since the ranks wait for each other."
            )
        self.kernel = as_kernel(kernel)
        self.backend = backend
        self.continuous = continuous
        self.reduction = reduction
        self.distributed = distributed
        self._name = secrets.token_hex(8)

    def forward(
        self,
        x: Tensor,
        z: Tensor | None = None,
        weights: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        target: Tensor | None = None,
        target_weight: Tensor | None = None,
    ) -> Tensor:
        """Return the loss, in the dtype of x.

        Parameters
        ----------
        x : Tensor, (..., n, d)
        z : Tensor, (..., n), optional
            Group labels: booleans or whole numbers. With ``continuous=True``, doses. With a `target` it may
            be left out, and all rows are then one group.
        weights : Tensor, (..., n), optional
            Non-negative, and normalised within each group. A median bandwidth does not use them.
        mask : Tensor of bool, (..., n), optional
            False for padding, which may hold anything.
        target : Tensor, (..., m, d), optional
            Another sample to compare with. For a dose, it is the distribution that x should have.
        target_weight : Tensor, (..., m), optional
            Non-negative weights of the target's rows.
        """
        if z is not None and _are_two_samples(x, z):
            raise ValueError(
                f"z has shape {tuple(z.shape)} and x has shape {tuple(x.shape)}, but CFDLoss takes all rows "
                "and their group labels. To compare two sets of points, pass the second as target=, or call "
                "torchcfd.squared_cfd(source, target)."
            )
        given = Rows(x, z, weights, mask, target, target_weight)
        return loss_with(self, given, self.backend)


def loss_with(module: CFDLoss, given: Rows, backend: str) -> Tensor:
    """The module's loss, on this back end."""
    check_target("ate", given.target, given.target_weight)
    check_dose_given(given, module.continuous)
    ranks = Ranks.of(module.distributed)
    rows, batch, _ = sharing.join(ranks, given, "weights")
    if backend == "static":
        loss = static_loss(module.kernel, rows, module.continuous, module._name)
    else:
        loss = _matrix_free(module, rows, ranks, backend)
    loss = sharing.common(ranks, loss.clamp(min=0)).reshape(batch)
    loss = loss.mean() if module.reduction == "mean" else loss.sum() if module.reduction == "sum" else loss
    return loss.to(rows.x.dtype)


def _matrix_free(module: CFDLoss, rows: Rows, ranks: Ranks, backend: str) -> Tensor:
    findings = Findings()
    dtype = working_dtype(rows.x)
    rows, dose = split_dose(rows, dtype, findings) if module.continuous else (rows, None)
    points, groups = check_values(rows, dtype, "weights", findings)
    masses = groups.masses
    label = groups.label
    is_row = label >= 0
    counted = is_row
    if rows.target is not None:
        of_target = target_masses(rows, dtype, findings)
        points = torch.cat([points, rows.target.to(dtype)], 1)
        masses = torch.cat([masses, of_target], 1)
        label = torch.cat([label, groups.number[:, None].expand_as(of_target)], 1)
        counted = torch.cat([is_row, (of_target > 0) & (dose is None)], 1)
    gram = bind_checked(module.kernel, points, backend, masses > 0, counted, findings, module._name)
    if dose is None:
        return pairwise_imbalance(gram.sharded(ranks), masses, label)
    pool = is_row.to(dtype) / is_row.sum(1, keepdim=True).clamp(min=1)
    target = None if rows.target is None else torch.nn.functional.pad(of_target, (pool.shape[1], 0))
    gram = with_dose(gram.sharded(ranks), dose, pool, margin_weights(points.shape[2]), target=target).gram
    return (groups.masses * multiply(gram, groups.masses[..., None])[..., 0]).sum(1)
