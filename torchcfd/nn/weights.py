"""`CFDWeights`, and the same as a function."""

import secrets
from typing import Any

from torch import Size, Tensor, nn

from torchcfd.checks.arguments import check_target
from torchcfd.checks.deferred import Watched
from torchcfd.kernels import Kernel, as_kernel
from torchcfd.nn import relay, sharing
from torchcfd.nn.balancing import balance_rows
from torchcfd.nn.moments import Columns
from torchcfd.nn.plain.entry import balance_plainly
from torchcfd.nn.rows import Rows, check_dose_given, check_shapes
from torchcfd.nn.settings import Ridge, Settings, check
from torchcfd.nn.static import balance_statically
from torchcfd.solvers import Solution
from torchcfd.support.devices import has_float64
from torchcfd.support.ranks import Ranks

_OF_X = Columns()


def _in_batch_shape(fields: dict[str, Any], batch: Size) -> Solution:
    for name, each in fields.items():
        if isinstance(each, Tensor):
            fields[name] = each.reshape((*batch, *each.shape[1:]))
    return Solution(**fields)


def _solve(
    kernel: Kernel, settings: Settings, caller: str, given: Rows, columns: Columns = _OF_X
) -> Solution:
    check(settings)
    check_target(settings.estimand, given.target, given.target_weight)
    check_dose_given(given, settings.continuous)
    ranks = Ranks.of(settings.distributed)
    x = given.x
    if settings.solver == "static":
        rows, batch = check_shapes(given, "sample_weight", allow_empty=False)
        return _in_batch_shape(balance_statically(kernel, settings, rows, caller), batch)
    relayed = isinstance(x, Tensor) and not has_float64(x.device)
    if relayed:
        kernel, settings, given = relay.to_cpu(kernel, settings, given)
    rows, batch, sizes = sharing.join(ranks, given, "sample_weight")
    fields = balance_plainly(kernel, settings, rows, columns) or balance_rows(
        kernel, settings, rows, ranks, caller, columns
    )
    fields["weights"] = sharing.local_rows(ranks, fields["weights"], sizes)
    fields["objective"] = sharing.common(ranks, fields["objective"])
    if relayed:
        fields = {
            name: each.to(x.device) if isinstance(each, Tensor) else each for name, each in fields.items()
        }
    return _in_batch_shape(fields, batch)


