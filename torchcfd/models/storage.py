"""How a model leaves its process or its device: in a ``state_dict``, in a pickle, or through a pool."""

import pickle
from multiprocessing.reduction import ForkingPickler
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map, tree_map_only

_BITS = "float64 as int64"


def packed(state: dict[str, Any]) -> dict[str, Any]:
    """Hide float64, which ``map_location`` could not put on a device that lacks it."""
    return tree_map_only(
        Tensor, lambda each: {_BITS: each.view(torch.int64)} if each.dtype == torch.float64 else each, state
    )


def unpacked(state: dict[str, Any]) -> dict[str, Any]:
    """A copy of what was `packed`, or of what an earlier release stored, with its tensors on the CPU."""

    def is_packed(value: Any) -> bool:
        return isinstance(value, dict) and _BITS in value

    def restored(value: Any) -> Any:
        if is_packed(value):
            return restored(value[_BITS]).view(torch.float64)
        return value.to("cpu", copy=True) if isinstance(value, Tensor) else value

    return tree_map(restored, state, is_leaf=is_packed)


def send_by_value(cls: type[nn.Module]) -> None:
    """Between processes, torch sends each tensor as an open file, and a pool of fits would run out of those.

    A model that is on a GPU, or that the user has put in shared memory, is still sent that way.
    """

    def reduce(model: nn.Module) -> Any:
        if any(each.is_shared() for each in model.parameters()):
            return model.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        return pickle.loads, (pickle.dumps(model),)

    ForkingPickler.register(cls, reduce)
