"""The tree whose treated points have the largest sum of rewards.

The best pair of levels is found exactly, from the joint histogram of each root's bins with all the others.
"""

from typing import NamedTuple

import numpy as np

_CHUNK_ENTRIES = 2**22
_ROUNDING = 1e-12  # of the rewards' total size


class Split(NamedTuple):
    variable: int
    cut: int
    yes: "Split | bool"  # for the points whose bin is at most the cut. A leaf says whether to treat.
    no: "Split | bool"


class _Choice(NamedTuple):
    reward: float
    variable: int
    cut: int


def _after_cut(below: np.ndarray, total: np.ndarray) -> np.ndarray:
    """The reward if each side is treated where it gains, from the sums up to each cut and in all."""
    return (total + np.abs(below) + np.abs(total - below)) / 2


class Search:
    def __init__(self, bins: np.ndarray) -> None:
        """`bins` are (P, V), counted from zero."""
        self.bins = bins
        self.sizes = bins.max(0) + 1
        self.starts = self.sizes.cumsum() - self.sizes
        self.variable_of = np.repeat(np.arange(len(self.sizes)), self.sizes)

    def best(self, rewards: np.ndarray, rows: np.ndarray, depth: int) -> Split | bool:
        """For the points `rows`. Of trees that are equally good, it prefers the shallower."""
        total = float(rewards[rows].sum())
        tolerance = _ROUNDING * np.abs(rewards[rows]).sum()
        if depth == 0 or not len(rows):
            return total > tolerance
        choice = self._one_level(rewards, rows)
        if depth > 1 and (deeper := self._two_levels(rewards, rows)).reward > choice.reward + tolerance:
            choice = deeper
        if choice.reward <= max(total, 0) + tolerance:
            return total > tolerance
        is_yes = self.bins[rows, choice.variable] <= choice.cut
        yes, no = (self.best(rewards, rows[side], depth - 1) for side in (is_yes, ~is_yes))
        return Split(choice.variable, choice.cut, yes, no)

    def _below(self, rewards: np.ndarray, rows: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
        """The rewards up to each of `count` bins of the rows' `first` variable, and up to every cut."""
        width = len(self.variable_of)
        sums = np.zeros(count * width)
        height = max(1, _CHUNK_ENTRIES // len(self.sizes))
        for start in range(0, len(rows), height):
            some = slice(start, start + height)
            places = self.bins[rows[some]] + self.starts + width * first[some, None]
            sums += np.bincount(places.ravel(), rewards[rows[some]].repeat(len(self.sizes)), len(sums))
        running = sums.reshape(count, width).cumsum(0).cumsum(1)
        # Each variable's bins hold all the points, so every earlier variable has added the total once.
        return running - self.variable_of * running[:, self.sizes[0] - 1, None]

    def _one_level(self, rewards: np.ndarray, rows: np.ndarray) -> _Choice:
        below = self._below(rewards, rows, np.zeros(len(rows), int), 1)[0]
        values = _after_cut(below, below[-1:])
        place = int(values.argmax())
        variable = int(self.variable_of[place])
        return _Choice(float(values[place]), variable, place - int(self.starts[variable]))

    def _two_levels(self, rewards: np.ndarray, rows: np.ndarray) -> _Choice:
        choices = []
        for variable, size in enumerate(self.sizes.tolist()):
            yes = self._below(rewards, rows, self.bins[rows, variable], size)
            values = sum(_after_cut(side, side[:, -1:]).max(1) for side in (yes, yes[-1] - yes))
            choices.append(_Choice(float(np.max(values)), variable, int(np.argmax(values))))
        return max(choices, key=lambda choice: choice.reward)

    def treats(self, tree: Split | bool) -> np.ndarray:
        """At all the points."""
        if not isinstance(tree, Split):
            return np.full(len(self.bins), tree)
        return np.where(self.bins[:, tree.variable] <= tree.cut, self.treats(tree.yes), self.treats(tree.no))
