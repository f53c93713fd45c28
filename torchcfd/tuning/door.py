"""`tune`, which checks its arguments, trains each candidate kernel and keeps the best."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_names, as_seed
from torchcfd.checks.arrays import headers, on_host
from torchcfd.checks.rows import Observations, read_rows
from torchcfd.checks.suspects import inspect_covariates
from torchcfd.checks.tensors import as_tensor, working_dtype
from torchcfd.kernels import Kernel, Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.process.regression import Scored, unexplained_share
from torchcfd.support.devices import near_float64, no_autocast
from torchcfd.support.randomness import seeded
from torchcfd.tuning.groups import read_groups
from torchcfd.tuning.held_out import HeldOut
from torchcfd.tuning.inputs import PROCESS, Plan, rows_to_learn_from, weighted_groups
from torchcfd.tuning.kernels import has_code_of_user, importance, is_plain, mixture, trainable, untuned_kernel
from torchcfd.tuning.likelihood import Likelihood
from torchcfd.tuning.result import Tuning
from torchcfd.tuning.training import Trained, free_parameters, scoring_batch, train, train_process

_STEPS = 80
_EXACT_STEPS = 40  # where a batch holds every row, so that the gradient has no noise
_FLEXIBLE_STEPS = 200
_VALIDATION = 0.2
_CLEARLY_WORSE = 0.01  # in the share of variance explained
_LEAST_RIDGE = 0.002  # a smaller one is slow to solve
_MOST_RIDGE = 1.0  # under a larger one, the untuned share of the kernel balances almost nothing
_DESCRIBED_ROWS = 1024
_OPTIONS = (
    "estimand",
    "focal",
    "three_way",
    "max_weight",
    "solver",
    "backend",
    "tol",
    "max_iter",
    "rank",
    "moments",
    "moment_tolerance",
)


@no_autocast()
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
    method = CFDWeights() if method is None else near_float64(method)
    plan = Plan(
        method=method,
        objective=objective,
        kernels=kernels,
        learn_scales=learn_scales,
        learn_ridge=learn_ridge,
        untuned_share=untuned_share,
        steps=steps,
        batch_size=batch_size,
        learning_rate=learning_rate,
        validation=validation,
        seed=as_seed(seed),
    )
    may_draw = any(map(has_code_of_user, plan.candidates.values()))
    dropout = seeded(plan.seed) if may_draw else contextlib.nullcontext()
    with torch.inference_mode(False), torch.enable_grad(), dropout:
        generator = torch.Generator().manual_seed(plan.seed)
        points = as_tensor(x, "x", exact=True)
        rows = rows_to_learn_from(read_rows(x, z, y, treatment, sample_weight), generator)
        rows = rows._replace(x=rows.x.to(working_dtype(points)))
        columns = as_names("column_names", column_names, "x", rows.x.shape[1])
        count = rows.values.shape[1] - (treatment is not None)
        outcomes = as_names("outcome_names", outcome_names, "y", count)
        if column_names is None:  # with names, the caller has inspected the table's columns already
            inspect_covariates(map(repr, headers(x) or columns), on_host(rows.x.double()))
        outcomes += () if treatment is None else ("the treatment",)
        return _best(plan, *_train_each(plan, rows, columns, generator), rows, columns, outcomes)


def _train_each(
    plan: Plan, rows: Observations, columns: Sequence[str], generator: torch.Generator
) -> tuple[dict[str, Trained], list[Scored]]:
    """Train each candidate kernel. Also return the rows on which the candidates are compared."""
    x = rows.x
    z = rows.z
    backend = plan.method.backend
    weighted, terms = weighted_groups(plan.method, z.unique().tolist())
    fixed_ratio = None if plan.learn_ridge or isinstance(plan.ridge, str) else plan.ridge / terms
    copies = {name: trainable(each, x, plan.scaled[name]) for name, each in plan.candidates.items()}
    flexible = any(free_parameters(each) for each in copies.values())
    validation = _VALIDATION * flexible if plan.validation is None else plan.validation
    parts = [group.split(validation) for group in read_groups(x, z, rows.values, weighted)]
    groups = [part[0] for part in parts]
    by_likelihood = plan.objective == "likelihood"
    exact = by_likelihood and all(len(group) <= plan.size for group in groups)
    steps = plan.steps or (_FLEXIBLE_STEPS if flexible else _EXACT_STEPS if exact else _STEPS)
    trained = {}
    scored = [scoring_batch(*part) for part in parts]
    first_state = generator.get_state()
    for name, kernel in copies.items():
        batches = groups, plan.size, backend
        loss = Likelihood(*batches) if by_likelihood else HeldOut(*batches, fixed_ratio)
        generator.set_state(first_state)  # every kernel sees the same mini-batches
        trained[name] = train(kernel, loss, scored, steps, plan.learning_rate, validation > 0, generator)
    if plan.with_process:
        rows = rows.take(torch.isin(z, z.new_tensor(weighted)))
        trained[PROCESS] = train_process(rows, columns, scored, plan.seed, backend)
    return trained, scored


def _best(
    plan: Plan,
    trained: dict[str, Trained],
    scored: list[Scored],
    rows: Observations,
    columns: Sequence[str],
    outcomes: tuple[str, ...],
) -> Tuning:
    """Choose the candidate that predicts best, and mix it with the untuned kernel."""
    method = plan.method
    x = rows.x[:_DESCRIBED_ROWS]
    ridge = plan.ridge
    share = float(plan.untuned_share)
    chosen = min(trained, key=lambda name: trained[name].unexplained)
    best = trained[chosen]
    untuned = untuned_kernel(method.kernel, x)
    explained = {name: 1 - each.unexplained for name, each in trained.items()}
    explained["untuned"] = 1 - unexplained_share(untuned, scored, method.backend)
    if share > 0 and explained["untuned"] > explained[chosen] + _CLEARLY_WORSE:
        share = 1.0  # a failed training mistakes the signal for noise, so its ridge is dropped too
    elif plan.learn_ridge:
        # The ridge is relative to v, which the untuned share enlarges. A group's noise enters once for
        # each CFD term in which the group appears.
        terms = weighted_groups(method, rows.z.unique().tolist())[1]
        ridge = min(max(terms * best.noise_ratio * (1 - share), _LEAST_RIDGE), _MOST_RIDGE)
    kernel = best.kernel
    scales = kernel.scales if plan.scaled.get(chosen, True) and isinstance(kernel, Rescaled) else None
    mixed = mixture(best.kernel, untuned, share, x, method.backend)
    by_scales = scales if chosen in plan.candidates and is_plain(plan.candidates[chosen]) else None
    return Tuning(
        method=CFDWeights(mixed, ridge=ridge, **{name: getattr(method, name) for name in _OPTIONS}).eval(),
        kernel=best.kernel,
        ridge=ridge,
        scales=scales,
        importance=best.importance or importance(best.kernel, by_scales, x, columns, method.backend),
        explained=explained,
        chosen=chosen,
        untuned_share=share,
        objective=plan.objective,
        outcomes=outcomes,
        history=best.history,
        steps=best.steps,
        seed=plan.seed,
    )
