"""From tensors to an effect with its interval."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchcfd.checks.arguments import as_names, check_target, check_whole_sample
from torchcfd.checks.arrays import headers, on_host, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.rows import Observations, read_rows
from torchcfd.checks.tensors import as_row_values
from torchcfd.inference.analysis import Names, Request, analyse
from torchcfd.inference.effect import Effect
from torchcfd.inference.inspection import check_sample, inspect_sample, resampled_method
from torchcfd.inference.measures import MEASURES
from torchcfd.inference.sample import Sample, make_sample, read_target
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.learners import Named
from torchcfd.support.devices import near_float64
from torchcfd.support.ranks import Ranks
from torchcfd.support.words import choose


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
        Take the target's rows as the population itself, so that they add no sampling error.
    reference : int, optional
        The label that the other groups are compared with. By default the smallest; but the focal
        group for the ATC, and otherwise, of two groups, the one that is not focal.
    inference : {"subsampling", "influence", "bootstrap", "paper", None}
        The first two allow for the bias that CFD weights leave, and the influence interval needs no further
        solve. The bootstrap is too short for rough kernels such as energy. "paper" is subsampling as the
        paper's authors ran it, which undercovers under strong confounding.
    outcome_model : "kernel" or a scikit-learn learner, optional
        Augment the weights with out-of-sample regressions of the outcome. Draws keep them fixed. "kernel" is
        the Gaussian process of `estimate`. A classifier's probabilities are used.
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
        How the groups' means are compared. The last two have their intervals made on the log scale.
    cluster : Tensor, shape (n,), optional
        Labels of rows that are not independent, such as pupils in a school. Draws and folds take whole
        clusters, and `sizes` counts them.

    Returns
    -------
    Effect

    Warns
    -----
    BalanceWarning
        If the instrument is weak, more than 5% of the draws fail, an interval rests on fewer than ten
        effective rows in a group, or the imbalance left shifts the estimate by more than a standard error.
        Also of suspicious values, of a part of the target that a group lacks, and of too few events.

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
    with ranks.together():
        method = CFDWeights() if method is None else near_float64(method)
        _check_method(method)
        request = Request(inference, outcome_model, level, seed, folds, draws, sizes)
        check_target(method.estimand, target, target_weight)
        rows = read_rows(x, z, y, treatment, sample_weight, weights)
        toward = read_target(target, target_weight, fixed_target, rows.x, x)
        sample, weights = make_sample(rows, toward, method, treatment is not None, reference, group_names)
        choose("measure", measure, MEASURES)
        sample = replace(sample, measure=measure, cluster=_clusters(cluster, x, rows))
        outcomes = as_names("outcome_names", outcome_names, "y", sample.outcomes)
        names = Names(outcomes, *_column_names(x, sample), headers(x))
        check_sample(sample, needs_spread=request.needs_spread)
        inspect_sample(sample, method, names.outcomes, names.columns)
        resampled = method
        if weights is not None and request.resamples:
            resampled = resampled_method(sample, method, weights)
    return analyse(sample, method, weights, names, request, ranks, resampled)


def _clusters(cluster: Any, x: Any, rows: Observations) -> Tensor | None:
    if cluster is None:
        return None
    findings = Findings()
    cluster = as_row_values(near_float64(paired(x=x, cluster=cluster)[1]), "cluster", rows.x, batched=False)
    findings.finite(cluster, "cluster")
    findings.report()
    return cluster[slice(None) if rows.sample_weight is None else rows.sample_weight > 0].unique(
        return_inverse=True
    )[1]


def _column_names(x: Any, sample: Sample) -> tuple[list[str], Named | None]:
    if (names := headers(x)) is None:
        return [f"x[:, {j}]" for j in range(sample.x.shape[1])], None
    return [*map(repr, names)], lambda: dict(zip(names, on_host(sample.points.T), strict=True))


def _check_method(method: Any) -> None:
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("solve", "estimand", "focal")):
        raise TypeError(f"method must be a weighting layer such as CFDWeights('gaussian'); got {method!r}.")
    check_whole_sample(method)
