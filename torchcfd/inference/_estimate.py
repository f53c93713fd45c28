"""From tensors to an effect with its interval."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from torch import Tensor

from torchcfd._ranks import Ranks
from torchcfd.inference._bias import allow_for_bias, normal_interval, warn_of_bias
from torchcfd.inference._checks import as_count, as_seed, check_choice, check_level
from torchcfd.inference._corrected import OutcomeProcesses
from torchcfd.inference._draws import check_sizes, subsample_sizes
from torchcfd.inference._effect import Effect
from torchcfd.inference._estimators import Estimator
from torchcfd.inference._fields import effect_fields, plain
from torchcfd.inference._influence import influence_errors
from torchcfd.inference._outcome_models import check_outcome_model, cross_fit
from torchcfd.inference._reliability import check_reliability, check_sample
from torchcfd.inference._resampling import LEAST_DRAWS, Resampler
from torchcfd.inference._sample import read_sample
from torchcfd.inference._spread import agree_on_seed, together

_SUBSAMPLING = "subsampling", "paper"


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
    inference : {"subsampling", "influence", "bootstrap", "paper", None}
        The first two allow for the bias that CFD weights leave, and the influence interval needs no further
        solve. The bootstrap is too short for rough kernels such as energy. "paper" is subsampling as the
        paper's authors ran it, which undercovers under strong confounding.
    outcome_model : "kernel" or a scikit-learn regressor, optional
        Augment the weights with out-of-sample regressions of the outcome. Draws keep them fixed. "kernel" is
        the Gaussian process of `estimate`.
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
        If the instrument is weak, more than 5% of the draws fail, an interval rests on fewer than ten
        effective rows in a group, or the imbalance left shifts the estimate by more than a standard error.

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
        check_sample(sample, needs_spread=inference is not None or outcome_model is not None)
        grid = []
        if inference in _SUBSAMPLING:
            grid = subsample_sizes(sample) if sizes is None else check_sizes(sizes, len(sample.x))
    if ranks is not None:
        settings = seed, inference, level, draws, grid, folds, model_name, fixed_target
        used_seed = agree_on_seed(ranks, sample, method, settings, used_seed)

    with together(ranks):
        if weights is None:
            weights = method.solve(**sample.problem()).weights.double()
        estimator, corrected = Estimator(sample, None), None
        # A comparison method makes no claim to balance, and a user's learner does the correcting itself.
        checked = outcome_model is None and hasattr(method, "kernel") and inference not in (None, "paper")
        if checked or isinstance(outcome_model, str):
            corrected = OutcomeProcesses.learn(sample, method).correct(
                sample, estimator.masses(weights), False
            )
        if corrected is not None and outcome_model is not None:
            estimator = Estimator(sample, corrected.predictions())
        elif outcome_model is not None:
            estimator = Estimator(sample, cross_fit(outcome_model, sample, folds, used_seed))
        differences = estimator.differences(weights)
        tensor = estimator.effects(differences)
        estimate, weights, first_stage = tensor.detach(), weights.detach(), differences.detach()[:, -1]
        check_reliability(estimator, weights, first_stage, has_interval=inference is not None)
        verdict = None
        if corrected is not None and inference not in (None, "paper"):
            verdict = corrected.judge(estimate, first_stage)
            warn_of_bias(sample, outcomes, verdict, first_stage, allowed_for=inference != "bootstrap")

    resampler, centre = Resampler(estimator, method, draws, used_seed, ranks), estimate.cpu().numpy()
    found = None
    if inference in _SUBSAMPLING:
        reflect = inference == "subsampling"
        found = resampler.subsampling(centre, grid, level, reflect=reflect, check_drift=verdict is None)
        found = found if verdict is None else allow_for_bias(found, centre, verdict, level)
    elif inference == "bootstrap":
        found = resampler.bootstrap(level)
    elif inference == "influence" and verdict is not None:
        found = normal_interval(estimate, verdict.error, level, verdict.shift)
    elif inference == "influence":
        found = normal_interval(estimate, influence_errors(estimator, weights), level)
    random = inference not in ("influence", None) or model_name not in (None, "kernel ridge")
    return Effect(
        **effect_fields(sample, method.estimand, outcomes, tensor, first_stage, found),
        inference=inference,
        level=float(level),
        outcome_model=model_name,
        seed=used_seed if random else None,
        bias=None if verdict is None else plain(verdict.shift.cpu().numpy()),
    )


def _check_options(method: Any, inference: Any, level: Any, sizes: Any) -> None:
    if isinstance(method, type) or not all(hasattr(method, name) for name in ("solve", "estimand", "focal")):
        raise TypeError(f"method must be a weighting layer such as CFDWeights('gaussian'); got {method!r}.")
    if getattr(method, "distributed", False):
        raise ValueError(
            "method shards its rows over the ranks, but an effect needs the whole sample on each. "
            "Give method distributed=False; distributed=True here shares out the draws."
        )
    check_choice("inference", inference, ("subsampling", "bootstrap", "influence", "paper", None))
    check_level(level)
    if sizes is not None and inference not in _SUBSAMPLING:
        raise ValueError(f"sizes applies only to inference='subsampling'; got inference={inference!r}.")


def _outcome_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return ("y",) if count == 1 else tuple(f"y{column}" for column in range(count))
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count:
        raise ValueError(f"outcome_names must have one name for each of y's {count} column(s); got {names}.")
    return tuple(map(str, names))
