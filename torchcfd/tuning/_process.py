"""The candidate ``"process"``: the kernel of the Gaussian process that `estimate` uses."""

import torch
from torch import Tensor

from torchcfd.outcomes.balancing import balancing_kernel, noise_ratio
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.process import Observed, Process
from torchcfd.tuning._groups import Group
from torchcfd.tuning._likelihood import unexplained_share
from torchcfd.tuning._training import Trained


@torch.no_grad()
def train_process(
    x: Tensor,
    z: Tensor,
    y: Tensor,
    labels: list[int],
    scored: list[tuple[Group, int]],
    seed: int,
    backend: str,
) -> Trained:
    """Learn from the rows whose groups are among `labels`, all at once."""
    rows = torch.isin(z, z.new_tensor(labels))
    present, group = z[rows].unique(return_inverse=True)
    observed, basis = Observed(x[rows].double(), group, len(present), None, backend), Basis.of(x[rows])
    processes = [Process.learn(observed, basis, column, seed) for column in y[rows].T]
    kernel, history = balancing_kernel(processes), max((each.history for each in processes), key=len)
    score = unexplained_share(kernel, scored, backend)
    return Trained(kernel, noise_ratio(processes, group), score, history, len(history))
