"""The kernel of any density that can be sampled."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcfd.checks.arguments import as_count
from torchcfd.checks.tensors import as_tensor
from torchcfd.kernels.base import Kernel, Positive, Summand
from torchcfd.kernels.sampling import DEFAULT_FREQUENCIES, draw, frequencies_from
from torchcfd.support.devices import widest


class Spectral(Kernel):
    """k = the mean of cos(tᵀδ/γ) over L frequencies t. A product with it costs O(nL).

    Parameters
    ----------
    distribution : Distribution, Module or Tensor
        Where the frequencies come from:

        - a ``torch.distributions`` object over vectors, or over numbers for independent coordinates;
        - a module whose ``forward()`` returns such an object, to learn the density. Each call draws
          again with ``rsample`` from the same noise;
        - the frequencies themselves, (L, d).
    num_frequencies : int, optional
        L. The kernel's error falls as 1/√L. By default 4,096.
    bandwidth, learnable
        As for `Kernel`. The frequencies are in units of 1/γ, so ``bandwidth=1.0`` uses them as they are.
    learn_frequencies : bool
        Make the frequencies a parameter.
    seed : int
        Seeds the draws. The global random stream is left alone.

    Examples
    --------
    >>> import torch
    >>> kernel = Spectral(torch.distributions.Laplace(0.0, 1.0), num_frequencies=256)
    >>> kernel.frequencies(width=3).shape
    torch.Size([256, 3])
    """

    draws: Tensor | None

    def __init__(
        self,
        distribution: Any,
        num_frequencies: int | None = None,
        bandwidth: Positive | None = None,
        learnable: bool = False,
        *,
        learn_frequencies: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__(bandwidth, learnable)
        self.num_frequencies = DEFAULT_FREQUENCIES if num_frequencies is None else num_frequencies
        as_count("num_frequencies", self.num_frequencies, 1)
        self.seed = seed
        draws: Tensor | None = None
        if isinstance(distribution, torch.distributions.Distribution):
            with torch.enable_grad():
                draws = draw(distribution, self.num_frequencies, seed)
            if draws.requires_grad and not learn_frequencies:
                draws = None  # its parameters are being learned, so draw afresh at each call
        elif not isinstance(distribution, nn.Module):
            draws = self._given(distribution, num_frequencies)
            self.num_frequencies = len(draws)
        elif learn_frequencies:
            raise ValueError(
                "learn_frequencies=True needs frequencies or a distribution; a module learns its density."
            )
        self.density = distribution if draws is None else None
        if isinstance(draws, nn.Parameter):
            self.draws = draws
        elif draws is not None and learn_frequencies:
            self.draws = nn.Parameter(draws.detach())
        else:
            self.register_buffer("draws", draws)

    @staticmethod
    def _given(frequencies: Any, count: int | None) -> Tensor:
        given = as_tensor(frequencies, "Spectral's distribution")
        if given.ndim != 2 or given.numel() == 0 or count not in (None, len(given)):
            raise ValueError(
                f"Frequencies must have shape ({count or 'L'}, d), but have {tuple(given.shape)}."
            )
        if not given.isfinite().all():
            raise ValueError("The frequencies hold NaN or infinite values.")
        if given.requires_grad:
            return given
        return given.clone() if given.is_floating_point() else given.to(widest(given.device))

    def frequencies(self, width: int) -> Tensor:
        """Return the (L, width) frequencies, before they are divided by the bandwidth."""
        if self.draws is not None:
            return frequencies_from(self.draws, width)
        distribution = self.density() if isinstance(self.density, nn.Module) else self.density
        return frequencies_from(draw(distribution, self.num_frequencies, self.seed), width)

    def _built_in(self, x: Tensor) -> list[Summand]:
        return [self._summand(x, "spectral", parameters=(self.frequencies(x.shape[2]),))]

    def extra_repr(self) -> str:
        return f"num_frequencies={self.num_frequencies}, {super().extra_repr()}".rstrip(", ")
