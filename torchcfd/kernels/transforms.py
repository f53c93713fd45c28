"""A kernel on transformed rows."""

from typing import cast

from torch import Tensor, nn

from torchcfd.kernels.base import Kernel, Positive, Summand, as_kernel, describe, per_column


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
        self.kernel = as_kernel(kernel)
        self.encoder = encoder

    def _built_in(self, x: Tensor) -> list[Summand]:
        dtypes = [parameter.dtype for parameter in self.encoder.parameters()]
        rows = x.flatten(0, 1)
        encoded = self.encoder(rows.to(dtypes[0]) if dtypes else rows)
        if encoded.ndim != 2 or len(encoded) != len(rows):
            raise ValueError(
                f"The encoder must return ({len(rows)}, width), but returned {tuple(encoded.shape)}."
            )
        return self.kernel._summands(encoded.to(x.dtype).unflatten(0, x.shape[:2]))
