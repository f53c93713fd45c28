"""The criterion by which a kernel is trained for a two-sample test."""

import secrets

import torch
from torch import Tensor, nn

from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import flatten, working_dtype
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.operators.backends.choice import check_backend
from torchcfd.operators.differentiable import multiply
from torchcfd.operators.flatness import bind_checked
from torchcfd.operators.lazy_gram import pooled

# The standard error is at least this many rounding errors of a mean kernel value. Without a floor, training
# could flatten the kernel until the ratio is one of two rounding errors.
_ROUNDING_ERRORS = 16


def check_two_rows(name: str, rows: int) -> None:
    if rows < 2:
        raise ValueError(
            f"{name} has a single row, and each sample needs at least two: the unbiased CFD² compares "
            "different rows of a sample with each other."
        )


class PowerLoss(nn.Module):
    """Minus the unbiased CFD² (MMD²) of two samples, divided by its standard error.

    The power of a test grows with this ratio t, so minimising the loss trains a kernel for power
    (Sutherland and others 2017; Liu and others 2020). With f the witness function, evaluated at each row
    without that row, CFD² = mean f(x) − mean f(y), and its variance is 4 (Var f(x) / n + Var f(y) / m).

    It takes memory linear in n and m, and is differentiable in the points and the kernel's parameters.
    Test the trained kernel on other rows, as `two_sample_test` does.

    Parameters
    ----------
    kernel : str or Kernel
    backend : {"auto", "native", "keops", "torch"}

    Examples
    --------
    >>> import torch, torchcfd
    >>> x, y = torch.randn(2, 200, 3, generator=torch.Generator().manual_seed(0))
    >>> criterion = PowerLoss(torchcfd.kernels.Gaussian([1.0, 1.0, 1.0], learnable=True))
    >>> criterion(x, y + torch.tensor([0.0, 0.0, 1.0])).backward()
    >>> criterion.kernel.log_bandwidth.grad.shape
    torch.Size([3])
    """

    def __init__(self, kernel: str | Kernel = "gaussian", *, backend: str = "auto") -> None:
        super().__init__()
        check_backend(backend)
        self.kernel = as_kernel(kernel)
        self.backend = backend
        self._name = secrets.token_hex(8)  # a flat kernel is reported once for each name

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        """Return −t, of shape (...), for samples of shapes (..., n, d) and (..., m, d)."""
        findings = Findings()
        x, y, batch = pooled(x, y, findings)
        n = x.shape[-2]
        m = y.shape[-2]
        check_two_rows("x", n)
        check_two_rows("y", m)
        points = torch.cat([flatten(x, batch, 2), flatten(y, batch, 2)], 1).to(working_dtype(x, y))
        every_row = torch.ones_like(points[..., 0], dtype=torch.bool)
        gram = bind_checked(self.kernel, points, self.backend, every_row, None, findings, self._name)
        in_x = torch.arange(n + m, device=points.device) < n
        member = torch.stack([in_x, ~in_x], 1).to(points.dtype).expand(len(points), -1, -1)
        # (B, n + m, 2): each row's mean kernel value with the other rows of x, and with those of y.
        sums = multiply(gram, member.contiguous()) - gram.diagonal()[..., None] * member
        means = sums / (member.sum(1, keepdim=True) - member)
        at_x, at_y = (means[..., 0] - means[..., 1]).split([n, m], 1)
        variance = 4 * (at_x.var(1) / n + at_y.var(1) / m)
        limits = torch.finfo(points.dtype)
        floor = _ROUNDING_ERRORS * limits.eps * means.detach().abs().mean((1, 2)) + limits.tiny**0.25
        ratio = (at_x.mean(1) - at_y.mean(1)) / (variance + floor.square()).sqrt()
        return -ratio.reshape(batch).to(torch.promote_types(x.dtype, y.dtype))
