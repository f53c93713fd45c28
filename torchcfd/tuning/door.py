"""The door for tuning on tensors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcfd.checks.arrays import headers
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.checks.arguments import as_count, as_seed, check_choice
from torchcfd.kernels import Kernel, Rescaled
from torchcfd.kernels.sampling import seeded
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.learning import thinned
from torchcfd.tuning.groups import LEAST_ROWS, read_groups
from torchcfd.tuning.held_out import HeldOut
from torchcfd.tuning.inputs import (
    PROCESS,
    check_method,
    check_range,
    read_kernels,
    read_names,
    read_rows,
    weighted_groups,
)
from torchcfd.tuning.kernels import has_parameters, importance, is_plain, mixture, trainable, untuned_kernel
from torchcfd.tuning.likelihood import Likelihood, unexplained_share
from torchcfd.tuning.process import train_process
from torchcfd.tuning.result import Tuning
from torchcfd.tuning.training import free_parameters, scoring_batches, train

_STEPS = 80
_EXACT_STEPS = 40  # where a batch holds every row, so that the gradient has no noise
_FLEXIBLE_STEPS = 200
_VALIDATION = 0.2
_BATCH_SIZE = {"likelihood": 256, "held_out": 32}
_CLEARLY_WORSE = 0.01  # in the share of variance explained
_RIDGES = 0.002, 1.0  # a smaller one is slow to solve, and a larger one disarms the untuned share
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
        Tune each in place of the method's kernel, and keep the one that predicts the outcome best. By
        default the method's own; if that is the plain energy kernel, the Laplacian is tried too.
        "process" is the kernel of `estimate`'s Gaussian process, which is learned by its own likelihood and
        settings, and on all rows.
    treatment : Tensor, shape (n,), optional
        The treatment received, if `z` is an instrument. It is learned from as a further outcome.
    sample_weight : Tensor, shape (n,), optional
        Rows at zero are left out, and rows below a quarter of their group's mean are thinned. Pass the
        weights to the tuned layer too.
    learn_scales : bool, optional
        Learn a scale for each column. By default, only for a kernel that has no parameters of its own.
        A kernel's own parameters, such as an encoder's, are always learned.
    learn_ridge : bool
        False keeps the method's ridge.
    untuned_share : float
        The share of the final kernel that is left untuned, so that no confounder can vanish. It is the
        method's kernel, or the energy kernel on `x` if that has parameters or an encoder. Unless the share
        is zero, a learned kernel that predicts worse than the untuned one is dropped, with its ridge.
    steps : int, optional
        Steps of Adam. By default 80; 40 if the likelihood sees every row at each step; 200 with free
        parameters such as an encoder's.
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

    Notes
    -----
    Tune once and keep the result: choosing among seeds or settings by the estimate voids its interval.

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
    check_choice("objective", objective, tuple(_BATCH_SIZE))
    check_choice("learn_scales", learn_scales, (None, True, False))
    check_choice("learn_ridge", learn_ridge, (True, False))
    check_range("untuned_share", untuned_share, 1)
    check_range("learning_rate", learning_rate, math.inf)
    check_range("validation", 0 if validation is None else validation, 0.5)
    steps = None if steps is None else as_count("steps", steps, 1)
    size = _BATCH_SIZE[objective] if batch_size is None else as_count("batch_size", batch_size, LEAST_ROWS)
    seed, backend = as_seed(seed), method.backend
    candidates, with_process = read_kernels(kernels, method.kernel, learn_scales is not False)
    scaled = {name: not has_parameters(each) for name, each in candidates.items()}
    scaled = scaled if learn_scales is None else dict.fromkeys(candidates, learn_scales)
    learns_kernel = with_process or any(scaled.values()) or any(map(has_parameters, candidates.values()))
    if not (learns_kernel or learn_ridge or len(candidates) > 1):
        raise ValueError(
            "There is nothing to learn: the kernel has no parameters, and learn_scales and learn_ridge "
            "are False."
        )
    ridge = method.ridge.detach().abs().item() if isinstance(method.ridge, Tensor) else method.ridge

    with torch.inference_mode(False), torch.enable_grad(), seeded(seed):  # seeded for an encoder's dropout
        generator = torch.Generator().manual_seed(seed)
        given = headers(x)
        x, z, y, weight = read_rows(x, z, y, treatment, sample_weight)
        order = torch.randperm(len(x), generator=generator, device="cpu").to(x.device)
        present, group = z.unique(return_inverse=True)
        relative = weight * (torch.bincount(group) / torch.bincount(group, weight))[group]
        order = order[thinned(relative[order])]
        x, z, y = x[order], z[order], y[order]
        columns = read_names("column_names", column_names, "x", x.shape[1])
        outcomes = read_names("outcome_names", outcome_names, "y", y.shape[1] - (treatment is not None))
        if column_names is None:  # a table's door has looked at its columns already
            for name, column in zip(given or columns, x.T.double().cpu().numpy(), strict=True):
                inspect_numbers(f"The covariate {name!r}", column, scaled=True)
        weighted, terms = weighted_groups(method, present.tolist())
        fixed_ratio = None if learn_ridge or isinstance(ridge, str) else ridge / terms

        copies = {name: trainable(each, x, scaled[name]) for name, each in candidates.items()}
        flexible = any(free_parameters(each) for each in copies.values())
        validation = _VALIDATION * flexible if validation is None else validation
        parts = [group.split(validation) for group in read_groups(x, z, y, weighted)]
        groups, held = [part[0] for part in parts], [part[1] for part in parts]
        exact = objective == "likelihood" and all(len(group) <= size for group in groups)
        steps = steps or (_FLEXIBLE_STEPS if flexible else _EXACT_STEPS if exact else _STEPS)
        scored = scoring_batches(groups, held)

        trained, first_state = {}, generator.get_state()
        for name, kernel in copies.items():
            loss = (
                Likelihood(groups, size, backend)
                if objective == "likelihood"
                else HeldOut(groups, size, backend, fixed_ratio)
            )
            generator.set_state(first_state)  # every kernel sees the same mini-batches
            trained[name] = train(kernel, loss, scored, steps, learning_rate, validation > 0, generator)
        if with_process:
            rows = torch.isin(z, z.new_tensor(weighted))
            trained[PROCESS] = train_process(x[rows], z[rows], y[rows], columns, scored, seed, backend)
        chosen = min(trained, key=lambda name: trained[name].unexplained)
        best = trained[chosen]
        untuned = untuned_kernel(method.kernel, x)
        explained = {name: 1 - each.unexplained for name, each in trained.items()}
        explained["untuned"] = 1 - unexplained_share(untuned, scored, backend)
        if untuned_share > 0 and explained["untuned"] > explained[chosen] + _CLEARLY_WORSE:
            untuned_share = 1.0  # a failed training takes the signal for noise, so its ridge is dropped too
        elif learn_ridge:  # v grows by the untuned share, and each CFD term that holds a group adds its noise
            ridge = min(max(terms * best.noise_ratio * (1 - untuned_share), _RIDGES[0]), _RIDGES[1])
        scales = (
            best.kernel.scales if scaled.get(chosen, True) and isinstance(best.kernel, Rescaled) else None
        )
        some_rows = x[:_DESCRIBED_ROWS]
        mixed = mixture(best.kernel, untuned, untuned_share, some_rows, backend)
        by_scales = scales if chosen in candidates and is_plain(candidates[chosen]) else None
        shares = best.importance or importance(best.kernel, by_scales, some_rows, columns, backend)
    return Tuning(
        method=CFDWeights(mixed, ridge=ridge, **{name: getattr(method, name) for name in _OPTIONS}).eval(),
        kernel=best.kernel,
        ridge=ridge,
        scales=scales,
        importance=shares,
        explained=explained,
        chosen=chosen,
        untuned_share=float(untuned_share),
        objective=objective,
        outcomes=(*outcomes, *(() if treatment is None else ("the treatment",))),
        history=best.history,
        steps=best.steps,
        seed=seed,
    )
