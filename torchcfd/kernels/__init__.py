"""Densities over frequencies, each as the kernel that it defines."""

from torchcfd.kernels.base import Kernel, Sum
from torchcfd.kernels.base import as_kernel as as_kernel
from torchcfd.kernels.densities import Energy, Gaussian, Laplacian, Matern, Student
from torchcfd.kernels.formulas import Pairs
from torchcfd.kernels.spectral import Spectral
from torchcfd.kernels.transforms import Encoded, Rescaled

__all__ = [
    "Encoded",
    "Energy",
    "Gaussian",
    "Kernel",
    "Laplacian",
    "Matern",
    "Pairs",
    "Rescaled",
    "Spectral",
    "Student",
    "Sum",
]
