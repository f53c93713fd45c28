import pytest
import torch

import torchcfd
from torchcfd.support import backpropagation
from torchcfd.support.backpropagation import gradients


def leaves():
    random = torch.Generator().manual_seed(0)
    shapes = {(12, 3): torch.float64, (3,): torch.float32, (): torch.float64}
    return [
        torch.randn(shape, generator=random, dtype=dtype).requires_grad_() for shape, dtype in shapes.items()
    ]


GRAPHS = {
    "broadcast and promoted": lambda x, b, c: ((x * b + c).tanh() * x).sum(),
    "an unused output and an unused leaf": lambda x, b, c: x.split(5)[1].sort(0).values[0] @ b.double(),
    "in place": lambda x, b, c: (x * c).cos_().mul_(b).index_add(0, torch.tensor([1]), x[:1]).square().sum(),
    "our operators": lambda x, b, c: (torchcfd.cfd_weights(x * b, torch.arange(12) % 2) * x[:, 0] * c).sum(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_gradients_are_the_engines(name):
    inputs = leaves()
    expected = torch.autograd.grad(GRAPHS[name](*inputs), inputs, materialize_grads=True)
    torch.testing.assert_close(gradients(GRAPHS[name](*inputs), inputs), list(expected))


def test_a_second_derivative():
    x = torch.tensor([0.5, 2.0], requires_grad=True)
    (first,) = gradients((x**3).sum(), [x], create_graph=True)
    torch.testing.assert_close(gradients(first.sum(), [x])[0], 6 * x.detach())


def test_only_the_refusal_after_a_fork_is_caught():
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="scalar outputs"):
        backpropagation.backward(2 * x, torch.optim.SGD([x]))
