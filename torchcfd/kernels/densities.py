"""The named densities. With δ = x − x′, r = ‖δ‖₂ and bandwidth γ."""

import math

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, as_positive
from torchcfd.kernels.base import BY_NAME, Kernel, Positive, Summand
from torchcfd.kernels.formulas import MAX_DEGREE
from torchcfd.kernels.sampling import DEFAULT_FREQUENCIES, draw, frequencies_from
from torchcfd.support.randomness import seeded


class Energy(Kernel):
    """k = −r, which gives the energy distance. Its density ‖t‖^−(d+1) is improper.

    It needs no bandwidth. One per column weights the columns against each other.

    Examples
    --------
    >>> import torch, torchcfd
    >>> torchcfd.squared_cfd(torch.tensor([[0.0, 0.0]]), torch.tensor([[3.0, 4.0]]), Energy())
    tensor(10.)
    """

    median_distance = None

    def _built_in(self, x: Tensor) -> list[Summand]:
        return [self._summand(x, "energy")]


class Gaussian(Kernel):
    """k = exp(−r²/γ²), from a normal density.

    Examples
    --------
    >>> Gaussian(bandwidth=2.0, learnable=True)
    Gaussian(bandwidth=2)
    """

    def _built_in(self, x: Tensor) -> list[Summand]:
        return [self._summand(x, "gaussian")]


class Laplacian(Kernel):
    """k = exp(−‖δ‖₁/γ), from a product of Cauchy densities. The default γ is the median ℓ1 distance.

    Examples
    --------
    >>> Laplacian(bandwidth=[1.0, 10.0])
    Laplacian(bandwidth=<2 values>)
    """

    median_distance = "l1"

    def _built_in(self, x: Tensor) -> list[Summand]:
        return [self._summand(x, "laplacian")]


class _StudentFrequencies(Kernel):
    """Kernels whose frequencies are t-distributed. Odd degrees of freedom have a closed form."""

    _family: str
    draws: Tensor | None

    def __init__(self, df: float, bandwidth: Positive | None, learnable: bool, count: int, seed: int) -> None:
        super().__init__(bandwidth, learnable)
        count = as_count("num_frequencies", count, 1)
        self._df = df
        self.register_buffer("draws", None)
        if df % 2 != 1 or df // 2 > MAX_DEGREE:
            self._draw(torch.tensor(df, dtype=torch.float64, device="cpu"), count, seed)

    def _draw(self, df: Tensor, count: int, seed: int) -> None:
        self.draws = draw(torch.distributions.StudentT(df), count, seed)

    def _frequencies(self, draws: Tensor, width: int) -> Tensor:
        return frequencies_from(draws, width)

    def _built_in(self, x: Tensor) -> list[Summand]:
        if self.draws is not None:
            return [self._summand(x, "spectral", parameters=(self._frequencies(self.draws, x.shape[2]),))]
        return [self._summand(x, f"{self._family}:{int(self._df // 2)}", math.sqrt(self._df))]


class Matern(_StudentFrequencies):
    """k = M_ν(r/γ), the isotropic Matérn kernel, from a multivariate t density with 2ν degrees of freedom.

    Parameters
    ----------
    nu : float
        The smoothness. 1/2, 3/2, …, 41/2 have a closed form; any other value uses sampled frequencies.
    bandwidth, learnable
        As for `Kernel`.
    num_frequencies, seed : int
        The sample of frequencies, where one is needed.

    Examples
    --------
    >>> Matern(nu=1.5)
    Matern(nu=1.5)
    """

    _family = "matern"
    radii: Tensor

    def __init__(
        self,
        nu: float = 2.5,
        bandwidth: Positive | None = None,
        learnable: bool = False,
        *,
        num_frequencies: int = DEFAULT_FREQUENCIES,
        seed: int = 0,
    ) -> None:
        super().__init__(2 * as_positive("nu", nu), bandwidth, learnable, num_frequencies, seed)

    @property
    def nu(self) -> float:
        return self._df / 2

    def _draw(self, df: Tensor, count: int, seed: int) -> None:
        self.draws = draw(torch.distributions.Normal(torch.zeros_like(df), torch.ones_like(df)), count, seed)
        with seeded(seed + 1):
            self.register_buffer("radii", (df / torch.distributions.Chi2(df).sample((count, 1))).sqrt())

    def _frequencies(self, draws: Tensor, width: int) -> Tensor:
        return frequencies_from(draws, width) * self.radii

    def extra_repr(self) -> str:
        return f"nu={self.nu:g}, {super().extra_repr()}".rstrip(", ")


class Student(_StudentFrequencies):
    """k = ∏ⱼ M_{df/2}(|δⱼ|/γ), from independent t densities. The default γ is the median ℓ1 distance.

    Parameters
    ----------
    df : float
        The degrees of freedom. 1, 3, …, 41 have a closed form; any other value uses sampled frequencies.
    bandwidth, learnable
        As for `Kernel`.
    num_frequencies, seed : int
        The sample of frequencies, where one is needed.

    Examples
    --------
    >>> Student(df=3)
    Student(df=3)
    """

    _family = "student"
    median_distance = "l1"

    def __init__(
        self,
        df: float = 5,
        bandwidth: Positive | None = None,
        learnable: bool = False,
        *,
        num_frequencies: int = DEFAULT_FREQUENCIES,
        seed: int = 0,
    ) -> None:
        super().__init__(as_positive("df", df), bandwidth, learnable, num_frequencies, seed)

    @property
    def df(self) -> float:
        return self._df

    def extra_repr(self) -> str:
        return f"df={self.df:g}, {super().extra_repr()}".rstrip(", ")


BY_NAME.update({each.__name__.lower(): each for each in (Energy, Gaussian, Laplacian, Matern, Student)})
