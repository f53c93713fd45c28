"""From tensors to an effect with its interval."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd._ranks import Ranks
from torchcfd._warnings import warn
from torchcfd.inference._checks import as_count, as_seed, check_choice
from torchcfd.inference._draws import check_sizes, subsample_sizes
from torchcfd.inference._effect import Effect, Uncertainty
from torchcfd.inference._estimators import Estimator
from torchcfd.inference._influence import fixed_weight_error, influence_interval
from torchcfd.inference._outcome_models import check_outcome_model, cross_fit
from torchcfd.inference._resampling import LEAST_DRAWS, Resampler
from torchcfd.inference._sample import Sample, read_sample
from torchcfd.inference._spread import agree_on_seed, together

_WEAK_F = 10
_LEAST_EFFECTIVE_ROWS = 10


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
        The weights that `method` gives on this sample, to save solving for them again.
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
    inference : {"subsampling", "bootstrap", "influence", None}
        Subsampling is conservative in the paper's designs, but undercovers under strong confounding.
        The bootstrap is too short for rough kernels such as energy. The influence interval needs no
        further solve, and allows for the imbalance that regressions of the outcome can detect.
    outcome_model : "kernel" or a scikit-learn regressor, optional
        Augment the weights with out-of-sample regressions of the outcome. Draws keep them fixed.
    folds : int
        For cross-fitting a scikit-learn regressor.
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

    Returns
    -------
    Effect

    Warns
    -----
    BalanceWarning
        If the instrument is weak, more than 5% of the draws fail, the subsamples are far off centre, an
        interval rests on fewer than ten effective rows in a group, or the imbalance left outweighs an
        influence interval's sampling error.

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
    with together(ranks):
        if method is None:
            from torchcfd.nn import CFDWeights

            method = CFDWeights()
        _check_options(method, inference, level, sizes)
        model_name = check_outcome_model(outcome_model)
        draws, folds = as_count("draws", draws, LEAST_DRAWS), as_count("folds", folds, 2)
        used_seed = as_seed(seed)
        sample, weights = read_sample(
            x,
            z,
            y,
            method,
            weights=weights,
            treatment=treatment,
            sample_weight=sample_weight,
            target=target,
            target_weight=target_weight,
            fixed_target=fixed_target,
            reference=reference,
            group_names=group_names,
        )
        outcomes = _outcome_names(outcome_names, sample.outcomes)
        _check_sample(sample, needs_spread=inference is not None or outcome_model is not None)
        grid = []
        if inference == "subsampling":
            grid = subsample_sizes(sample) if sizes is None else check_sizes(sizes, len(sample.x))
    if ranks is not None:
        settings = seed, inference, level, draws, grid, folds, model_name, fixed_target
        used_seed = agree_on_seed(ranks, sample, method, settings, used_seed)

    with together(ranks):
        if weights is None:
            weights = method.solve(**sample.problem()).weights.double()
        predictions = None if outcome_model is None else cross_fit(outcome_model, sample, folds, used_seed)
        estimator = Estimator(sample, predictions)
        differences = estimator.differences(weights)
        tensor = estimator.effects(differences)
        estimate, weights, differences = tensor.detach(), weights.detach(), differences.detach()
        if sample.instrumented:
            _check_first_stage(estimator, weights, differences[:, -1])
        if inference is not None:
            _check_effective_rows(estimator, weights)

    resampler = Resampler(estimator, method, draws, used_seed, ranks)
    found = None
    if inference == "subsampling":
        found = resampler.subsampling(estimate.cpu().numpy(), grid, level)
    elif inference == "bootstrap":
        found = resampler.bootstrap(level)
    elif inference == "influence":
        found = influence_interval(estimator, weights, level, outcomes, balanced=hasattr(method, "kernel"))
    random = inference in ("subsampling", "bootstrap") or model_name not in (None, "kernel ridge")
    return Effect(
        estimate=_plain(estimate.cpu().numpy()),
        tensor=tensor.squeeze(),
        estimand=_estimand(sample, method.estimand),
        outcomes=outcomes,
        contrasts=sample.contrast_names,
        inference=inference,
        level=float(level),
        outcome_model=model_name,
        first_stage=_plain(differences[:, -1].cpu().numpy()) if sample.instrumented else None,
        seed=used_seed if random else None,
        **_interval_fields(found),
    )


def _check_options(method: Any, inference: Any, level: Any, sizes: Any) -> None:
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("solve", "estimand", "focal")):
        raise TypeError(f"method must be a weighting layer such as CFDWeights('gaussian'); got {method!r}.")
    if getattr(method, "distributed", False):
        raise ValueError(
            "method shards its rows over the ranks, but an effect needs the whole sample on each. "
            "Give method distributed=False; distributed=True here shares out the draws."
        )
    check_choice("inference", inference, ("subsampling", "bootstrap", "influence", None))
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")
    if sizes is not None and inference != "subsampling":
        raise ValueError(f"sizes applies only to inference='subsampling'; got inference={inference!r}.")


def _outcome_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return ("y",) if count == 1 else tuple(f"y{column}" for column in range(count))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(f"outcome_names must have one name for each of y's {count} column(s); got {names}.")
    return tuple(map(str, names))


def _check_sample(sample: Sample, *, needs_spread: bool) -> None:
    last = sample.values[:, -1]
    if sample.instrumented and bool((last == last[0]).all()):
        raise ValueError(
            f"The treatment is {last[0].item():g} on every row: the first stage is zero, and there is "
            "no LATE."
        )
    if needs_spread and 1 in sample.counts:
        raise ValueError(
            f"Group {sample.names[sample.counts.index(1)]} has a single row, too few for an interval or an "
            "outcome model. Use inference=None and outcome_model=None for the estimate alone."
        )


def _check_first_stage(estimator: Estimator, weights: Tensor, first_stage: Tensor) -> None:
    errors = fixed_weight_error(estimator, weights)[:, -1].tolist()
    for name, stage, error in zip(estimator.sample.contrast_names, first_stage.tolist(), errors, strict=True):
        if abs(stage) <= estimator.least_first_stage:
            raise ValueError(
                f"The first stage ({name}) is zero: the instrument does not move the treatment, so "
                "there is no LATE."
            )
        if stage**2 < _WEAK_F * error**2:
            warn(
                f"The instrument is weak: the first stage ({name}) is {stage:.3g} with standard error "
                f"{error:.2g}, so F = {(stage / error) ** 2:.1f}, below {_WEAK_F}. The LATE and its "
                "interval are unreliable."
            )


def _check_effective_rows(estimator: Estimator, weights: Tensor) -> None:
    masses = estimator.masses(weights)
    rows, group = torch.min(masses.sum(1).square() / masses.square().sum(1), 0)
    if round(float(rows), 1) < _LEAST_EFFECTIVE_ROWS:
        warn(
            f"Group {estimator.sample.names[int(group)]} has an effective sample size of {float(rows):.1f}, "
            "too small for a reliable interval. Check the overlap, or raise ridge."
        )


def _estimand(sample: Sample, estimand: str) -> str:
    if sample.target is not None:
        quantity = "LATE" if sample.instrumented else "Mean" if sample.groups == 1 else "ATE"
        return f"{quantity} in the target"
    if sample.instrumented:
        return "LATE" if estimand == "ate" else f"LATE ({estimand.upper()} weights)"
    return estimand.upper()


def _plain(figures: np.ndarray) -> Any:
    return figures.item() if figures.size == 1 else figures.squeeze().copy()


def _interval_fields(found: Uncertainty | None) -> dict[str, Any]:
    if found is None:
        return {"interval": None, "std_error": None}
    return {
        "interval": (_plain(found.lower), _plain(found.upper)),
        "std_error": _plain(found.std_error),
        "subsample_size": None if found.size is None else _plain(found.size),
        "path": found.path,
        "draws": found.draws,
        "failed_draws": found.failed_draws,
        "unconverged_draws": found.unconverged_draws,
    }
