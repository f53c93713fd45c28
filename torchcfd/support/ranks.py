"""The few collective operations that the library needs, over a ``torch.distributed`` process group."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """The processes that share a problem. Every method is collective: all ranks call it, in one order."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)

    @staticmethod
    def of(distributed: Any) -> "Ranks | None":
        """Resolve a ``distributed=`` argument. With a single process there is nothing to share."""
        if distributed is False or distributed is None or not (dist.is_available() and dist.is_initialized()):
            return None
        ranks = Ranks(None if distributed is True else distributed)
        return ranks if ranks.size > 1 else None

    def exchange(self, value: Any) -> list[Any]:
        """Return every rank's small Python value."""
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self.group)
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total

    def first(self, tensor: Tensor) -> Tensor:
        """Return the first rank's tensor. Decisions go through this, so rounding cannot split the ranks."""
        shared = tensor.to(torch.uint8 if tensor.dtype == torch.bool else tensor.dtype).contiguous().clone()
        source = 0 if self.group is None else dist.get_global_rank(self.group, 0)
        dist.broadcast(shared, source, group=self.group)
        return shared.to(tensor.dtype)

    def gather(self, tensor: Tensor, dim: int, sizes: list[int] | None = None) -> Tensor:
        """Concatenate the ranks' pieces along `dim`. Known `sizes` save one exchange."""
        sizes = sizes or self.exchange(tensor.shape[dim])
        piece = tensor.movedim(dim, 0)
        padded = piece.new_zeros((max(sizes), *piece.shape[1:]))
        padded[: len(piece)] = piece
        pieces = [torch.empty_like(padded) for _ in sizes]
        dist.all_gather(pieces, padded, group=self.group)
        return torch.cat([each[:size].movedim(0, dim) for each, size in zip(pieces, sizes, strict=True)], dim)

    def even_sizes(self, total: int) -> list[int]:
        return [total // self.size + (rank < total % self.size) for rank in range(self.size)]

    def own(self, sizes: list[int]) -> slice:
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
