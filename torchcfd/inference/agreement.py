"""What the ranks must agree on before they share out the draws."""

import dataclasses
import hashlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from torchcfd.support.ranks import Ranks
from torchcfd.inference.sample import Sample


def together(ranks: Ranks | None) -> AbstractContextManager:
    """Turn an exception on one rank into an error on all."""
    return nullcontext() if ranks is None else ranks.together()


def agree_on_seed(ranks: Ranks, sample: Sample, method: Any, settings: object, seed: int) -> int:
    """Check that every rank was asked the same question, and return the first rank's seed."""
    is_module = isinstance(method, torch.nn.Module)
    described = method if is_module or dataclasses.is_dataclass(method) else type(method)
    digest = hashlib.blake2b(repr((settings, described)).encode())
    learned = list(method.state_dict().values()) if is_module else []
    for value in (*vars(sample).values(), *learned):
        if isinstance(value, torch.Tensor):
            digest.update(value.detach().double().cpu().numpy().tobytes())
    everyone = ranks.exchange((digest.digest(), seed))
    differing = [rank for rank, (fingerprint, _) in enumerate(everyone) if fingerprint != everyone[0][0]]
    if differing:
        raise ValueError(
            f"Ranks {differing} have other data or options than rank 0. With distributed=True the draws are "
            "shared out, not the rows: give every rank the whole sample and the same seed."
        )
    return everyone[0][1]
