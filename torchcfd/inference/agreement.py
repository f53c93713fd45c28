"""What the ranks must agree on before they share out the draws."""

import dataclasses
import hashlib
from typing import Any

import torch

from torchcfd.inference.sample import Sample
from torchcfd.support.ranks import Ranks


def agree_on_seed(ranks: Ranks, sample: Sample, method: Any, settings: object, seed: int) -> int:
    """Check that every rank was asked the same question, and return the first rank's seed."""
    if ranks.size == 1:
        return seed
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
