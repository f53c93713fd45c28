"""The simulation design behind the paper's Table 1."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, as_seed
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import choose


@storable("simulation")
@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Stored):
    """One sample from :func:`simulate`.

    Attributes
    ----------
    x : Tensor, shape (n, 10)
        The covariates.
    z : Tensor, shape (n,)
        The instrument, 0 or 1, as integers.
    treatment, y : Tensor, shape (n,)
        The treatment received, 0.0 or 1.0, and the outcome.
    propensity : Tensor, shape (n,)
        The true P(z = 1 | x).
    complier : Tensor, shape (n,)
        Whether the row takes the treatment exactly when z is 1.
    late : float
        The true local average treatment effect.
    """

    x: Tensor
    z: Tensor
    treatment: Tensor
    y: Tensor
    propensity: Tensor
    complier: Tensor
    late: float = 1.0

    def __repr__(self) -> str:
        return f"Simulation({len(self.x)} rows, {int(self.z.sum())} with z = 1, late={self.late})"


def simulate(
    n: int,
    design: str = "linear",
    *,
    strength: float = 1.0,
    seed: int | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
) -> Simulation:
    """Draw a sample from the instrumental-variable design of the paper's Table 1.

    With X ~ N(0, I₁₀) and U, ε ~ N(0, 1)::

        logit P(Z = 1) = 0.15 Σ X_j  (linear)    or    0.25 Σ |X_j| − 2.25  (nonlinear)
        A = 1[0.5 (Σ_{6..10} X_j − Σ_{1..5} X_j) + (2Z − 1)(0.25 + 0.5 |U|) ≥ 0]
        L = Σ_{1..5} X_j − 0.5 Σ_{6..10} X_j − U
        Y = A (1 + L) − 0.5 L + 0.25 ε

    The LATE is 1, and 31.3% of the population are compliers. This is the design of the authors'
    script, which differs from the one printed in the paper.

    Parameters
    ----------
    n : int
        The number of rows.
    design : {"linear", "nonlinear"}
        The form of the instrument's propensity score.
    strength : float
        Multiplies the propensity's logit. 1 is the paper's; larger values weaken overlap (positivity).
    seed : int, optional
        One seed gives one sample, on any device.
    dtype, device
        The type and the device of the tensors that are returned.

    Examples
    --------
    >>> sample = simulate(400, "nonlinear", seed=0)
    >>> sample.x.shape, sample.late
    (torch.Size([400, 10]), 1.0)
    """
    n = as_count("n", n, 1)
    choose("design", design, ("linear", "nonlinear"))
    if not np.isfinite(strength):
        raise ValueError(f"strength must be a finite number; got {strength!r}.")
    if not dtype.is_floating_point:
        raise ValueError(f"dtype must be a floating-point type; got {dtype}.")
    random = np.random.default_rng(as_seed(seed))
    x = random.standard_normal((n, 10))
    confounder, noise = random.standard_normal((2, n))
    logit = 0.15 * x.sum(1) if design == "linear" else 0.25 * np.abs(x).sum(1) - 2.25
    propensity = 0.5 + 0.5 * np.tanh(0.5 * strength * logit)
    z = random.random(n) < propensity

    first = x[:, :5].sum(1)
    last = x[:, 5:].sum(1)
    inclination = 0.5 * (last - first)
    push = 0.25 + 0.5 * np.abs(confounder)
    treatment = inclination + np.where(z, push, -push) >= 0
    gain = first - 0.5 * last - confounder
    y = treatment * (1 + gain) - 0.5 * gain + 0.25 * noise

    def tensor(values: np.ndarray, dtype: torch.dtype = dtype) -> Tensor:
        return torch.as_tensor(values, dtype=dtype, device=device)

    complier = tensor(np.abs(inclination) < push, torch.bool)
    z = tensor(z, torch.long)
    return Simulation(tensor(x), z, tensor(treatment), tensor(y), tensor(propensity), complier)
