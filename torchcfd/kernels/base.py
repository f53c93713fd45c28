"""What every kernel has: a formula, a bandwidth, sums, and a description of itself for the operators."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from torchcfd.kernels.formulas import Pairs
from torchcfd.support import devices
from torchcfd.support.ops import name_of

Positive = float | Sequence[float] | Tensor
_ON_HOST: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}


class Summand(NamedTuple):
    """coefficient · formula(stretch · points / γ), where γ is `bandwidth` times the median distance."""

    points: Tensor  # (B, n, d)
    formula: str
    median: str | None  # "l1", "l2", or None to leave the median out
    bandwidth: Tensor | None = None
    stretch: float = 1.0
    coefficient: Tensor | None = None
    parameters: tuple[Tensor, ...] = ()  # frequencies, or the tensors of a user's formula


class Holder(nn.Module):
    """A module with positive quantities that may be learned.

    A learned one is stored as the parameter ``log_<name>``, so no step can make it negative; a fixed one
    as the buffer ``fixed_<name>``. A user's own Parameter is kept as ``signed_<name>`` and enters by its
    absolute value.
    """

    def _hold(self, name: str, value: Positive | None, learnable: bool, allow_zero: bool = False) -> None:
        """Check a positive quantity, and register it under one of its three names."""
        log = None
        fixed = None
        signed = None
        if value is not None:
            try:
                tensor = value if isinstance(value, Tensor) else torch.tensor(value, **_ON_HOST)
            except (TypeError, ValueError) as error:
                raise TypeError(
                    f"{name} must be a number or a sequence of numbers, but got {value!r}."
                ) from error
            valid = tensor >= 0 if allow_zero and not learnable else tensor > 0
            if tensor.ndim > 1 or tensor.numel() == 0 or not (valid & tensor.isfinite()).all():
                raise ValueError(
                    f"{name} must be a finite positive number, or a sequence of them, but got {value!r}."
                )
            if isinstance(tensor, nn.Parameter):
                signed = tensor
            elif learnable:
                keeps_dtype = isinstance(value, Tensor) and value.is_floating_point()
                dtype = tensor.dtype if keeps_dtype else torch.get_default_dtype()
                log = nn.Parameter(tensor.detach().log().to(dtype))
            else:
                fixed = (
                    tensor if tensor.requires_grad else tensor.to(devices.widest(tensor.device), copy=True)
                )
        self.register_parameter(f"log_{name}", log)
        self.register_parameter(f"signed_{name}", signed)
        self.register_buffer(f"fixed_{name}", fixed)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Holder":
        def narrowed_if_refused(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except TypeError:  # `.to()` a device without float64
                if tensor.dtype != torch.float64:
                    raise
                return fn(tensor.float())

        return super()._apply(narrowed_if_refused, recurse)

    def _held(self, name: str) -> Tensor | None:
        log = getattr(self, f"log_{name}")
        signed = getattr(self, f"signed_{name}")
        if log is not None:
            return log.exp()
        return getattr(self, f"fixed_{name}") if signed is None else signed.abs()


def beside(tensor: Tensor, x: Tensor) -> Tensor:
    """Cast a kernel's tensor to the device and dtype of x. One that is learned must be on that device."""
    if tensor.requires_grad and tensor.device != x.device:
        raise ValueError(
            f"The kernel's parameters are on {tensor.device}, but x is on {x.device}. Call .to() on it."
        )
    return devices.cast(tensor, x.device, x.dtype)


def per_column(values: Tensor, name: str, x: Tensor) -> Tensor:
    """Check that there is one value, or one per column of x, and cast the values as `beside` does."""
    if values.numel() not in (1, x.shape[2]):
        raise ValueError(f"The kernel has {values.numel()} {name}, but x has {x.shape[2]} columns.")
    return beside(values, x)


def describe(values: Tensor) -> str:
    is_one = values.numel() == 1 and not values.is_meta
    return f"{values.item():.6g}" if is_one else f"<{values.numel()} values>"