class CFDWeights(Watched):
    """Weights that make each group's distribution match a target's. Batched and differentiable.

    With F_g the weighted group g, a its masses and T the target, they minimise

        Σ_g CFD²(F_g, T) + Σ_{g<h} CFD²(F_g, F_h) + ρ Σ_i a_i²

    over weights that are non-negative and have mean one in each group. Nothing is rescaled.

    Parameters
    ----------
    kernel : str or Kernel
        ``"energy"``, ``"gaussian"``, ``"laplacian"``, ``"matern"``, ``"student"``, or a module of
        `torchcfd.kernels`.
    estimand : {"ate", "att", "atc"}
        T is the whole sample, the group with the larger label, or the group with the smaller label.
    focal : number, optional
        For ``"att"`` and ``"atc"``, the label of the group that is T. Needed with more than two groups.
        The ATE's weights do not depend on it.
    three_way : bool
        Include the middle sum. The ATT and the ATC leave it out.
    ridge : float, "paper" or Tensor
        ρ as a multiple of v = mean k(x, x) − mean k(x, x′), so that it has no units. A tensor that
        requires a gradient, such as a Parameter, enters by its absolute value. ``"paper"`` is n_g²/n⁴.
    max_weight : float, optional
        An upper bound on the weights, at least 1.
    solver : {"auto", "active_set", "qpth", "matrix_free", "low_rank", "static"}
        ``"auto"`` is dense up to 2,000 rows and matrix-free beyond. The last two approximate. ``"static"``
        does a fixed amount of work in the precision of x, and never waits for the device: see `check`.
    backend : {"auto", "native", "keops", "torch", "static"}
    tol : float, optional
        The residual to reach. By default 1e-6 for the dense solvers, 1e-2 for ``"static"``, and 1e-3 for the
        others.
    max_iter : int, optional
        By default 300 factorisations for the dense solvers, and 3,000 passes for the others. ``"static"``
        always takes this many rounds: by default 10, or 13 with `max_weight`.
    rank : int, optional
        For ``solver="low_rank"``. By default 512.
    distributed : bool or ProcessGroup
        Treat all ranks' rows as one sample. Each rank passes its own rows, and gets their weights.
    continuous : bool
        z is a dose, and the weights make it independent of x while both keep their distributions. With a
        target, x takes the target's distribution instead. The weights have mean one, and a gradient in the
        dose too. Give the dose and the columns of x spreads near one.
    moments : int, optional
        Also hold the target's mean of each column's powers, up to this one, in every weighted group. For a
        dose, also keep the sample's means of the dose's powers, and leave the dose uncorrelated with the
        powers of x. If no weights can, a ValueError names the columns and the least tolerance that would do.
    moment_tolerance : float
        The standardised mean difference, or for a dose the correlation, that a moment may keep.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([[0.0], [1.0], [1.0], [0.0], [0.0], [1.0]])
    >>> z = torch.tensor([0, 0, 0, 1, 1, 1])
    >>> CFDWeights(ridge=1e-6)(x, z)
    tensor([1.5000, 0.7500, 0.7500, 0.7500, 0.7500, 1.5000])
    """

    ridge: Ridge
    continuous: bool = False
    moments: int | None = None
    moment_tolerance: float = 0.0

    def __init__(
        self,
        kernel: str | Kernel = "energy",
        *,
        estimand: str = "ate",
        focal: float | None = None,
        three_way: bool = True,
        ridge: Ridge = 0.01,
        max_weight: float | None = None,
        solver: str = "auto",
        backend: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        rank: int | None = None,
        distributed: Any = False,
        continuous: bool = False,
        moments: int | None = None,
        moment_tolerance: float = 0.0,
    ) -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)
        self.estimand = estimand
        self.focal = focal
        self.three_way = three_way
        self.max_weight = max_weight
        self.solver = solver
        self.backend = backend
        self.tol = tol
        self.max_iter = max_iter
        self.rank = rank
        self.distributed = distributed
        self.continuous = continuous
        self.moments = moments
        self.moment_tolerance = moment_tolerance
        if isinstance(ridge, Tensor) and not isinstance(ridge, nn.Parameter) and not ridge.requires_grad:
            self.register_buffer("ridge", ridge)
        else:
            self.ridge = ridge
        self._name = secrets.token_hex(8)
        check(self._settings())

    def _settings(self) -> Settings:
        return Settings(**{name: getattr(self, name) for name in Settings._fields})

    def solve(
        self,
        x: Tensor,
        z: Tensor | None = None,
        sample_weight: Tensor | None = None,
        target: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        target_weight: Tensor | None = None,
    ) -> Solution:
        """As calling the layer, but return the `Solution`: the weights, and how the solver ended."""
        given = Rows(x, z, sample_weight, mask, target, target_weight)
        return _solve(self.kernel, self._settings(), self._name, given)

    def forward(
        self,
        x: Tensor,
        z: Tensor | None = None,
        sample_weight: Tensor | None = None,
        target: Tensor | None = None,
        mask: Tensor | None = None,
        *,
        target_weight: Tensor | None = None,
    ) -> Tensor:
        """Return the weights, (..., n), in the dtype of x. Leading dimensions broadcast.

        Parameters
        ----------
        x : Tensor, (..., n, d)
        z : Tensor, (..., n), optional
            Group labels: booleans or whole numbers. With ``continuous=True``, doses. With a `target` it may
            be left out, and all rows are then one group.
        sample_weight : Tensor, (..., n), optional
            Non-negative sampling weights. They are included in the result. A row with zero gets zero,
            and does not count in its group's mean.
        target : Tensor, (..., m, d), optional
            Another sample to weight toward. One group is then enough. It needs no labels or doses.
        mask : Tensor of bool, (..., n), optional
            False for padding, which may hold anything and gets a weight of zero.
        target_weight : Tensor, (..., m), optional
            Non-negative weights of the target's rows. Zeros serve as its mask.
        """
        return self.solve(x, z, sample_weight, target, mask, target_weight=target_weight).weights

    def extra_repr(self) -> str:
        shown = []
        for name, default in Settings._field_defaults.items():
            value = getattr(self, name)
            if isinstance(value, Tensor):
                shown.append(f"{name}=<{type(value).__name__}>")
            elif value != default:
                shown.append(f"{name}={value!r}")
        return ", ".join(shown)


def solve_with(layer: CFDWeights, rows: Rows, columns: Columns, **changes: Any) -> Solution:
    """Solve with the moments of other `columns` than x, or with some settings changed."""
    return _solve(layer.kernel, layer._settings()._replace(**changes), layer._name, rows, columns)


def cfd_weights(
    x: Tensor,
    z: Tensor | None = None,
    kernel: str | Kernel = "energy",
    *,
    sample_weight: Tensor | None = None,
    target: Tensor | None = None,
    mask: Tensor | None = None,
    target_weight: Tensor | None = None,
    estimand: str = "ate",
    focal: float | None = None,
    three_way: bool = True,
    ridge: Ridge = 0.01,
    max_weight: float | None = None,
    solver: str = "auto",
    backend: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    rank: int | None = None,
    distributed: Any = False,
    continuous: bool = False,
    moments: int | None = None,
    moment_tolerance: float = 0.0,
) -> Tensor:
    """Return balancing weights, (..., n). The arguments are those of `CFDWeights` and of its call.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([[0.0], [1.0], [2.0], [1.0]])
    >>> cfd_weights(x, torch.tensor([0, 0, 0, 1]), estimand="att", max_weight=2.0)
    tensor([0.5000, 2.0000, 0.5000, 1.0000])
    """
    settings = Settings(
        estimand=estimand,
        focal=focal,
        three_way=three_way,
        ridge=ridge,
        max_weight=max_weight,
        solver=solver,
        backend=backend,
        tol=tol,
        max_iter=max_iter,
        rank=rank,
        distributed=distributed,
        continuous=continuous,
        moments=moments,
        moment_tolerance=moment_tolerance,
    )
    given = Rows(x, z, sample_weight, mask, target, target_weight)
    return _solve(as_kernel(kernel), settings, "", given).weights
