"""Keeping a model from learning wrong labels by heart.

Matching gives a little weight to rows that the model gets wrong, since it gets some trusted rows wrong too.
Most of those rows have wrong labels, and a model with room to spare learns any row that has some weight. The
row then looks right, and others take its place.

This shows in the accuracy gap: how much more often the model predicts the trusted labels than the batch's.
Wrong labels open the gap, and memorising them closes it again. The caution, from zero to one, says how far
that has gone.
"""

from typing import Any

from torchcfd.nn.reweighting.arrays import Array

_REMEMBERED_ROWS = 1280  # of the trusted ones, over which the gap is averaged
_RATES = 0.02, 0.1  # the least and the most that one batch counts for in it
_CHANCE_GAP = 0.05  # a peak below this is no sign of wrong labels
_CLEAR_GAP = 0.2
_CHANCE_FALL = 0.03
_CLEAR_FALL = 0.1
_DISCOUNTS = 0.4, 1.9  # with no caution, and with all
_LEAST_SHARE = 0.5  # of the typical weight in a row's class, with all caution


def followed(gaps: Array, is_predicted: Array, is_usable: Array, rows: int) -> tuple[Any, Any]:
    """Return the running gap and its peak, which were `gaps`, after one more batch of so many `rows`."""
    correct = is_predicted * is_usable
    of_batch = is_usable[:rows].sum()
    of_trusted = is_usable[rows:].sum()
    now = correct[rows:].sum() / (of_trusted + 1e-6) - correct[:rows].sum() / (of_batch + 1e-6)
    rate = (of_trusted / _REMEMBERED_ROWS).clip(*_RATES) * (of_batch * of_trusted > 0)
    gap = gaps[0] + rate * (now - gaps[0])
    return gap, gap + (gaps[1] - gap).clip(min=0)


def caution_at(gaps: Array) -> Array:
    gap = gaps[0]
    peak = gaps[1]
    has_wrong_labels = ((peak - _CHANCE_GAP) / (_CLEAR_GAP - _CHANCE_GAP)).clip(0, 1)
    has_fallen = ((peak - gap - _CHANCE_FALL) / (_CLEAR_FALL - _CHANCE_FALL)).clip(0, 1)
    return has_wrong_labels * has_fallen


def credit(of_label: Array, caution: Any) -> Array:
    """What a trusted row counts for, from its label's probability.

    Rows that the model has never seen have larger errors than those that it trains on. To match those errors
    in full, the batch would keep wrong labels. Yet to ignore them would drop every hard row.
    """
    least, most = _DISCOUNTS
    return (of_label + 1e-6) ** (least + caution * (most - least))


def without_small(weights: Array, classes: Array, caution: Any) -> Array:
    """Drop the weights (n,) that are small in their class. `classes` (n, C) says which rows are in each."""
    typical = ((weights * weights) @ classes) / (weights @ classes + 1e-20)
    return weights * (weights >= caution * _LEAST_SHARE * (classes @ typical))
