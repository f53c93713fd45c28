"""A device that PyTorch takes for an accelerator, and whose tensors are CPU tensors in a wrapper.

It refuses to mix devices, counts what a GPU would wait for, and can lack what real ones lack. Importing this
changes PyTorch for good, so `test_apart.py` runs its users in a process of their own.
"""

import contextlib
import math
from dataclasses import dataclass

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchcfd.operators.backends import tiled

_setup_privateuseone_for_python_backend("sim")
torch.sim.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE = torch.device("sim", 0)
_COPIES = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Their results, or their results' shapes, depend on values that the host must wait for.
_WAITS = {"_local_scalar_dense", "nonzero", "_unique2", "unique_dim", "equal", "bincount", "masked_select"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm"}
_NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view"}


@dataclass
class Ledger:
    waits: int = 0
    launches: int = 0
    largest_to_host: int = 0  # entries
    largest_bytes: int = 0
    float64: bool = True
    room: float = math.inf  # bytes, for any one tensor


ledger = Ledger()


@contextlib.contextmanager
def watching(**options):
    global ledger
    before = ledger
    ledger = Ledger(**options)
    try:
        yield ledger
    finally:
        ledger = before


def _refuse_as_a_gpu_would(name, args):
    """The list is that of torch.use_deterministic_algorithms, for CUDA."""
    unordered = name in ("median", "nanmedian", "kthvalue") and len(args) > 1
    unordered |= name == "bincount" and len(args) > 1 and args[1] is not None
    unordered |= name in ("histc", "put_") or (name == "cumsum" and args[0].is_floating_point())
    if unordered and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} does not have a deterministic implementation")
    if name.rstrip("_") in _PRODUCTS | {"mv", "dot"} and not args[-1].is_floating_point():
        raise RuntimeError(f"{name} is not implemented for integers")
    if name == "_cdist_backward":  # on CUDA it holds every coordinate's difference
        held = args[0].numel() * args[1].shape[-1] * args[1].element_size()
        ledger.largest_bytes = max(ledger.largest_bytes, held)


def _in_tf32(name, args):
    """Round the factors of a matrix product to ten bits, as a GPU does when it is allowed to."""
    if name.rstrip("_") not in _PRODUCTS or torch.backends.cuda.matmul.fp32_precision != "tf32":
        return args
    if args[-1].dtype != torch.float32:
        return args
    rounded = [((each.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32) for each in args[-2:]]
    return (*args[:-2], *rounded)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not ledger.float64:
            raise TypeError("Cannot convert a tensor to float64, as this device doesn't support it.")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset(), "dtype": inner.dtype}
        wrapper = torch.Tensor._make_wrapper_subclass(cls, inner.shape, device=DEVICE, **layout)
        wrapper.inner = inner
        return wrapper

    def __repr__(self):
        return f"OnDevice({self.inner})"

    def __format__(self, spec):
        return format(self.item(), spec)

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        kwargs = kwargs or {}
        if function.namespace == "torchcfd":
            return function.implementation(*args)
        if function._can_decompose():  # with autograd off, these arrive whole
            return function.decompose(*args, **kwargs)
        checked = (args[0], args[2:]) if name in _INDEXING else (args, kwargs)
        strays = [each for each in tree_leaves(checked) if type(each) is torch.Tensor and each.ndim]
        assert name in _COPIES or not strays, f"{function} mixes the device with the CPU"
        _refuse_as_a_gpu_would(name, args)
        to_host = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
        inner = tree_map_only(cls, lambda each: each.inner, (args, kwargs))
        out = function(
            *_in_tf32(name, inner[0]), **inner[1] | ({"device": "cpu"} if "device" in kwargs else {})
        )
        if name in _COPIES and (to_host or strays):
            ledger.waits += 1
            assert ledger.float64 or out.dtype != torch.float64, "float64 crosses to or from the device"
            if to_host or type(args[0]) is torch.Tensor:
                ledger.largest_to_host = max(ledger.largest_to_host, out.numel())
        if to_host or (name == "copy_" and type(args[0]) is torch.Tensor):
            return out
        by_mask = name == "index" and any(each is not None and each.dtype == torch.bool for each in args[1])
        ledger.waits += name in _WAITS or by_mask
        ledger.launches += not (function.is_view or name in _NO_KERNEL or name == "_local_scalar_dense")
        for each in [] if function.is_view else tree_leaves(out):
            ledger.largest_bytes = max(ledger.largest_bytes, getattr(each, "nbytes", 0))
            if getattr(each, "nbytes", 0) > ledger.room:
                raise torch.OutOfMemoryError(f"Tried to allocate {each.nbytes} bytes.")
        if (given := kwargs.get("out")) is not None and given.shape != out.shape:
            given.data = cls(out)
        return return_and_correct_aliasing(function, args, kwargs, tree_map_only(torch.Tensor, cls, out))


class Fused:
    """A back end that costs what KeOps does: a launch for each product or gradient, and a wait after it."""

    matrix = staticmethod(tiled.matrix)

    def _once(self, function, *arguments):
        ledger.launches += 1
        ledger.waits += 1
        actual = function(*tree_map_only(OnDevice, lambda each: each.inner, arguments))
        return tree_map_only(torch.Tensor, OnDevice, actual)

    def product(self, *arguments):
        return self._once(tiled.product, *arguments)

    def gradient(self, *arguments):
        return self._once(tiled.gradient, *arguments)


def _copy_from(source, target, non_blocking=False):
    ledger.waits += 1
    torch.Tensor.copy_(*tree_map_only(OnDevice, lambda each: each.inner, (target, source)))
    return target


def _empty(size, dtype=None, **_):
    return OnDevice(torch.empty(size, dtype=dtype, device="cpu"))


def _empty_strided(size, stride, dtype=None, **_):
    return OnDevice(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))


def _made_on_the_cpu(function):
    def make(*args, **kwargs):
        ledger.launches += 1
        return OnDevice(function(*args, **kwargs | {"device": "cpu"}))

    return make


_LIBRARY = torch.library.Library("aten", "IMPL")
for _name, _kernel in (
    ("empty.memory_format", _empty),
    ("empty_strided", _empty_strided),
    ("_copy_from", _copy_from),
):
    _LIBRARY.impl(_name, _kernel, "PrivateUse1")
for _name in ("arange", "arange.start", "arange.start_step", "eye", "eye.m", "triu_indices", "logspace"):
    _packet, _, _overload = _name.partition(".")
    _function = getattr(getattr(torch.ops.aten, _packet), _overload or "default")
    _LIBRARY.impl(_name, _made_on_the_cpu(_function), "PrivateUse1")
