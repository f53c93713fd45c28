"""What the ranks must agree on before they share out the draws."""

import hashlib
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from torchcfd.inference._sample import Sample


def together(ranks: Any) -> AbstractContextManager:
    """Turn an exception on one rank into an error on all."""
    return nullcontext() if ranks is None else ranks.together()


def agree_on_seed(ranks: Any, sample: Sample, settings: object, seed: int) -> int:
    """Check that every rank was asked the same question, and return the first rank's seed."""
    digest = hashlib.blake2b(repr(settings).encode(), digest_size=7)
    for tensor in (sample.x, sample.z, sample.values, sample.sample_weight, sample.target, sample.contrast):
        if tensor is not None:
            digest.update(tensor.detach().double().cpu().numpy().tobytes())
    own = [int.from_bytes(digest.digest(), "little"), seed]
    everyone = ranks.gather(torch.tensor([own], device=sample.x.device), 0).tolist()
    differing = [rank for rank, (fingerprint, _) in enumerate(everyone) if fingerprint != everyone[0][0]]
    if differing:
        raise ValueError(
            f"Ranks {differing} have other data or options than rank 0. With distributed=True the draws are "
            "shared out, not the rows: give every rank the whole sample and the same seed."
        )
    return everyone[0][1]
