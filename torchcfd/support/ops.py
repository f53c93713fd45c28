"""Registers functions as PyTorch operators, which ``torch.compile`` treats as opaque.

``torch.library.custom_op`` would import the compiler on an operator's first call, which costs
eager users seconds and a hundred megabytes, so this uses the registration calls beneath it.
"""

import contextlib
import json
import sys
import typing
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchcfd.support.devices import no_autocast

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARY = torch.library.Library("torchcfd", "FRAGMENT")
# Most of our operators wait for the device, which a CUDA graph cannot record. The tag is new in torch 2.8.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []

# Operators take only tensors, numbers and strings, so a user's kernel or a process group travels by name.
_NAMED: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


def constant_when_compiled(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def name_of(thing: object) -> str:
    """Return a name that `named` resolves for as long as the object lives."""
    return _register(thing, id(thing))  # taking the id here makes a compiled graph check it


@constant_when_compiled
def _register(thing: object, identity: int) -> str:
    name = f"@{identity}"
    _NAMED[name] = thing
    return name


def named(name: str) -> Any:
    return _NAMED[name]


def _refuse_second_derivative(ctx: Any, *gradients: Any) -> None:
    raise RuntimeError(
        "torchcfd does not support second derivatives: its backward pass cannot be differentiated. "
        "Detach the gradient, or take finite differences of it."
    )


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    backward = staticmethod(_refuse_second_derivative)


def without_derivative(gradients: list[Tensor], sources: list[Tensor]) -> list[Tensor]:
    """Return a backward pass's `gradients` so that a second derivative raises an error, and is not zero.

    The `sources` are the tensors on which the gradients depend.
    """
    return [_Final.apply(each, *sources) for each in gradients] if torch.is_grad_enabled() else gradients


def is_eager(tensor: Tensor) -> bool:
    """Whether no tracer, transform or dispatch mode is watching the tensor, so that NumPy may read it."""
    watched = torch._C._len_torch_dispatch_stack() or torch._C._are_functorch_transforms_active()
    return type(tensor) in (Tensor, torch.nn.Parameter) and not (watched or torch.jit.is_tracing())


def _schema(function: Callable[..., Any]) -> str:
    for name, kind in function.__annotations__.items():
        if typing.get_origin(kind) is list:  # torch 2.6 knows only the older spelling
            function.__annotations__[name] = typing.List[typing.get_args(kind)]  # type: ignore[misc]  # noqa: UP006
    return torch.library.infer_schema(function, mutates_args=())


def operator(
    *,
    fake: Callable[..., Any],
    backward: Callable[..., Any] = _refuse_second_derivative,
    setup_context: Callable[..., None] | None = None,
    waits: bool = True,
) -> Callable[[Function], Function]:
    """Turn an annotated function into ``torch.ops.torchcfd.<name>``. `fake` gives its outputs' shapes."""

    def register(function: Function) -> Function:
        name = function.__name__

        def kernel(*args: Any) -> Any:
            run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
            with no_autocast(), torch.no_grad():
                return run(*args)

        _LIBRARY.define(name + _schema(function), tags=_TAGS if waits else [])
        _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchcfd::{name}", fake, lib=_LIBRARY)
        torch.library.register_autograd(
            f"torchcfd::{name}", backward, setup_context=setup_context, lib=_LIBRARY
        )
        overload = getattr(torch.ops.torchcfd, name).default
        overload.implementation = kernel  # lets a dispatch mode look inside
        return cast(Function, overload)

    return register


@contextlib.contextmanager
def autograd_inside_operator() -> Iterator[None]:
    """Record gradients again. The dispatcher switches autograd off while an operator runs."""
    keys = torch._C.DispatchKey
    guard = torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.AutogradFunctionality, False), guard(keys.ADInplaceOrView, False), torch.enable_grad():  # type: ignore[attr-defined]
        yield


def as_text(record: tuple[Any, ...]) -> str:
    """Encode tuples of numbers and strings as JSON, so that they can be passed to a registered operator."""
    return _dumps(_unnamed(record))


def _unnamed(value: Any) -> Any:
    """Turn named tuples into plain ones, because the compiler passes them empty to a constant function."""
    return tuple([_unnamed(each) for each in value]) if isinstance(value, tuple) else value


@constant_when_compiled
def _dumps(value: Any) -> str:
    return json.dumps(value)
