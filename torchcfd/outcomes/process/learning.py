"""The process's parameters, by Adam on the likelihood of mini-batches. A step costs the same at any n."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.outcomes.process.basis import Inputs
from torchcfd.outcomes.process.covariance import Parameters, UserKernel, spread
from torchcfd.outcomes.process.layout import DoseLayout, Layout
from torchcfd.outcomes.process.likelihood import Batch, likelihood_of
from torchcfd.support.adam import Adam
from torchcfd.support.devices import running_sum
from torchcfd.support.progress import progress
from torchcfd.support.records import storable

History = tuple[float, ...]
BATCH = 400
_STEPS = 70
_RATE = 0.25
_MOMENTUM = 0.8
_MEMORY = 0.95


@storable("observed rows")
class ObservedRows(NamedTuple):
    """The covariates and treatments of the rows that have an outcome. All outcomes' processes share them."""

    points: Tensor  # (P, d): the n rows, and then any of a target
    group: Tensor  # (n,)
    groups: int
    sample_weight: Tensor | None  # (n,)
    backend: str
    given: UserKernel | None = None  # becomes one more part of the covariance
    cluster: Tensor | None = None  # (n,)
    loadings: Tensor | None = None  # (n, G): of a dose's spline. The rows are then a single group.
    views: Tensor | None = None  # (G, 5): that spline's `dose_features`
    noise_factors: Tensor | None = None  # (n,): each row's noise variance over that of its group
    most_rank: int | None = None  # of a low-rank approximation, where a rough one will do
    crossed_cluster: Tensor | None = None  # (n,): a second way to cluster the rows

    @property
    def treatment(self) -> Tensor:
        """Each row's group (n,), or its dose's loadings on the B-splines (n, G)."""
        return self.group if self.loadings is None else self.loadings

    @property
    def width(self) -> int:
        return self.groups if self.loadings is None else self.loadings.shape[1]

    def take(self, rows: Tensor | slice) -> "ObservedRows":
        """Keep some rows, and drop any target and any kernel of the user's."""
        names = "points", "group", "sample_weight", "cluster", "crossed_cluster", "loadings", "noise_factors"
        taken = {name: getattr(self, name)[rows] for name in names if getattr(self, name) is not None}
        return self._replace(given=None, **taken)

    def relative_weights(self) -> Tensor | None:
        """The sampling weights, with mean one in each group."""
        if self.sample_weight is None:
            return None
        shares = spread(self.sample_weight[:, None], self.group, self.groups)[..., 0]
        return (self.sample_weight * ((shares > 0).sum(0) / shares.sum(0))[self.group]).clamp(min=1e-9)


def _canonical_order(columns: Tensor, y: Tensor) -> Tensor:
    """Sort the rows in a way that does not depend on the order in which the rows or the columns came."""
    order = y.abs().float().argsort(stable=True)
    return order[(columns + 0.37).square().sum(1).float()[order].argsort(stable=True)]


def thinned(relative: Tensor) -> Tensor:
    """Mark the rows to learn from, given sampling weights of mean one. Rows of small weight are subsampled.

    The chance of being kept grows only as the root of the weight. A chance in proportion to it would throw
    away the cases of a case-control sample, which show what predicts the outcome.
    """
    chances = (2 * relative.sqrt()).clamp(max=1)
    return (running_sum(chances) + 0.5).floor().diff(prepend=chances.new_zeros(1)).bool() | (chances == 1)


def _batch(observed: ObservedRows, inputs: Inputs, y: Tensor, rows: Tensor) -> Batch:
    return Batch(
        inputs=inputs.take(rows),
        member=spread(torch.ones_like(y[rows, None]), observed.treatment[rows], observed.width)[..., 0],
        is_mixed=observed.loadings is not None,
        y=y[rows],
        noise_factors=1.0 if observed.noise_factors is None else observed.noise_factors[rows],
        cluster=None if observed.cluster is None else observed.cluster[rows],
        user_kernel=None if observed.given is None else observed.given.take(rows),
    )


def learn(
    observed: ObservedRows, inputs: Inputs, y: Tensor, varies: Tensor, seed: int
) -> tuple[Parameters, History, Tensor | None]:
    """Maximise the posterior, for an outcome y (n,) with mean zero and variance one inside the groups.

    Also return each step's loss, per row, and the part of the noise that a cluster's rows share. Without that
    part, the covariates that are constant inside clusters would be made to fit it.
    """
    group = observed.group
    backend = observed.backend
    cluster = observed.cluster
    rows = _canonical_order(inputs.columns, y)
    rows = rows[varies[group[rows]]]
    if (relative := observed.relative_weights()) is not None:
        rows = rows[thinned(relative[rows])]
    # Half of a batch is shared equally among the groups, so that a rare one is learned too.
    counts = torch.bincount(group[rows], minlength=len(varies))
    chances = (1 / len(rows) + 1 / (varies.sum() * counts[group[rows]].double())).cpu()
    generator = torch.Generator().manual_seed(seed)
    steps = round(_STEPS * max(1, len(rows) / 10_000) ** 0.5)

    bar = progress("Learning the outcome", steps, "step")
    with torch.inference_mode(False), torch.no_grad(), bar:
        has_user_kernel = observed.given is not None
        if observed.views is None:
            layout = Layout(inputs, varies.clone(), has_user_kernel, cluster is not None)
        else:
            layout = DoseLayout(inputs, observed.views.clone(), has_user_kernel, cluster is not None)
        vector = y.new_zeros(sum(layout.lengths))
        adam = Adam(vector, _MOMENTUM, _MEMORY, 1e-3)
        history = []
        for step in range(1, steps + 1):
            batch = rows
            if len(rows) > BATCH:
                keys = torch.rand(len(rows), generator=generator, dtype=chances.dtype, device="cpu").log()
                batch = rows[(keys / chances).topk(BATCH).indices.to(rows.device)]
            point = layout.split(vector)
            common = None if cluster is None else layout.cluster_variance(point)
            if len(rows) > BATCH or step == 1:
                likelihood = likelihood_of(_batch(observed, inputs, y, batch), backend)
            parameters = layout.parameters(point)
            slopes = likelihood(parameters, common)
            gradient = layout.pull_back(vector, parameters, slopes) * (len(rows) / len(batch))
            gradient += layout.pull_of_prior(vector)
            vector = vector - _RATE * min(1, 2 * (1 - (step - 1) / steps)) * adam.direction(gradient)
            history.append(slopes.value / len(batch))
            bar.update()
        point = layout.split(vector)
        parameters = layout.parameters(point)
        losses = tuple(torch.stack(history).tolist())
        if cluster is None:
            return parameters, losses, None
        common = layout.cluster_variance(point)
        return replace(parameters, noise=parameters.noise + common), losses, common
