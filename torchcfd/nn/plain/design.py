"""The groups and the target that the rows and the settings define, as NumPy arrays."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.nn.rows import Groups, Rows
from torchcfd.nn.settings import FOCAL_GROUP, Settings

_MOST_GROUPS = 20


class Unusual(Exception):
    """The call needs the general path."""


def expect(condition: np.ndarray | np.bool_ | bool) -> None:
    if not (condition if isinstance(condition, bool) else condition.all()):
        raise Unusual


def per_row(member: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give each row its group's value: from (B, G) to (B, n)."""
    return (member * values[..., None]).sum(1)


class Design(NamedTuple):
    label: np.ndarray  # (B, n): −1 for a row that is masked, or has no weight
    weight: np.ndarray  # (B, n)
    start: np.ndarray  # (B, n): the weights, divided by their group's total
    size: np.ndarray  # (B, n): of each row's group
    member: np.ndarray  # (B, G, n): of the groups to weight
    group: np.ndarray  # (B, n): among those, or −1
    aims: (
        np.ndarray
    )  # (B, 2, n + m): the masses of the target, and of all rows. m rows are a target sample's.
    within: np.ndarray  # (B,)
    between: float

    def mixed(self, by_group: np.ndarray) -> np.ndarray:
        """Couple (B, G, n) values."""
        return (self.within[0] - self.between) * by_group + self.between * by_group.sum(1, keepdims=True)

    def centred(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Subtract each group's mean over `rows`."""
        member = self.member * rows[:, None]
        counts = member.sum(2)
        expect(counts > 0)
        return values - per_row(self.member, (member * values[:, None]).sum(2) / counts)

    def sampled_groups(self) -> Groups:
        arrays = self.label, self.label.max(1) + 1, self.weight, self.start, self.size
        label, number, weight, masses, size = map(torch.from_numpy, arrays)
        return Groups(label, number, weight, masses, size, is_sampled=True)


def _weights(given: Tensor, present: np.ndarray | bool = True) -> np.ndarray:
    weights = np.where(present, given.detach().double().numpy(), 0.0)
    expect(not given.requires_grad)
    expect((weights >= 0) & np.isfinite(weights / weights.sum(1, keepdims=True)))
    return weights


def _target_masses(target: Tensor, given: Tensor | None) -> np.ndarray:
    weights = np.ones(target.shape[:2]) if given is None else _weights(given)
    return weights / weights.sum(1, keepdims=True)


def present_rows(rows: Rows) -> np.ndarray | None:
    if rows.mask is None:
        return None
    mask = rows.mask.detach().double().numpy()
    expect((mask == 0) | (mask == 1))
    return mask == 1


def design_of(rows: Rows, present: np.ndarray | None, settings: Settings) -> Design:
    z = rows.z.detach().double().numpy()
    labels = np.unique(z if present is None else z[present])
    is_ate = settings.estimand == "ate"
    expect(1 + (rows.target is None) <= len(labels) <= (_MOST_GROUPS if is_ate else 2))
    expect((labels % 1 == 0) & (abs(labels) < 2**53))
    weight = np.ones(z.shape) if present is None else present.astype(np.float64)
    if rows.weight is not None:
        weight = _weights(rows.weight, weight > 0)
    label = np.where(weight > 0, np.searchsorted(labels, z), -1)
    member = (label[:, None] == np.arange(len(labels))[:, None]).astype(np.float64)
    counts = member.sum(2)
    expect(counts > 0)
    start = weight * per_row(member, 1 / (member * weight[:, None]).sum(2))
    size = per_row(member, counts)

    aims = (weight / weight.sum(1, keepdims=True))[:, None].repeat(2, 1)
    group = label
    if not is_ate:
        focal = FOCAL_GROUP[settings.estimand]
        aims[:, 0] = member[:, focal] * start
        member = member[:, 1 - focal, None]
        group = np.where(label == 1 - focal, 0, -1)
    if rows.target is not None:
        target = _target_masses(rows.target, rows.target_weight)
        aims = np.concatenate([aims * [[0], [1]], target[:, None] * [[1], [0]]], 2)
    coupled = float(settings.three_way and is_ate)
    within = np.full(len(z), 1 + coupled * (member.shape[1] - 1))
    return Design(label, weight, start, size, member, group, aims, within, -coupled)
