"""How products with a Gram matrix, and their gradients, are computed."""

from torchcfd.operators.distances import characteristic_function, squared_cfd
from torchcfd.operators.lazy_gram import Gram, gram

__all__ = ["Gram", "characteristic_function", "gram", "squared_cfd"]
