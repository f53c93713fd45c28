"""Kernels made from other kernels."""

from typing import cast

from torch import Tensor, nn

from torchcfd.kernels.base import Kernel, Positive, Summand, describe, per_column
from torchcfd.kernels.densities import as_kernel


def _times(new: Tensor, old: Tensor | None) -> Tensor:
    return new if old is None else new * old.to(new.device)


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


class Rescaled(Kernel):
    """A kernel on columns multiplied by `scales`. A median bandwidth follows the scaled columns.

    Parameters
    ----------
    kernel : Kernel or str
    scales : sequence or Tensor
        One per column. A larger scale makes a column count for more, and a fixed zero leaves it out.
    learnable : bool
        Learn the scales, through their logarithms.

    Examples
    --------
    >>> import torch
    >>> [tuple(p.shape) for p in Rescaled("energy", torch.ones(4), learnable=True).parameters()]
    [(4,)]
    """

    def __init__(self, kernel: Kernel | str, scales: Positive, learnable: bool = False) -> None:
        super().__init__()
        self.kernel = as_kernel(kernel)
        self._hold("scales", scales, learnable, allow_zero=True)

    @property
    def scales(self) -> Tensor:
        return cast(Tensor, self._held("scales"))

    def _built_in(self, x: Tensor) -> list[Summand]:
        return self.kernel._summands(x * per_column(self.scales, "scales", x))

    def extra_repr(self) -> str:
        return f"scales={describe(self.scales)}"


class Encoded(Kernel):
    """A kernel on an encoder's output, k(f(x), f(x′)). A median bandwidth follows the encoded rows.

    Parameters
    ----------
    kernel : Kernel or str
    encoder : Module
        Maps rows, (rows, d), to (rows, width). It runs in its own dtype, and should treat each row alone.

    Examples
    --------
    >>> import torch, torchcfd
    >>> kernel = Encoded("energy", torch.nn.Linear(5, 2)) + 0.1 * torchcfd.kernels.Energy()
    >>> torchcfd.gram(kernel, torch.ones(3, 5)).shape
    torch.Size([3, 3])
    """

    def __init__(self, kernel: Kernel | str, encoder: nn.Module) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module):
            raise TypeError(f"encoder must be a torch.nn.Module, but got {type(encoder).__name__}.")
        self.kernel, self.encoder = as_kernel(kernel), encoder

    def _built_in(self, x: Tensor) -> list[Summand]:
        dtypes = [parameter.dtype for parameter in self.encoder.parameters()]
        rows = x.flatten(0, 1)
        encoded = self.encoder(rows.to(dtypes[0]) if dtypes else rows)
        if encoded.ndim != 2 or len(encoded) != len(rows):
            raise ValueError(
                f"The encoder must return ({len(rows)}, width), but returned {tuple(encoded.shape)}."
            )
        return self.kernel._summands(encoded.to(x.dtype).unflatten(0, x.shape[:2]))
