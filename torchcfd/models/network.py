"""An ensemble of small networks, stacked so that its members train in one pass."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

_HIDDEN = 48
_EMBEDDING = 24
_HEAD = 24


class Shape(NamedTuple):
    members: int
    features: int  # the columns, or the width of a user's encoder
    groups: int
    binary: bool
    rows: int  # the size of the sample, which sets how much the penalties count
    heads: int = 0  # for a dose, whose `groups` are B-splines: how many heads are mixed into them


def _uniform(shape: tuple[int, ...], bound: float, generator: torch.Generator) -> nn.Parameter:
    values = torch.empty(shape, dtype=torch.float32, device="cpu")
    return nn.Parameter(values.uniform_(-bound, bound, generator=generator))


class Stacked(nn.Module):
    """A linear layer for each member, from (K, n, inputs) to (K, n, outputs)."""

    def __init__(self, members: int, inputs: int, outputs: int, generator: torch.Generator) -> None:
        super().__init__()
        bound = 1 / math.sqrt(inputs)
        self.weight = _uniform((members, inputs, outputs), bound, generator)
        self.bias = _uniform((members, 1, outputs), bound, generator)

    def forward(self, values: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, values, self.weight)


def is_trainable(encoder: nn.Module | None) -> bool:
    return encoder is not None and any(each.requires_grad for each in encoder.parameters())


def encoded(encoder: nn.Module, rows: Tensor) -> Tensor:
    like = next((each for each in encoder.parameters() if each.is_floating_point()), None)
    out = encoder(rows.to(like.dtype) if like is not None and rows.is_floating_point() else rows)
    if not isinstance(out, Tensor) or out.ndim < 2 or len(out) != len(rows):
        returned = tuple(out.shape) if isinstance(out, Tensor) else f"a {type(out).__name__}"
        raise ValueError(
            f"The encoder must return a tensor of shape ({len(rows)}, width), but gave {returned}."
        )
    return out.flatten(1)


class Network(nn.Module):
    """Rows pass through any encoder of the user's, then an embedding, and then a head for each group.

    A frozen encoder is shared, and stays in evaluation mode. One that trains is copied for each member.
    """

    centre: Tensor
    factor: Tensor
    mixing: Tensor

    def __init__(self, shape: Shape, encoder: nn.Module | None, generator: torch.Generator) -> None:
        super().__init__()
        members = shape.members
        features = shape.features
        groups = shape.heads or shape.groups
        self.shape = shape
        self.tunes_encoder = is_trainable(encoder)
        copies = [] if encoder is None else [encoder] * (members if self.tunes_encoder else 1)
        self.encoders = nn.ModuleList([copy.deepcopy(each) for each in copies])
        self.register_buffer("centre", torch.zeros(features, dtype=torch.float32, device="cpu"))
        self.register_buffer("factor", torch.ones(features, dtype=torch.float32, device="cpu"))
        self.first = Stacked(members, features, _HIDDEN, generator)
        self.second = Stacked(members, _HIDDEN, _EMBEDDING, generator)
        self.heads = Stacked(members, _EMBEDDING, groups * _HEAD, generator)
        self.last = _uniform((members, 1, groups, _HEAD), 0.2, generator)
        self.levels = nn.Parameter(self.centre.new_zeros(members, 1, groups))
        if shape.heads:
            self.register_buffer("mixing", self.centre.new_zeros(shape.heads, shape.groups))
        self.train()

    def train(self, mode: bool = True) -> "Network":
        super().train(mode)
        self.encoders.train(mode and self.tunes_encoder)
        return self

    def standardise_like(self, features: Tensor) -> None:
        """A column of two values gets a range of one, since a rare level would become a huge number."""
        low, high = features.aminmax(dim=0)
        spread, mean = torch.std_mean(features, 0, correction=0)
        spread = torch.where(((features > low) & (features < high)).any(0), spread, high - low)
        self.centre.copy_(mean)
        self.factor.copy_(torch.where(spread > 1e-6 * high.abs(), 1 / spread, 0.0))

    def fixed_part(self, rows: Tensor) -> Tensor:
        """Apply what does not train, which a fit does only once."""
        return encoded(self.encoders[0], rows) if self.encoders and not self.tunes_encoder else rows

    def forward(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """From each member's rows after `fixed_part`, give embeddings (K, n, e) and outputs (K, n, G)."""
        if self.tunes_encoder:
            inputs = torch.stack(
                [encoded(each, rows) for each, rows in zip(self.encoders, inputs, strict=True)]
            )
        features = (inputs.to(self.centre.dtype) - self.centre) * self.factor
        embedding = self.second(silu(self.first(features)))
        hidden = silu(self.heads(silu(embedding))).unflatten(2, self.last.shape[2:])
        outputs = (hidden * self.last).sum(3) + self.levels
        if self.shape.heads:
            return embedding, outputs @ self.mixing
        # The other groups' heads give offsets, so that a small group borrows the first one's shape.
        return embedding, outputs + nn.functional.pad(outputs[..., :1].expand_as(outputs)[..., 1:], (1, 0))

    def for_all(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return self(inputs.expand(self.shape.members, *inputs.shape))