class Kernel(Holder):
    """A translation-invariant kernel k(x − x′), and with it a density over frequencies.

    Subclass it and define `formula` to make your own. Kernels add, and scale by positive numbers.

    Parameters
    ----------
    bandwidth : float, sequence or Tensor, optional
        One number, or one per column. By default, the median of the non-zero distances between rows.
    learnable : bool
        Learn the bandwidth, through its logarithm. With no bandwidth given, what is learned is a
        multiple of the median, starting at one.

    Attributes
    ----------
    median_distance : {"l2", "l1", None}
        The distance whose median is the default bandwidth. With None, the default is one.

    Examples
    --------
    >>> import torch, torchcfd
    >>> class Cauchy(Kernel):
    ...     def formula(self, pairs):
    ...         return 1 / (1 + pairs.squared_distance())
    >>> torchcfd.gram(Cauchy(bandwidth=2.0), torch.tensor([[0.0], [2.0]])).to_dense()
    tensor([[1.0000, 0.5000],
            [0.5000, 1.0000]])
    """

    median_distance: str | None = "l2"

    def __init__(self, bandwidth: Positive | None = None, learnable: bool = False) -> None:
        super().__init__()
        self._uses_median = bandwidth is None
        self._hold("bandwidth", 1.0 if bandwidth is None and learnable else bandwidth, learnable)

    @property
    def bandwidth(self) -> Tensor | None:
        """The bandwidth: None for the median, or its learned multiple of the median."""
        return self._held("bandwidth")

    def formula(self, pairs: Pairs) -> Any:
        """Return the kernel's value for all `pairs` of points, which are already divided by the bandwidth.

        It must be positive definite, at least on vectors that sum to zero. It may use the module's own
        parameters and buffers.
        """
        raise NotImplementedError(f"{type(self).__name__} must define formula(self, pairs).")

    def _formula_tensors(self) -> dict[str, Tensor]:
        """Return the parameters and buffers that a user's formula may read: all but the bandwidth."""
        tensors = {**dict(self.named_parameters()), **dict(self.named_buffers())}
        bandwidths = ("log_bandwidth", "fixed_bandwidth", "signed_bandwidth")
        return {
            name: each
            for name, each in tensors.items()
            if each.is_floating_point() and name not in bandwidths
        }

    def _summand(
        self, x: Tensor, formula: str, stretch: float = 1.0, parameters: tuple[Tensor, ...] = ()
    ) -> Summand:
        median = self.median_distance if self._uses_median else None
        return Summand(x, formula, median, self.bandwidth, stretch, None, parameters)

    def _built_in(self, x: Tensor) -> list[Summand]:
        raise NotImplementedError(f"{type(self).__name__} must define formula(self, pairs).")

    def _summands(self, x: Tensor) -> list[Summand]:
        """Describe the kernel on the points x (B, n, d), as the summands that the operators evaluate."""
        if type(self).formula is Kernel.formula:
            return self._built_in(x)
        return [self._summand(x, name_of(self), parameters=tuple(self._formula_tensors().values()))]

    def __add__(self, other: "Kernel") -> "Kernel":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> "Kernel":
        return self if other == 0 else NotImplemented  # so that sum() works

    def __mul__(self, factor: float | Tensor) -> "Kernel":
        if isinstance(factor, Kernel):
            return NotImplemented
        if not isinstance(factor, Tensor) and not 0 < factor < math.inf:
            raise ValueError(f"A kernel can be multiplied only by a positive number, but got {factor!r}.")
        return Sum(self, weights=factor)

    __rmul__ = __mul__

    def extra_repr(self) -> str:
        if self.bandwidth is None:
            return ""
        unit = " × median" if self._uses_median and self.median_distance else ""
        return f"bandwidth={describe(self.bandwidth)}{unit}"


class Sum(Kernel):
    """A sum of kernels with positive weights, which mixes their densities.

    ``k1 + k2`` and ``2.0 * k`` build one too. Each kernel keeps its own bandwidth.

    Parameters
    ----------
    *kernels : Kernel or str
    weights : sequence or Tensor, optional
        One per kernel. By default, ones.
    learnable : bool
        Learn the weights, through their logarithms.

    Examples
    --------
    >>> Sum("energy", "gaussian", weights=[1.0, 3.0], learnable=True).weights.tolist()
    [1.0, 3.0]
    """

    def __init__(
        self, *kernels: Kernel | str, weights: Positive | None = None, learnable: bool = False
    ) -> None:
        super().__init__()
        if not kernels:
            raise ValueError("Sum needs at least one kernel.")
        self.kernels = nn.ModuleList([as_kernel(kernel) for kernel in kernels])
        self._hold("weights", [1.0] * len(kernels) if weights is None else weights, learnable)
        if len(self.weights) != len(kernels):
            raise ValueError(f"Sum got {len(kernels)} kernels and {len(self.weights)} weights.")

    @property
    def weights(self) -> Tensor:
        return cast(Tensor, self._held("weights")).reshape(-1)

    def _built_in(self, x: Tensor) -> list[Summand]:
        weights = self.weights
        return [
            summand._replace(coefficient=_times(weights[position], summand.coefficient))
            for position, kernel in enumerate(self.kernels)
            for summand in cast(Kernel, kernel)._summands(x)
        ]


def _times(new: Tensor, old: Tensor | None) -> Tensor:
    if old is None:
        return new
    return new * (old.to(new.device) if devices.has_float64(new.device) else old.float().to(new.device))


BY_NAME: dict[str, type[Kernel]] = {}  # filled by ``densities.py``


def as_kernel(kernel: str | Kernel) -> Kernel:
    """Return the kernel itself, or a new one with default settings for its name."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, str) and kernel in BY_NAME:
        return BY_NAME[kernel]()
    problem = ValueError if isinstance(kernel, str) else TypeError
    raise problem(f"kernel must be one of {list(BY_NAME)} or a torchcfd.kernels module, but got {kernel!r}.")
