"""From tensors to an effect with its interval."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_names, check_target
from torchcfd.checks.arrays import headers, on_host
from torchcfd.checks.roles import warn_of_second_roles
from torchcfd.checks.rows import read_rows
from torchcfd.checks.suspects import inspect_covariates, inspect_labels, inspect_numbers
from torchcfd.estimands.estimand import Question
from torchcfd.inference.pipeline import analyse, prepare
from torchcfd.inference.reporting import make_effect
from torchcfd.inference.request import Request
from torchcfd.inference.tensor_checks import covariate_variables, inspect_overlap, inspect_weights
from torchcfd.nn import CFDWeights
from torchcfd.results.effect import Effect
from torchcfd.samples.balancer import check_method
from torchcfd.samples.masses import group_masses
from torchcfd.samples.sample import Covariates, Sample
from torchcfd.samples.tensors import make_sample, read_clusters, read_target
from torchcfd.support.devices import near_float64
from torchcfd.support.ranks import Ranks
from torchcfd.support.warnings import noting_doubts, warn

_OTHER_WEIGHTS = 0.05  # in relative distance; rounding and a solver's tolerance stay far below


def estimate_effect(
    x: Tensor,
    z: Tensor,
    y: Tensor,
    *,
    method: Any = None,
    weights: Tensor | None = None,
    treatment: Tensor | None = None,
    sample_weight: Tensor | None = None,
    target: Tensor | None = None,
    target_weight: Tensor | None = None,
    fixed_target: bool = False,
    reference: int | None = None,
    inference: str | None = "subsampling",
    outcome_model: Any = None,
    folds: int = 5,
    level: float = 0.95,
    draws: int = 500,
    sizes: int | Iterable[int] | None = None,
    seed: int | None = None,
    outcome_names: Sequence[str] | None = None,
    group_names: Mapping[Any, Any] | None = None,
    distributed: Any = False,
    measure: str = "difference",
    cluster: Any = None,
) -> Effect:
    """Balance the groups `z` on `x`, and estimate their effect on `y` with an interval.

    Parameters
    ----------
    x : Tensor, shape (n, d)
        Covariates, balanced as they are: nothing is rescaled.
    z : Tensor, shape (n,)
        Whole-number labels of the groups; of the instrument, if `treatment` is given.
    y : Tensor, shape (n,) or (n, k)
        One outcome, or k that share one set of solves.
    method : CFDWeights, optional
        Holds the kernel, the estimand and the solver's options. By default ``CFDWeights()``.
    weights : Tensor, shape (n,), optional
        The weights that `method` gives on this sample, to save solving for them again. An interval that
        resamples checks that, and holds any other weights fixed, with a warning.
    treatment : Tensor, shape (n,), optional
        The treatment received. The effect is then the LATE.
    sample_weight : Tensor, shape (n,), optional
        Sampling weights of independent rows.
    target : Tensor, shape (m, d), optional
        A sample from the population to weight toward. With a single group, the result is its mean there.
    target_weight : Tensor, shape (m,), optional
        Sampling weights of the target's rows.
    fixed_target : bool
        Take the target's rows as the population itself, so that they add no sampling error. With no `target`,
        the interval is for the effect among the rows at hand, and needs ``inference="influence"``.
    reference : int, optional
        The label that the other groups are compared with. By default the smallest; but the focal
        group for the ATC, and otherwise, of two groups, the one that is not focal.
    inference : {"subsampling", "influence", "bootstrap", "paper", None}
        The first two allow for the bias that CFD weights leave, and the influence interval needs no further
        solve. The bootstrap is too short for rough kernels such as energy. "paper" is subsampling as the
        paper's authors ran it, which undercovers under strong confounding.
    outcome_model : "kernel", a scikit-learn learner, or a list of these, optional
        Augment the weights with out-of-sample regressions of the outcome, which makes the estimate doubly
        robust. Draws keep the regressions fixed. "kernel" is the Gaussian process of `estimate`. A
        classifier's probabilities are used, and a list is averaged with the shares that predict best.
    folds : int
        For cross-fitting a scikit-learn learner.
    level : float
        The interval's nominal coverage.
    draws : int
        The number of bootstrap draws, or of subsamples at each size.
    sizes : int or sequence of int, optional
        Subsample sizes to choose among. By default 20 from √n to 3√n, raised if a group is rare.
    seed : int, optional
        One seed gives one result. The global random streams are never used.
    outcome_names : sequence of str, optional
    group_names : mapping, optional
        Names to show for the columns of `y` and for the labels of `z`.
    distributed : bool or ProcessGroup
        Share the draws among the ranks of ``torch.distributed``. Every rank passes the whole sample,
        and gets the result of a single process.
    measure : {"difference", "ratio", "odds_ratio"}
        How the groups' means are compared; with an instrument, the compliers' means. The last two have
        their intervals made on the log scale.
    cluster : Tensor, shape (n,) or (n, 2), optional
        Labels of rows that are not independent, such as pupils in a school. Draws and folds take whole
        clusters, and `sizes` counts them. Two columns give two-way clusters.

    Returns
    -------
    Effect

    Warns
    -----
    BalanceWarning
        If the instrument is weak, more than 5% of the draws fail, an interval rests on fewer than ten
        effective rows in a group, or the imbalance left shifts the estimate by more than a standard error.
        Also of suspicious values, of poor overlap, and of too few events. `Effect.doubts` repeats them all.

    Examples
    --------
    >>> from torchcfd.inference import simulate
    >>> data = simulate(400, seed=0)
    >>> effect = estimate_effect(data.x, data.z, data.y, treatment=data.treatment, draws=100, seed=0)
    >>> lower, upper = effect.interval
    >>> effect.estimand, lower < data.late < upper
    ('LATE', True)
    """
    ranks = Ranks.of(distributed)
    with noting_doubts() as doubts:
        with ranks.together():
            method = CFDWeights() if method is None else near_float64(method)
            check_method(method)
            request = Request.read(
                inference, level, seed, outcome_model, folds=folds, draws=draws, sizes=sizes
            )
            check_target(method.estimand, target, target_weight)
            rows = read_rows(x, z, y, treatment, sample_weight, weights)
            sample, weights = make_sample(
                rows,
                method,
                as_names("outcome_names", outcome_names, "y", rows.values.shape[1] - (treatment is not None)),
                _covariates(x, rows.x.shape[1]),
                target=read_target(target, target_weight, rows.x, x),
                reference=reference,
                group_names=group_names,
            )
            sample = replace(sample, target_is_fixed=fixed_target).clustered(read_clusters(cluster, x, rows))
            sample = _with_named_columns(sample, x)
            _inspect_values(sample)
            inspect_overlap(sample, covariate_variables(sample))
        plan = prepare(sample, Question(method.estimand, measure), request, ranks)
        with ranks.together():
            are_fixed = weights is not None and request.resamples and _are_other_weights(sample, weights)
            if weights is None:
                weights = sample.solve().weights.double()
        analysis = analyse(plan, weights, are_fixed)
        inspect_weights(sample, weights)
    return make_effect(Effect, analysis, doubts)


def _covariates(given_x: Any, width: int) -> Covariates:
    if (names := headers(given_x)) is None:
        return Covariates([f"x[:, {j}]" for j in range(width)], [f"x{j}" for j in range(width)])
    return Covariates([*map(repr, names)], [*map(str, names)])


def _with_named_columns(sample: Sample, given_x: Any) -> Sample:
    if (names := headers(given_x)) is None:
        return sample
    covariates = sample.covariates._replace(
        named=lambda: dict(zip(names, on_host(sample.points.T), strict=True))
    )
    return replace(sample, covariates=covariates)


def _inspect_values(sample: Sample) -> None:
    """What the reader of a table checks column by column."""
    points = on_host(sample.points.double())
    outcomes = dict(zip(sample.outcome_names, on_host(sample.outcomes).T, strict=True))
    inspect_covariates(sample.covariates.descriptions, points)
    for name, column in outcomes.items():
        inspect_numbers(f"The column {name!r}", column, scaled=False)
    roles = {"treatment" if sample.uptake is None else "instrument": on_host(sample.z)}
    if sample.uptake is not None:
        roles["treatment"] = on_host(sample.uptake.values)
        inspect_numbers("The column 'treatment'", roles["treatment"], scaled=False)
    if sample.sample_weight is not None:
        roles["sample_weight"] = on_host(sample.sample_weight)
        inspect_numbers("sample_weight", roles["sample_weight"], scaled=False)
    inspect_labels("z", sample.z.unique().tolist())
    covariates = zip(sample.covariates.sources, points.T, strict=True) if sample.groups > 1 else ()
    warn_of_second_roles(outcomes, list(covariates), roles)


@torch.no_grad()
def _are_other_weights(sample: Sample, weights: Tensor) -> bool:
    """Whether the given weights are not the method's. The draws must then keep them as they are."""
    solved = group_masses(sample.solve().weights.double(), sample.group, sample.groups)
    given = group_masses(weights, sample.group, sample.groups)
    distance = float(((given - solved).norm(dim=1) / solved.norm(dim=1)).max())
    if distance <= _OTHER_WEIGHTS:
        return False
    warn(
        f"The weights given are not those of method, from which they differ by {distance:.0%}. So the draws "
        "keep them fixed, and the interval leaves out how they were estimated."
    )
    return True
