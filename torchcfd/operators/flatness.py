"""Warns of a flat kernel, whose bandwidth is far too large or too small for the distances between rows."""

import torch
from torch import Tensor

from torchcfd.checks.findings import Findings
from torchcfd.kernels import Kernel
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import entries
from torchcfd.operators.operator import Operator, rows_at

_PROBED_ROWS = 32


def note_flatness(
    findings: Findings, wide: Tensor, narrow: Tensor, bandwidth: Tensor | None, once_for: str = ""
) -> None:
    """Add a warning for the problems (B,) whose bandwidth is too `wide`, and one for those too `narrow`."""
    for offending, problem in (
        (wide, "large for x that all rows look alike"),
        (narrow, "small for x that no row is near another"),
    ):
        findings.warning(
            offending,
            "The kernel is flat: its bandwidth"
            + ("" if bandwidth is None else ", {:.3g},")
            + f" is so {problem}, and it measures little imbalance. Rescale x, or leave the bandwidth to the "
            "median heuristic.",
            None if bandwidth is None else bandwidth.reshape(len(wide), -1).amax(1),
            once_for,
        )


def has_bandwidth(kernel: Kernel) -> bool:
    """Whether any bandwidth is given or learned. The median alone never makes a kernel flat."""
    return any([getattr(each, "bandwidth", None) is not None for each in kernel.modules()])  # noqa: C419


def bind_checked(
    kernel: Kernel,
    points: Tensor,
    backend: str,
    probed: Tensor,
    counted: Tensor | None,
    findings: Findings,
    once_for: str = "",
) -> Operator:
    """Bind the kernel, and report the `findings`.

    A bandwidth that the user gave is tested for flatness on a few of the `probed` rows. That test joins the
    same report, so it adds no synchronisation with the device.
    """
    if not has_bandwidth(kernel):
        return bind(kernel, findings.before(points), backend, counted)[0]
    gram, bandwidth = bind(kernel, points.nan_to_num(0.0, 0.0, 0.0), backend, counted)
    with torch.no_grad():
        rows = probed.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :_PROBED_ROWS]
        pairs = probed[..., None] & probed.gather(1, rows)[:, None]
        others = pairs & (torch.arange(points.shape[1], device=points.device)[:, None] != rows[:, None])
        values = entries(gram.against(gram.take(rows)))
        peak = gram.diagonal()[:, 0]
        differ = ((points != rows_at(points, rows[:, :1])).any(2) & probed).any(1) & (peak > 0)
        drop = ((peak[:, None, None] - values) * pairs).sum((1, 2)) / pairs.sum((1, 2)).clamp(min=1)
        near = (values * others).sum(1).abs().mean(1)
    wide = drop <= 1e-6 * peak
    narrow = near <= 1e-4 * peak
    note_flatness(findings, differ & wide, differ & narrow, bandwidth, once_for)
    zero = findings.before(points.new_zeros(()))  # adding it keeps a compiler from dropping the report
    return gram.map_points(lambda x: x + zero)
