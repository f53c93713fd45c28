import pytest
import torch

import torchcfd
from torchcfd.support import devices

CUDA = torch.device("cuda", 1)


def test_free_memory_counts_what_pytorch_has_cached(monkeypatch):
    for name, value in (("mem_get_info", (5, 80)), ("memory_reserved", 30), ("memory_allocated", 20)):
        monkeypatch.setattr(torch.cuda, name, {CUDA: value}.get)
    assert devices.free_memory(CUDA) == 15


@pytest.mark.parametrize("name", ["gpu", "cuda:99"])
def test_a_device_that_is_not_there(name):
    table = {"x": [1.0, 2, 3, 4], "z": [0, 1, 0, 1], "y": [1.0, 2, 4, 3]}
    for door, columns in ((torchcfd.balance, ["z"]), (torchcfd.estimate, ["z", "y"])):
        with pytest.raises(ValueError, match=f"device='{name}' cannot be used.*doctor"):
            door(table, *columns, ["x"], device=name)
