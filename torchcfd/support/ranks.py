"""The few collective operations that the library needs, over a ``torch.distributed`` process group."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._pytree import tree_map_only


class Collective(torch.autograd.Function):
    """A collective operation with a gradient: `there` maps the tensor, and `back` maps its gradient."""

    @staticmethod
    def forward(
        ctx: Any, tensor: Tensor, there: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor]
    ) -> Tensor:
        ctx.back = back
        return there(tensor)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.back(gradient), None, None


@dataclass(frozen=True, eq=False)
class Ranks:
    """The processes that share a problem; there may be just one.

    Every rank must call the collective methods in the same order.
    """

    group: Any = None
    rank: int = 0
    size: int = 1

    @staticmethod
    def of(distributed: Any) -> "Ranks":
        """Resolve a ``distributed=`` argument."""
        if distributed is False or distributed is None or not (dist.is_available() and dist.is_initialized()):
            return ALONE
        group = None if distributed is True else distributed
        return Ranks(group, dist.get_rank(group), dist.get_world_size(group))

    def exchange(self, value: Any) -> list[Any]:
        """Return every rank's small Python value."""
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value, group=self.group)
        return values

    def _carrier(self, device: torch.device) -> torch.device:
        """Return `device`, or another if the group cannot send from it. NCCL needs CUDA; Gloo lacks MPS."""
        served = [each.partition(":")[0] for each in dist.get_backend_config(self.group).split(",")]
        return device if device.type in served else torch.device("cpu" if "cpu" in served else served[0])

    def sum(self, tensor: Tensor) -> Tensor:
        """Return the sum of the ranks' tensors (an all-reduce)."""
        if self.size == 1:
            return tensor
        total = tensor.to(self._carrier(tensor.device), copy=True).contiguous()
        dist.all_reduce(total, group=self.group)
        return total.to(tensor.device)

    def first(self, value: Any, device: torch.device) -> Any:
        """Broadcast the first rank's value. Tensors in it go from device to device, and are not pickled."""
        if self.size == 1:
            return value
        source = 0 if self.group is None else dist.get_global_rank(self.group, 0)
        layout = [tree_map_only(Tensor, lambda each: each.to("meta"), value)]
        dist.broadcast_object_list(layout, source, self.group)

        def shared(tensor: Tensor) -> Tensor:
            carrier = self._carrier(device)
            sent = tensor.new_empty(tensor.shape, device=carrier) if self.rank else tensor.to(carrier)
            sent = sent.contiguous()
            dist.broadcast(sent.view(torch.uint8) if sent.dtype == torch.bool else sent, source, self.group)
            return sent.to(device)

        return tree_map_only(Tensor, shared, layout[0] if self.rank else value)

    def gather(self, tensor: Tensor, dim: int, sizes: list[int]) -> Tensor:
        """Concatenate the ranks' pieces, whose `sizes` are known, along `dim`."""
        if self.size == 1:
            return tensor
        piece = tensor.movedim(dim, 0).to(self._carrier(tensor.device))
        padded = piece.new_zeros((max(sizes), *piece.shape[1:]))
        padded[: len(piece)] = piece
        pieces = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(pieces, padded, group=self.group)
        pieces = [each[:size].movedim(0, dim) for each, size in zip(pieces, sizes, strict=True)]
        return torch.cat(pieces, dim).to(tensor.device)

    def fork(self, tensor: Tensor) -> Tensor:
        """Return a replicated tensor for use on this rank's rows alone. The ranks' gradients are summed."""
        return (
            Collective.apply(tensor, torch.clone, self.sum)
            if self.size > 1 and tensor.requires_grad
            else tensor
        )

    def forked_sum(self, tensor: Tensor) -> Tensor:
        """A differentiable `sum`, for a total that each rank then uses on its own rows alone."""
        return Collective.apply(tensor, self.sum, self.sum) if self.size > 1 else tensor

    def join(self, tensor: Tensor, sizes: list[int]) -> Tensor:
        """A differentiable `gather` along the rows, for a result that all ranks then use in the same way."""
        if self.size == 1:
            return tensor
        return Collective.apply(
            tensor, lambda part: self.gather(part, 1, sizes), lambda whole: whole[:, self.local_rows(sizes)]
        )

    def even_sizes(self, total: int) -> list[int]:
        """Return how many of `total` rows each rank gets, when they are divided evenly."""
        return [total // self.size + (rank < total % self.size) for rank in range(self.size)]

    def local_rows(self, sizes: list[int]) -> slice:
        """Return this rank's slice of the rows, given how many rows each rank holds."""
        first = sum(sizes[: self.rank])
        return slice(first, first + sizes[self.rank])

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Turn an error on one rank into an error on all. The block itself must hold no collective call."""
        try:
            yield
        except Exception as error:
            self.exchange(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.exchange(None)):
            if failure is not None:
                raise ValueError(f"Rank {rank} failed with {failure}")


ALONE = Ranks()
