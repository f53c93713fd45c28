"""The ``static`` back end: the tiles of the ``torch`` one, with no step that waits for the device."""

import functools

from torchcfd.operators.backends import tiled

matrix = functools.partial(tiled.matrix, pairs=tiled.DirectPairs)
product = functools.partial(tiled.product, pairs=tiled.DirectPairs)
gradient = functools.partial(tiled.gradient, pairs=tiled.DirectPairs)
