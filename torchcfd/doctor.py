"""``python -m torchcfd.doctor``: what works on this machine, and how to mend what does not.

Each back end and solver is tried on each device, against a dense computation that shares no code with it.
The exit status is 1 if one of them fails. One that is not installed does not count as failing.
"""

import functools
import importlib.metadata
import importlib.util
import platform
import sys
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchcfd.nn import cfd_weights
from torchcfd.operators import gram
from torchcfd.operators.backends import keops, native
from torchcfd.solvers.choice import SOLVERS
from torchcfd.support.warnings import FallbackWarning

__all__: list[str] = []

_ROWS = 48
_RIDGE = 1.0  # so large that no weight is zero, which makes the optimality conditions linear
_TOLERANCE = 1e-4
_Computation = Callable[[Tensor], Tensor]


def _devices() -> Iterator[tuple[torch.device, str]]:
    build = "no C++ kernels" if native.KERNELS is None else f"{native.KERNELS.name} kernels"
    yield torch.device("cpu"), f"{platform.machine()}, {torch.get_num_threads()} threads, {build}"
    names = set()
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        card = torch.cuda.get_device_properties(index)
        if card.name not in names:  # one of each kind keeps this quick
            names.add(card.name)
            about = f"{card.name}, {card.total_memory / 1e9:.0f} GB, one of {torch.cuda.device_count()} GPUs"
            yield torch.device("cuda", index), about
    if torch.backends.mps.is_available():
        yield torch.device("mps"), "no float64, so the solvers run on the CPU"


def _why_no_cuda() -> str:
    if torch.version.cuda is None:
        return "This PyTorch was built without it. For an NVIDIA GPU, install a CUDA build."
    return "PyTorch sees no GPU. Check nvidia-smi, CUDA_VISIBLE_DEVICES, and a container's --gpus option."


def _distances(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x[:, None] - x, dim=2)


def _dense_weights(x: Tensor, z: Tensor) -> Tensor:
    """Solve the optimality conditions of the ATE's problem."""
    kernel = -_distances(x)
    member = torch.stack([~z, z]).double()
    hessian = kernel * torch.where(z[:, None] == z, 2, -1) - _RIDGE * kernel.mean() * torch.eye(len(x))
    system = torch.cat([torch.cat([hessian, member.T], 1), torch.cat([member, x.new_zeros(2, 2)], 1)])
    masses = torch.linalg.solve(system, torch.cat([kernel.mean(1), x.new_ones(2)]))[:-2]
    return masses * member.sum(1)[z.long()]


def _error(ours: _Computation, dense: _Computation, device: torch.device, with_gradient: bool) -> float:
    """Return the largest relative error of our values, and gradients, against the dense computation's."""
    x = torch.randn(_ROWS, 2, generator=torch.Generator().manual_seed(0))
    results = []
    for compute, rows in ((ours, x.to(device, copy=True)), (dense, x.double())):
        values = [compute(rows.requires_grad_(with_gradient))]
        values += torch.autograd.grad(values[0].square().sum(), rows) if with_gradient else []
        results.append([each.detach().cpu().double() for each in values])
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in zip(*results, strict=True)]).max())


def _try_backend(name: str, device: torch.device) -> float | str:
    """Return the relative error, or why it cannot be tried."""
    if reason := keops.missing(device) if name == "keops" else native.MISSING if name == "native" else None:
        return reason
    v = torch.linspace(-1, 2, 2 * _ROWS).view(-1, 2)
    return _error(
        lambda x: gram("energy", x, backend=name) @ v.to(device),
        lambda x: -_distances(x) @ v.double(),
        device,
        with_gradient=(name, device.type) != ("keops", "cpu"),  # on a CPU each formula takes 15 s to compile
    )


def _try_solver(name: str, device: torch.device) -> float | str:
    if name == "qpth" and importlib.util.find_spec("qpth") is None:
        return "It is optional: `pip install qpth`, which requires NumPy 1."
    z = torch.arange(_ROWS) % 3 == 0
    return _error(
        lambda x: cfd_weights(x, z.to(device), ridge=_RIDGE, solver=name, tol=1e-7),
        lambda x: _dense_weights(x, z),
        device,
        with_gradient=True,
    )


def _status(attempt: Callable[[], float | str], remedy: str) -> str:
    """Run a trial, and return its line of the report."""
    try:
        outcome = attempt()
    except Exception as error:
        return f"FAILED       {type(error).__name__}: {str(error).rstrip('.')}. {remedy}"
    if isinstance(outcome, str):
        return f"unavailable  {outcome}"
    if outcome <= _TOLERANCE:
        return f"ok           off by {outcome:.0e}"
    return f"FAILED       off by {outcome:.0e}. {remedy}"


def _trials(device: torch.device) -> Iterator[tuple[str, str]]:
    remedies = {
        "native": "Set TORCHCFD_ISA=portable or pass backend='torch', and report this.",
        "keops": "Clear its cache with pykeops.clean_pykeops(), or pass backend='torch'.",
        "torch": "Check that PyTorch suits this device and its driver.",
    }
    for name in {"cpu": ["native", "keops"], "cuda": ["keops"]}.get(device.type, []) + ["torch"]:
        if (name, device.type) != ("keops", "cpu") or not torch.cuda.is_available():
            yield f"back end {name}", _status(functools.partial(_try_backend, name, device), remedies[name])
    for name in (*SOLVERS, "static"):
        remedy = "Pass another solver=, and report this."
        yield f"solver {name}", _status(functools.partial(_try_solver, name, device), remedy)


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def main() -> int:
    """Print the report, and return the exit status."""
    print(f"torchcfd {sys.modules['torchcfd'].__version__}, Python {platform.python_version()}", end=", ")
    print(platform.platform(terse=True))
    print(", ".join(map(_version, ("torch", "numpy", "pykeops", "qpth"))))
    failed = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FallbackWarning)  # the report says the same
        for device, about in _devices():
            print(f"\n{device}: {about}")
            for name, status in _trials(device):
                print(f"  {name:<20}{status}", flush=True)
                failed |= status.startswith("FAILED")
    if not torch.cuda.is_available():
        print(f"\ncuda: unavailable. {_why_no_cuda()}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
