"""Random numbers that are the same on every device, and leave the user's stream alone."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcfd.support.concurrency import Lock

_GLOBAL_STREAM = Lock()


def shuffled(size: int, device: torch.device, generator: torch.Generator | None = None) -> Tensor:
    """A random order of `size` rows. With no `generator` it is always the same one."""
    generator = generator or torch.Generator().manual_seed(0)
    return torch.randperm(size, generator=generator, device="cpu").to(device)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global stream and put it back afterwards, for dropout and ``torch.distributions``.

    They take no generator. All threads share that stream, so they take turns here. A GPU's stream is seeded
    only once CUDA has started, so resolve the device first.
    """
    devices = list(range(torch.cuda.device_count())) if torch.cuda.is_initialized() else []
    with _GLOBAL_STREAM, torch.random.fork_rng(devices=devices), contextlib.ExitStack() as undo:
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            undo.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield
