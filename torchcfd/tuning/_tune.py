"""The door for tuning on tensors."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.inference._checks import as_count, as_seed, check_choice
from torchcfd.kernels import Kernel, Rescaled
from torchcfd.kernels.sampling import seeded
from torchcfd.nn import CFDWeights
from torchcfd.tuning._groups import LEAST_ROWS, read_groups
from torchcfd.tuning._held_out import HeldOut
from torchcfd.tuning._inputs import check_method, check_range, read_kernels, read_names, read_rows, weighted_groups
from torchcfd.tuning._kernels import has_parameters, importance, trainable, with_untuned_share
from torchcfd.tuning._likelihood import Likelihood
from torchcfd.tuning._result import Tuning
from torchcfd.tuning._training import free_parameters, scoring_batches, train

_STEPS = {"likelihood": 80, "held_out": 200}
_BATCH_SIZE = {"likelihood": 256, "held_out": 32}
_RIDGES = 0.002, 1.0
_DESCRIBED_ROWS = 1024
_OPTIONS = ("estimand", "focal", "three_way", "max_weight", "solver", "backend", "tol", "max_iter", "rank")


def tune(
    x: Tensor,
    z: Tensor,
    y: Tensor,
    *,
    method: CFDWeights | None = None,
    objective: str = "likelihood",
    kernels: str | Kernel | Sequence[str | Kernel] | None = None,
    treatment: Tensor | None = None,
    sample_weight: Tensor | None = None,
    learn_scales: bool | None = None,
    learn_ridge: bool = True,
    untuned_share: float = 0.1,
    steps: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.01,
    validation: float | None = None,
    seed: int | None = None,
    column_names: Sequence[str] | None = None,
    outcome_names: Sequence[str] | None = None,
) -> Tuning:
    """Learn a kernel and a ridge from an outcome, so that the weights balance what predicts it.

    Outcomes are compared only inside a group, so a constant effect has no influence on the result. The cost
    of a step does not grow with the number of rows. Nothing that is passed in is changed.

    Parameters
    ----------
    x : Tensor, shape (n, d)
    z : Tensor, shape (n,)
        Whole-number labels of the groups. A focal group is not weighted, so its outcomes are not used.
    y : Tensor, shape (n,) or (n, k)
        One outcome, or k that count equally.
    method : CFDWeights, optional
        Holds the kernel to start from, the estimand and the solver's options. By default ``CFDWeights()``.
    objective : {"likelihood", "held_out"}
        The likelihood of a Gaussian process with this kernel; or the error of weighted means on held-out
        rows, differentiated through `CFDWeights`, which assumes no model but is slower and noisier.
    kernels : str, Kernel or a sequence of them, optional
        Tune each in place of the method's kernel, and keep the one that predicts the outcome best.
    treatment : Tensor, shape (n,), optional
        The treatment received, if `z` is an instrument. It is learned from as a further outcome.
    sample_weight : Tensor, shape (n,), optional
        Rows at zero are left out. The others count equally, since what is learned is a regression on `x`.
    learn_scales : bool, optional
        Learn a scale for each column. By default, only for a kernel that has no parameters of its own.
        A kernel's own parameters, such as an encoder's, are always learned.
    learn_ridge : bool
        False keeps the method's ridge.
    untuned_share : float
        The share of the final kernel that is left untuned, so that no confounder can vanish. It is the
        method's kernel, or the energy kernel on `x` if that has parameters.
    steps : int, optional
        Steps of Adam. By default 80 for the likelihood, and 200 for the held-out error or an encoder.
    batch_size : int, optional
        Rows of each group in a step's likelihood (256), or in each held-out problem (32).
    learning_rate : float
        For encoders, frequencies and other free parameters. Scales, bandwidths and the ridge have their own.
    validation : float, optional
        The share of rows held out to choose the step to stop at. By default 0.2 with free parameters, which
        could memorise the outcome, and otherwise 0.
    seed : int, optional
        One seed gives one result. The global random stream is left alone.
    column_names, outcome_names : sequence of str, optional
        For the summary. Columns that share a name, such as a factor's indicators, are reported together.

    Returns
    -------
    Tuning

    Examples
    --------
    >>> import torch
    >>> random = torch.Generator().manual_seed(0)
    >>> x = torch.randn(300, 5, generator=random)
    >>> z = torch.rand(300, generator=random) < x[:, 0].sigmoid()
    >>> y = x[:, 0].abs() + z + 0.1 * torch.randn(300, generator=random)
    >>> tuning = tune(x, z, y, steps=30, seed=0)
    >>> next(iter(tuning.importance)), tuning.method(x, z).shape
    ('x0', torch.Size([300]))
    """
    method = CFDWeights() if method is None else method
    check_method(method)
    check_choice("objective", objective, tuple(_STEPS))
    check_choice("learn_scales", learn_scales, (None, True, False))
    check_choice("learn_ridge", learn_ridge, (True, False))
    check_range("untuned_share", untuned_share, 1)
    check_range("learning_rate", learning_rate, math.inf)
    check_range("validation", 0 if validation is None else validation, 0.5)
    steps = None if steps is None else as_count("steps", steps, 1)
    batch_size = _BATCH_SIZE[objective] if batch_size is None else as_count("batch_size", batch_size, LEAST_ROWS)
    seed, backend = as_seed(seed), method.backend
    candidates = read_kernels(method.kernel if kernels is None else kernels)
    with torch.inference_mode(False), torch.enable_grad(), seeded(seed):  # seeded for an encoder's dropout
        x, z, y = read_rows(x, z, y, treatment, sample_weight)
        columns = read_names("column_names", column_names, "x", x.shape[1])
        outcomes = read_names("outcome_names", outcome_names, "y", y.shape[1] - (treatment is not None))
        weighted, terms = weighted_groups(method, z.unique().tolist())
        groups = read_groups(x, z, y, weighted)
        generator = torch.Generator().manual_seed(seed)
        some_rows = x[torch.randperm(len(x), generator=generator, device="cpu")[:_DESCRIBED_ROWS].to(x.device)]

        scaled = {name: not has_parameters(each) if learn_scales is None else learn_scales for name, each in candidates.items()}
        copies = {name: trainable(each, x, scaled[name]) for name, each in candidates.items()}
        if not learn_ridge and len(copies) == 1 and not any(map(has_parameters, copies.values())):
            raise ValueError("There is nothing to learn: the kernel has no parameters, and learn_scales and learn_ridge are False.")
        flexible = any(free_parameters(each) for each in copies.values())
        validation = 0.2 * flexible if validation is None else validation
        steps = steps or _STEPS["held_out" if flexible else objective]
        parts = [group.split(validation, generator) for group in groups]
        groups, held = [part[0] for part in parts], [part[1] for part in parts]
        scored = scoring_batches(groups, held, generator)
        ridge: Any = method.ridge if isinstance(method.ridge, str) else float(torch.as_tensor(method.ridge).detach())
        fixed_ratio = None if learn_ridge or isinstance(ridge, str) else ridge / terms

        trained = {}
        for name, kernel in copies.items():
            loss = (
                Likelihood(groups, batch_size, backend)
                if objective == "likelihood"
                else HeldOut(groups, batch_size, backend, fixed_ratio)
            )
            generator.manual_seed(seed + 1)  # every kernel sees the same mini-batches
            trained[name] = train(kernel, loss, scored, steps, learning_rate, validation > 0, generator)
        chosen = min(trained, key=lambda name: trained[name].unexplained)
        best = trained[chosen]
        if learn_ridge:
            ridge = min(max(terms * best.noise_ratio * (1 - untuned_share), _RIDGES[0]), _RIDGES[1])
        scales = best.kernel.scales if scaled[chosen] and isinstance(best.kernel, Rescaled) else None
        mixed = with_untuned_share(best.kernel, method.kernel, untuned_share, some_rows, backend)
        by_scales = None if has_parameters(candidates[chosen]) else scales
        shares = importance(best.kernel, by_scales, some_rows, columns, backend)
    return Tuning(
        method=CFDWeights(mixed, ridge=ridge, **{name: getattr(method, name) for name in _OPTIONS}).eval(),
        kernel=best.kernel,
        ridge=ridge,
        scales=scales,
        importance=shares,
        explained={name: 1 - each.unexplained for name, each in trained.items()},
        chosen=chosen,
        untuned_share=float(untuned_share),
        objective=objective,
        outcomes=(*outcomes, *(() if treatment is None else ("the treatment",))),
        history=best.history,
        steps=best.steps,
        seed=seed,
    )
