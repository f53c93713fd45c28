"""How a result is stored: as plain arrays and names, under a format version.

A pickle of a result names its public class, and holds ``{"format": FORMAT, "content": record}``. A record is
a dict of fields whose entry `KIND` says what it stands for. Tensors become NumPy arrays, so a result opens on
the CPU of any machine, and crosses between processes without holding a file open.

Inner classes are known only by the kind that `storable` gives them, so they may move or be renamed. To change
their fields, raise `FORMAT` and add an upgrade to ``torchcfd.stored``.
"""

import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

FORMAT = 5
KIND = "torchcfd kind"
Record = dict[str, Any]
Class = TypeVar("Class", bound=type)

_CLASSES: dict[str, type] = {}
_KINDS: dict[type, str] = {}
# ``torchcfd.stored`` puts a function here that takes a result's kind and its state in any earlier format, and
# returns a record in today's.
upgraders: list[Callable[[str, dict[str, Any]], Record]] = []


def storable(kind: str) -> Callable[[Class], Class]:
    """Give a class the name under which its objects are stored. That name must never change."""

    def register(cls: Class) -> Class:
        _CLASSES[kind] = cls
        _KINDS[cls] = kind
        return cls

    return register


class Traversal:
    """Rebuilds nested lists, tuples and dicts. What was shared before is shared after."""

    def __init__(self) -> None:
        # Each original is kept beside its copy, so that no other object can take its id.
        self.done: dict[int, tuple[Any, Any]] = {}

    def convert(self, value: Any) -> Any:
        """Return what stands for `value`. A subclass handles its own cases, and passes on the rest."""
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        if type(value) in (dict, OrderedDict):
            return type(value)((key, self(item)) for key, item in value.items())
        return value

    def remember(self, value: Any, converted: Any) -> Any:
        """Call this before filling `converted`, if its parts may refer back to it."""
        self.done[id(value)] = value, converted
        return converted

    def __call__(self, value: Any) -> Any:
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) not in self.done:
            self.remember(value, self.convert(value))
        return self.done[id(value)][1]


def is_record(value: Any) -> bool:
    return type(value) is dict and KIND in value


def _fields(value: Any) -> dict[str, Any]:
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(value) and not isinstance(value, Stored):  # without what it has cached
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value)


def _pickles_as_usual(module: nn.Module) -> bool:
    cls = type(module)
    return cls.__reduce_ex__ is object.__reduce_ex__ and cls.__reduce__ is object.__reduce__


def _becomes_an_array(tensor: Tensor) -> bool:
    """A subclass of the user's is left to pickle itself, unless that would tie the result to a device."""
    is_plain = type(tensor) in (Tensor, nn.Parameter)
    return tensor.layout == torch.strided and (is_plain or tensor.device.type != "cpu")


class _Encoder(Traversal):
    def convert(self, value: Any) -> Any:
        if isinstance(value, Tensor) and _becomes_an_array(value):
            return _tensor_record(value)
        if isinstance(value, nn.Module) and _pickles_as_usual(value):
            record = self.remember(value, {KIND: "module", "class": type(value)})
            record["state"] = self(value.__getstate__())
            return record
        if type(value) in _KINDS:
            return self.record(value, _KINDS[type(value)])
        return super().convert(value)

    def record(self, value: Any, kind: str) -> Record:
        return {KIND: kind} | {name: self(field) for name, field in _fields(value).items()}


def _tensor_record(tensor: Tensor) -> Record:
    values = tensor.detach().cpu()
    return {
        KIND: "parameter" if isinstance(tensor, nn.Parameter) else "tensor",
        "values": (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True),
        "dtype": str(tensor.dtype).removeprefix("torch."),
        "requires_grad": tensor.requires_grad,
    }


def _tensor_from(record: Record) -> Tensor:
    with torch.inference_mode(False):
        values = torch.from_numpy(record["values"].copy()).to(getattr(torch, record["dtype"]))
        if record[KIND] == "parameter":
            return nn.Parameter(values, record["requires_grad"])
        return values.requires_grad_(record["requires_grad"])


class _Decoder(Traversal):
    def convert(self, value: Any) -> Any:
        if not is_record(value):
            return super().convert(value)
        if value[KIND] in ("tensor", "parameter"):
            return _tensor_from(value)
        if value[KIND] == "module":
            module = self.remember(value, value["class"].__new__(value["class"]))
            module.__setstate__(self(value["state"]))
            return module
        cls = _CLASSES[value[KIND]]
        if issubclass(cls, tuple):
            return cls(**self.fields(value))
        instance: Any = object.__new__(cls)
        vars(instance).update(self.fields(value))
        return instance

    def fields(self, record: Record) -> dict[str, Any]:
        return {name: self(field) for name, field in record.items() if name != KIND}


def as_state(value: Any) -> Any:
    """A record with tensors in place of NumPy arrays, which a ``state_dict`` can hold and load safely."""
    plain = tree_map_only(np.generic, lambda number: number.item(), _Encoder()(value))
    return tree_map_only(np.ndarray, lambda values: torch.from_numpy(values.copy()), plain)


def from_state(state: Any) -> Any:
    """The inverse of `as_state`."""
    return _Decoder()(tree_map_only(Tensor, lambda values: values.numpy(force=True), state))


class Stored:
    """Makes a public result pickle as a record. Copies keep their tensors and devices as they are."""

    @classmethod
    def _kind(cls) -> str:
        return next(_KINDS[ancestor] for ancestor in cls.__mro__ if ancestor in _KINDS)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "content": _Encoder().record(self, self._kind())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format", 0)
        if version > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version} by a later torchcfd, and this "
                f"one reads formats up to {FORMAT}. Upgrade torchcfd to open it."
            )
        record = state["content"] if version == FORMAT else upgraders[0](self._kind(), state)
        vars(self).update(_Decoder().fields(record))

    def __copy__(self) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
