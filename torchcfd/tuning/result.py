"""What tuning learned."""

from dataclasses import dataclass

from torch import Tensor

from torchcfd.kernels import Kernel
from torchcfd.nn import CFDWeights
from torchcfd.support.records import Stored, storable

_SHOWN = 10
_BAR = 30
_LITTLE = 0.05
_OBJECTIVES = {"likelihood": "the Gaussian-process likelihood", "held_out": "the held-out error"}


@storable("tuning")
@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Stored):
    """The result of `tune`. Print it for a summary.

    Attributes
    ----------
    method : CFDWeights
        The layer to weight with. Its kernel is `kernel` plus the untuned share, and its ridge is `ridge`.
    kernel : Kernel
        The learned kernel alone, frozen.
    ridge : float or str
    scales : Tensor of shape (d,), or None
        What each column is multiplied by, if scales were learned. Only their ratios matter.
    importance : dict of str to float
        Each covariate's share of the learned distance between rows, the largest first. It says what
        predicts the outcome, and is no measure of confounding.
    explained : dict of str to float
        For each kernel tried and for "untuned", the share of the outcomes' variance inside groups that a
        leave-one-out regression explains. Unless rows were held out, a tuned kernel's is optimistic.
    chosen : str
        The key of `kernel` in `explained`.
    untuned_share : float
        One if the learned kernel predicted worse than the untuned one, and `method` does not use it.
    objective : str
    outcomes : tuple of str
    history : tuple of float
        The objective on each step's mini-batch.
    steps : int
        The step at which `kernel` was taken: the last, unless an earlier one did better on held-out rows.
    seed : int
        Pass it to `tune` to get this result again.

    Examples
    --------
    >>> import torch
    >>> from torchcfd.tuning import tune
    >>> x = torch.rand(100, 3, generator=torch.Generator().manual_seed(0))
    >>> tuning = tune(x, torch.arange(100) % 2, x[:, 2].square(), kernels="matern", steps=20, seed=0)
    >>> int(tuning.scales.argmax()), tuning.chosen
    (2, 'matern')
    """

    method: CFDWeights
    kernel: Kernel
    ridge: float | str
    scales: Tensor | None
    importance: dict[str, float]
    explained: dict[str, float]
    chosen: str
    untuned_share: float
    objective: str
    outcomes: tuple[str, ...]
    history: tuple[float, ...]
    steps: int
    seed: int

    def __repr__(self) -> str:
        ridge = self.ridge if isinstance(self.ridge, str) else f"{self.ridge:.3g}"
        explained = ", ".join(f"{name} {max(share, 0):.1%}" for name, share in self.explained.items())
        lines = [
            f"Tuned on {', '.join(self.outcomes)} by {_OBJECTIVES[self.objective]}: {self.chosen} kernel, "
            f"ridge {ridge}, {self.untuned_share:.0%} left untuned.",
            f"Variance explained inside groups: {explained}.",
        ]
        if self.untuned_share == 1:
            lines.append("The learned kernel predicts worse than the untuned one, so it is not used.")
        elif self.explained[self.chosen] < _LITTLE:
            lines.append("The covariates barely predict the outcome, so the shares below are mostly chance.")
        ranked = list(self.importance.items())
        shown = [(name, share) for name, share in ranked[:_SHOWN] if share >= 0.005 or len(ranked) <= _SHOWN]
        if rest := ranked[len(shown) :]:
            shown.append((f"{len(rest):,} more", sum(share for _, share in rest)))
        width = max(len(name) for name, _ in [("covariate", 0), *shown])
        lines.append(f"{'covariate':<{width}}  importance")
        lines += [f"{name:<{width}}  {share:>10.1%}  {'#' * round(_BAR * share)}" for name, share in shown]
        return "\n".join(line.rstrip() for line in lines)
