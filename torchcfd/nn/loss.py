"""The imbalance between groups, as a training penalty."""

import secrets
from typing import Any

from torch import Tensor, nn

from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.nn import sharing
from torchcfd.nn.rows import Rows, check_values, split_dose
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


class CFDLoss(nn.Module):
    """Σ_{g<h} CFD²(F_g, F_h), the squared distance between the weighted groups, summed over pairs.

    It takes memory linear in n, and is differentiable in the points, the weights and the kernel's
    parameters. A problem with a single group has a loss of zero.

    Parameters
    ----------
    kernel : str or Kernel
    backend : {"auto", "native", "keops", "torch"}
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
        self.kernel = as_kernel(kernel)
        self.backend = backend
        self.continuous = continuous
        self.reduction = reduction
        self.distributed = distributed
        self._name = secrets.token_hex(8)

    def forward(
        self, x: Tensor, z: Tensor, weights: Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        """Return the loss, in the dtype of x.

        Parameters
        ----------
        x : Tensor, (..., n, d)
        z : Tensor, (..., n)
            Group labels: booleans or whole numbers. With ``continuous=True``, doses.
        weights : Tensor, (..., n), optional
            Non-negative, and normalised within each group. A median bandwidth does not use them.
        mask : Tensor of bool, (..., n), optional
            False for padding, which may hold anything.
        """
        if _are_two_samples(x, z):
            raise ValueError(
                f"z has shape {tuple(z.shape)} and x has shape {tuple(x.shape)}, but CFDLoss takes all rows "
                "and their group labels. To compare two sets of points, call "
                "torchcfd.squared_cfd(source, target)."
            )
        ranks = Ranks.of(self.distributed)
        findings = Findings()
        rows, batch, _ = sharing.join(ranks, Rows(x, z, weights, mask), "weights")
        dtype = working_dtype(rows.x)
        rows, dose = split_dose(rows, dtype, findings) if self.continuous else (rows, None)
        points, groups = check_values(rows, dtype, "weights", findings)
        probed = groups.weight > 0
        counted = groups.label >= 0
        gram = bind_checked(self.kernel, points, self.backend, probed, counted, findings, self._name)
        if dose is None:
            loss = pairwise_imbalance(gram.sharded(ranks), groups.masses, groups.label)
        else:
            pool = counted.to(dtype) / counted.sum(1, keepdim=True).clamp(min=1)
            gram = with_dose(gram.sharded(ranks), dose, pool, margin_weights(points.shape[2])).gram
            loss = (groups.masses * multiply(gram, groups.masses[..., None])[..., 0]).sum(1)
        loss = sharing.common(ranks, loss.clamp(min=0)).reshape(batch)
        loss = loss.mean() if self.reduction == "mean" else loss.sum() if self.reduction == "sum" else loss
        return loss.to(rows.x.dtype)
