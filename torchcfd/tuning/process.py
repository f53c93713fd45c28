"""The candidate ``"process"``: the kernel of the Gaussian process that `estimate` uses."""

import torch
from torch import Tensor

from torchcfd.outcomes.balancing import balancing_kernel, covariate_importance, noise_ratio
from torchcfd.outcomes.basis import Basis
from torchcfd.outcomes.process import Observed, Process
from torchcfd.tuning.groups import Group
from torchcfd.tuning.likelihood import unexplained_share
from torchcfd.tuning.training import Trained


@torch.no_grad()
def train_process(
    x: Tensor,
    z: Tensor,
    y: Tensor,
    names: list[str],
    scored: list[tuple[Group, int]],
    seed: int,
    backend: str,
) -> Trained:
    """Learn from all of these rows at once. `names` are those of the columns."""
    present, group = z.unique(return_inverse=True)
    observed, basis = Observed(x.double(), group, len(present), None, backend), Basis.of(x)
    processes = [Process.learn(observed, basis, column, seed) for column in y.T]
    kernel, history = balancing_kernel(processes), max((each.history for each in processes), key=len)
    score, importance = (
        unexplained_share(kernel, scored, backend),
        covariate_importance(processes, observed, y.T, names),
    )
    return Trained(kernel, noise_ratio(processes, group), score, history, len(history), importance)
