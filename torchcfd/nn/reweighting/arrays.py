"""Arithmetic on a few numbers is several times quicker in NumPy. So it is written for both kinds of array."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcfd.support.ops import is_eager

Array = TypeVar("Array", Tensor, np.ndarray)


def can_read(tensor: Tensor) -> bool:
    """Whether its values can be read at no cost."""
    return tensor.device.type == "cpu" and not torch.compiler.is_compiling() and is_eager(tensor)


def quickly(function: Callable[..., Any], first: Tensor, *others: Any) -> Tensor:
    """Call it in NumPy where the tensors can be read. Several results are stacked."""
    if not can_read(first):
        result = function(first, *others)
        return torch.stack(result) if isinstance(result, tuple) else result
    arrays = [each.numpy() if isinstance(each, Tensor) else each for each in (first, *others)]
    return torch.from_numpy(np.asarray(function(*arrays), np.float32))
