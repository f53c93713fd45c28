"""A weighting method, with what the rest of an analysis needs to know about it."""

from typing import Any, NamedTuple

from torchcfd.checks.arguments import check_whole_sample
from torchcfd.kernels import Kernel


class Balancer(NamedTuple):
    method: Any  # `CFDWeights`, a comparison method, or an object of the user's with the same `solve`
    kernel: Kernel | None  # None unless it balances whole distributions
    backend: str
    holds_moments: bool
    normalized: bool  # False for Horvitz–Thompson weights, whose mean in a group is one only on average

    @classmethod
    def of(cls, method: Any) -> "Balancer":
        """A method needs only `solve`, `estimand` and `focal`. Its other attributes are read here alone."""
        return cls(
            method=method,
            kernel=getattr(method, "kernel", None),
            backend=getattr(method, "backend", "auto"),
            holds_moments=bool(getattr(method, "moments", None)),
            normalized=getattr(method, "normalized", True),
        )


def check_method(method: Any) -> None:
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("solve", "estimand", "focal")):
        raise TypeError(f"method must be a weighting layer such as CFDWeights('gaussian'); got {method!r}.")
    check_whole_sample(method)
