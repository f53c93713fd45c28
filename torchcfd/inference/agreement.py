"""What the ranks must agree on before they share out the draws."""

import dataclasses
import hashlib

import torch
from torch.utils._pytree import tree_leaves

from torchcfd.estimands.estimand import Question
from torchcfd.inference.request import Request
from torchcfd.samples.sample import Sample
from torchcfd.support.ranks import Ranks


def agree_on_seed(
    ranks: Ranks, sample: Sample, question: Question, request: Request, sizes: list[int]
) -> int:
    """Check that every rank was asked the same question, and return the first rank's seed."""
    if ranks.size == 1:
        return request.used_seed
    method = sample.balancer.method
    is_module = isinstance(method, torch.nn.Module)
    described = method if is_module or dataclasses.is_dataclass(method) else type(method)
    settings: list[object] = [
        question,
        request.seed,
        request.inference,
        request.level,
        request.draws,
        request.folds,
    ]
    settings += [request.model_name, sizes, sample.target_is_fixed, sample.reference, described]
    digest = hashlib.blake2b(repr(settings).encode())
    learned = list(method.state_dict().values()) if is_module else []
    given = [getattr(sample, field.name) for field in dataclasses.fields(sample)]
    for value in tree_leaves([given, vars(sample.design), learned]):
        if isinstance(value, torch.Tensor):
            digest.update(value.detach().double().cpu().numpy().tobytes())
    everyone = ranks.exchange((digest.digest(), request.used_seed))
    differing = [rank for rank, (fingerprint, _) in enumerate(everyone) if fingerprint != everyone[0][0]]
    if differing:
        raise ValueError(
            f"Ranks {differing} have other data or options than rank 0. With distributed=True the draws are "
            "shared out, not the rows: give every rank the whole sample and the same seed."
        )
    return everyone[0][1]
