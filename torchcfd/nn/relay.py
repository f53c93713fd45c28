"""Solving on the CPU for a device without float64, such as a Mac's GPU. Autograd follows each move."""

from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcfd.kernels.base import Kernel, Summand
from torchcfd.nn.rows import Rows
from torchcfd.nn.settings import Settings


class _Relayed(Kernel):
    """A kernel whose parameters and encoders stay on their device, and whose output comes to the CPU."""

    def __init__(self, kernel: Kernel, like: Tensor) -> None:
        super().__init__()
        self.kernel = kernel
        self.device = like.device

    def _summands(self, x: Tensor) -> list[Summand]:
        summands = self.kernel._summands(x.float().to(self.device))
        return tree_map_only(Tensor, lambda each: each.cpu().double(), summands)


def to_cpu(kernel: Kernel, settings: Settings, rows: Rows) -> tuple[Kernel, Settings, Rows]:
    ridge = settings.ridge.cpu() if isinstance(settings.ridge, Tensor) else settings.ridge
    moved = Rows._make([each.cpu() if isinstance(each, Tensor) else each for each in rows])
    return _Relayed(kernel, rows.x), settings._replace(ridge=ridge), moved
