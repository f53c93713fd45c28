"""What a solve returns."""

from dataclasses import dataclass

from torch import Tensor

from torchcfd.support.records import Stored, storable


@storable("solution")
@dataclass(frozen=True, repr=False, eq=False)
class Solution(Stored):
    """The weights of a batch of problems, and how the solver ended on each.

    Attributes
    ----------
    weights : Tensor, (..., n)
        Non-negative, with mean one in each group, whether or not the solver converged. Differentiable.
    objective : Tensor, (...)
        The imbalance plus the ridge penalty. Differentiable, at no cost of a second solve.
    residual : Tensor, (...)
        How far the optimality conditions are from holding. With a ridge of 1e-4 or more, it bounds
        the weights' relative error. For ``"static"``, it is their relative change in the last round.
    converged : Tensor of bool, (...)
        Whether the residual is within the tolerance.
    iterations : Tensor of int, (...)
        Factorisations for the dense solvers, and passes over the kernel for the others.
    solver, backend : str
        What ran.
    bandwidth : Tensor or None
        The bandwidth in use, (...) or (..., d). None if the kernel has none, or several.
    approximation_error : Tensor or None
        For ``solver="low_rank"``, the share of the centred Gram matrix's trace that the factor misses.
    """

    weights: Tensor
    objective: Tensor
    residual: Tensor
    converged: Tensor
    iterations: Tensor
    solver: str
    backend: str
    bandwidth: Tensor | None = None
    approximation_error: Tensor | None = None

    def __repr__(self) -> str:
        count = self.converged.numel()
        converged = bool(self.converged) if count == 1 else f"{int(self.converged.sum())} of {count}"
        return (
            f"Solution(weights=<{' × '.join(map(str, self.weights.shape))}>, converged={converged}, "
            f"residual={self.residual.max():.1e}, iterations={int(self.iterations.max())}, "
            f"solver={self.solver!r}, backend={self.backend!r})"
        )
