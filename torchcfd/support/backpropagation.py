"""Gradients that work on both sides of a fork.

Wherever there is an accelerator, used or not, autograd's engine starts threads on its first backward pass. It
then refuses to run in any process that is forked later. A graph's nodes need no engine, and on the CPU they
can be called in turn.
"""

import heapq
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torchcfd.support.devices import without_autocast

_REFUSAL = "fork-based multiprocessing"  # from the engine's error message


def _call(node: Any, cotangents: list[Tensor | None]) -> list[tuple[Tensor | None, tuple[Any, int]]]:
    """Return the node's gradients, each with the edge along which it goes on."""
    edges = node.next_functions
    if isinstance(node, BackwardCFunction):  # it gives a result for each argument, be that a tensor or not
        is_needed = node.needs_input_grad
        filled = [
            torch.zeros(tuple(like.shape), dtype=like.dtype, device="cpu") if given is None else given
            for given, like in zip(cotangents, node._input_metadata, strict=True)  # type: ignore[attr-defined]
        ]
        results = node.apply(*filled)
        results = results if isinstance(results, tuple) else (results,)
        needed = [result for result, wanted in zip(results, is_needed, strict=False) if wanted]
        return list(zip(needed, (edge for edge in edges if edge[0] is not None), strict=True))
    results = node(*cotangents)
    return list(zip(results if isinstance(results, tuple) else (results,), edges, strict=True))


def _walk(output: Tensor, cotangent: Tensor | None) -> dict[int, Tensor]:
    """Return the gradient in each leaf that `output` depends on, by the leaf's id.

    The nodes are taken latest first, so each has all its cotangents when its turn comes.
    """
    of_leaves: dict[int, Tensor] = {}
    waiting: dict[Any, list[Any]] = {}
    queue: list[tuple[int, int, Any]] = []

    def send(gradient: Tensor, node: Any, place: int) -> None:
        inputs = node._input_metadata
        like = inputs[place]
        # A node leaves it to the engine to undo broadcasting and type promotion.
        if tuple(like.shape) != gradient.shape or like.dtype != gradient.dtype:
            gradient = gradient.sum_to_size(like.shape).to(like.dtype)
        if hasattr(node, "variable"):
            leaf = id(node.variable)
            of_leaves[leaf] = of_leaves[leaf] + gradient if leaf in of_leaves else gradient
            return
        if node not in waiting:
            waiting[node] = [None] * len(inputs)
            heapq.heappush(queue, (-node._sequence_nr(), id(node), node))
        earlier = waiting[node][place]
        waiting[node][place] = gradient if earlier is None else earlier + gradient

    if output.grad_fn is not None:
        send(torch.ones_like(output) if cotangent is None else cotangent, output.grad_fn, output.output_nr)
    while queue:
        node = heapq.heappop(queue)[2]
        for gradient, (following, place) in _call(node, waiting.pop(node)):
            if gradient is not None and following is not None:
                send(gradient, following, place)
    return of_leaves


def gradients(
    output: Tensor, leaves: Sequence[Tensor], cotangent: Tensor | None = None, create_graph: bool = False
) -> list[Tensor]:
    """As ``torch.autograd.grad``, for a graph of our own. On the CPU it does not start the engine."""
    if output.device.type != "cpu":
        return list(
            torch.autograd.grad(output, leaves, cotangent, create_graph=create_graph, materialize_grads=True)
        )
    with torch.set_grad_enabled(create_graph), without_autocast(output.device):
        of_leaves = _walk(output, cotangent)
    return [of_leaves[id(leaf)] if id(leaf) in of_leaves else torch.zeros_like(leaf) for leaf in leaves]


def engine_gradients(output: Tensor, leaves: Sequence[Tensor], cotangent: Tensor) -> list[Tensor]:
    """As `gradients`, for a graph with code of the user's in it, whose hooks only the engine runs."""
    try:
        return list(torch.autograd.grad(output, leaves, cotangent, materialize_grads=True))
    except RuntimeError as error:
        if _REFUSAL not in str(error):
            raise
    return gradients(output, leaves, cotangent)


def backward(loss: Tensor, optimizer: torch.optim.Optimizer) -> None:
    """Give the optimizer's parameters the gradient of the loss, by the engine unless that refuses."""
    optimizer.zero_grad()
    try:
        loss.backward()
    except RuntimeError as error:
        if _REFUSAL not in str(error):
            raise
        with torch.no_grad():
            of_leaves = _walk(loss, None)
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if id(parameter) in of_leaves:
                    parameter.grad = torch.empty_like(parameter).copy_(of_leaves[id(parameter)])
