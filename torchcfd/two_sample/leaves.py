"""An order of the rows in which near ones come together."""

import torch
from torch import Tensor


def leaf_order(points: Tensor, size: int) -> Tensor:
    """Return the rows of a random projection tree, leaf by leaf. Every leaf but the last has `size` rows.

    The points must come in random order. Each split is along the line from one of them to the farthest of a
    few others, which follows the directions in which they spread.
    """
    waiting = [torch.arange(len(points), device=points.device)]
    leaves = []
    while waiting:
        rows = waiting.pop()
        count = -(-len(rows) // size)
        if count == 1:
            leaves.append(rows)
            continue
        lines = points[rows[1:9]] - points[rows[:1]]
        line = lines.index_select(0, lines.square().sum(1).argmax()[None])
        heights = torch.cat([(points[part] * line).sum(1) for part in rows.split(2**14)])
        order = rows[heights.argsort(stable=True)]
        cut = count // 2 * size
        waiting += [order[cut:].sort().values, order[:cut].sort().values]
    return torch.cat(leaves)
