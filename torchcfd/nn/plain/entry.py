"""Which calls take the fast path, and their points, moments and result."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import is_number
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel
from torchcfd.nn.moments import Columns
from torchcfd.nn.plain.design import Design, Unusual, design_of, expect, present_rows
from torchcfd.nn.plain.solve import Inputs, Solve
from torchcfd.nn.rows import Rows
from torchcfd.nn.sampling import limit_freedom
from torchcfd.nn.settings import Settings
from torchcfd.operators.backends import native
from torchcfd.operators.binding import bind
from torchcfd.operators.operator import rows_at
from torchcfd.solvers import active_set
from torchcfd.solvers.choice import DENSE_ROWS
from torchcfd.support.ops import is_eager

_MOST_ENTRIES = 2**24  # of the matrices, which are kept for the backward pass

# The settings and the fields of `Rows` that this path reads. Every other one must be at its default.
_SETTINGS = {
    "estimand",
    "three_way",
    "ridge",
    "max_weight",
    "solver",
    "backend",
    "tol",
    "max_iter",
    "moments",
}
_SETTINGS |= {"distributed"}  # the ranks' rows have been joined already
_ROW_FIELDS = {"x", "z", "weight", "mask", "target", "target_weight"}
_ESTIMANDS = {"ate", "att", "atc"}


def _others_are_default(record: Settings | Rows, handled: set[str]) -> bool:
    """Whether each field that is not `handled` has its default, or None if it has no default."""
    for name in record._fields:
        if name not in handled:
            value = getattr(record, name)
            default = record._field_defaults.get(name)
            if type(value) is not type(default) or value != default:
                return False
    return True


def _applies(kernel: Kernel, settings: Settings, rows: Rows) -> bool:
    """Whether the call is one that this path handles, judged without reading any tensor's values."""
    x = rows.x
    batch, n = rows.z.shape
    return (
        all(is_eager(each) for each in rows if isinstance(each, Tensor))
        and x.device.type == "cpu"
        and native.KERNELS is not None
        and _others_are_default(rows, _ROW_FIELDS)
        and _others_are_default(settings, _SETTINGS)
        and settings.estimand in _ESTIMANDS
        and settings.solver in ("auto", "active_set")
        and settings.backend in ("auto", "native")
        and is_number(settings.ridge)
        and float(settings.ridge) >= 1e-4
        and all(type(each).formula is Kernel.formula for each in kernel.modules() if isinstance(each, Kernel))
        and n <= DENSE_ROWS
        and 0 < batch * n * n <= _MOST_ENTRIES
    )


def _points(rows: Rows, present: np.ndarray | None) -> Tensor:
    """The rows, and then any target. As in `check_values`, a masked row lies amid the others."""
    x = rows.x.double()
    if present is not None:
        is_present = torch.from_numpy(present)[..., None]
        middle = x.detach().where(is_present, 0.0).sum(1, keepdim=True) / is_present.sum(1, keepdim=True)
        x = x.where(is_present, middle)
    x = x if rows.target is None else torch.cat([x, rows.target.double()], 1)
    expect(math.isfinite(x.detach().sum()))
    return x


def _features(points: Tensor, design: Design, order: int) -> Tensor:
    """The columns' powers, less their means in the target. With no tolerance, their units do not matter."""
    values = points.detach()
    if not (counted := design.aims.any(1)).all():
        first = rows_at(values, torch.from_numpy(counted.argmax(1))[:, None])
        values = values.where(torch.from_numpy(counted)[..., None], first)
    low, high = values.aminmax(dim=1, keepdim=True)
    scaled = (points - (low + high) / 2) * (4 / (high - low)).nan_to_num_(posinf=0.0)
    if order > 1:  # the higher powers of a column with two values would only repeat it
        has_more = ((values > low) & (values < high)).any(1, keepdim=True)
        scaled = torch.cat([scaled, *(scaled**power * has_more for power in range(2, order + 1))], 2)
    centred = scaled - torch.from_numpy(design.aims[:, :1]) @ scaled
    return centred[:, : design.group.shape[1]]


def _balance(kernel: Kernel, settings: Settings, rows: Rows) -> dict[str, Any]:
    present = present_rows(rows)
    design = design_of(rows, present, settings)
    points = _points(rows, present)
    pool = design.aims[:, 1]
    gram, bandwidth = bind(
        kernel, points, settings.backend, None if pool.all() else torch.from_numpy(pool > 0)
    )
    damping = None
    if rows.weight is not None:
        limit = limit_freedom(gram, design.sampled_groups(), torch.from_numpy(pool[:, : rows.z.shape[1]]))
        gram = limit.gram
        damping = torch.stack([limit.stress, limit.added, limit.ridge])
    features = _features(points, design, int(settings.moments)) if settings.moments else None
    tensors = [each for slots in gram.slots() for each in slots if each is not None]
    inputs = Inputs(gram.diagonal(), damping, features)
    weights, value, residual, rounds = Solve.apply(gram, design, settings, *inputs, *tensors)
    dtype = working_dtype(rows.x)
    return {
        "weights": weights.to(rows.x.dtype),
        "objective": (value if damping is None else value / damping[0]).to(dtype),
        "residual": residual.to(dtype),
        "converged": residual <= float(settings.tol or active_set.TOLERANCE),
        "iterations": rounds,
        "solver": "active_set",
        "backend": gram.backend,
        "bandwidth": None if bandwidth is None else bandwidth.to(dtype),
    }


def balance_plainly(
    kernel: Kernel, settings: Settings, rows: Rows, columns: Columns
) -> dict[str, Any] | None:
    """Return what ``balance_rows`` would, or None if the call needs it."""
    if torch.compiler.is_compiling() or not _applies(kernel, settings, rows):
        return None
    if settings.moments and columns.values is not None:
        return None
    try:
        with np.errstate(all="ignore"):
            return _balance(kernel, settings, rows)
    except Unusual:
        return None
