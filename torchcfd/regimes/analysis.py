"""From the regimes' means and their scores to contrasts and intervals, by the pipeline's last steps."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.weights import effective_size, small_sample_cause
from torchcfd.estimands.estimand import Question
from torchcfd.estimands.groups import GroupEffect
from torchcfd.inference.accuracy import Accuracy
from torchcfd.inference.events import RareEvents
from torchcfd.inference.guards import guard_accuracy, guard_sample
from torchcfd.inference.misfit import warn_of_slow_learning
from torchcfd.inference.pipeline import Analysis, Plan, uncertainty_of
from torchcfd.inference.request import Request
from torchcfd.inference.scores import Scores
from torchcfd.inference.summary import Units
from torchcfd.inference.variance import variance_of
from torchcfd.nn import CFDWeights
from torchcfd.regimes.courses import Courses
from torchcfd.regimes.sequence import Regime, RegimeMean
from torchcfd.samples.balancer import Balancer
from torchcfd.samples.design import Design
from torchcfd.samples.masses import treatment_masses
from torchcfd.samples.sample import Covariates, Sample
from torchcfd.support.ranks import ALONE
from torchcfd.support.warnings import warn
from torchcfd.support.words import count

_FEW_FOLLOWERS = 20  # as an effective sample size. Each period's residuals need their own variance.


def plan_for(courses: Courses, regimes: list[Regime], measure: str, request: Request) -> Plan:
    """The sample's groups are the regimes, and its rows the units that follow each one to the end."""
    group, units = np.nonzero([regime.follows[:, -1] for regime in regimes])
    outcomes = torch.from_numpy(courses.outcome[units, None])
    names = tuple(regime.name for regime in regimes)
    codes = torch.from_numpy(group)
    ways = [torch.from_numpy(way[units]) for way in courses.clusters] + [None, None]
    sample = Sample(
        x=torch.zeros_like(outcomes),
        z=codes,
        group=codes,
        group_labels=names,
        group_names=tuple(map(str, names)),
        reference=0,
        outcomes=outcomes,
        outcome_names=(courses.outcome_name,),
        covariates=Covariates(["a constant"], []),
        balancer=Balancer.of(CFDWeights()),
        design=Design(observed=torch.ones_like(codes, dtype=torch.bool)),  # so that one regime has a mean
        cluster=ways[0],
        crossed_cluster=ways[1],
    )
    estimand = GroupEffect.of(sample, Question(measure=measure))
    guard_sample(sample, request)
    estimand = replace(estimand, name="Effect over time" if len(regimes) > 1 else "Mean")
    return Plan(sample, estimand, request, outcomes, None, [], request.used_seed, ALONE)


def analysis_of(plan: Plan, courses: Courses, regimes: list[Regime], by_regime: list[RegimeMean]) -> Analysis:
    sample = plan.sample
    estimand = plan.estimand
    tensor = plan.responses.new_tensor
    for code, (regime, mean) in enumerate(zip(regimes, by_regime, strict=True)):
        _warn_of_few_followers(courses, regime, mean.masses, code)
    means = tensor([mean.estimate for mean in by_regime])[None, :, None]
    means = means.clamp(0, 1) if sample.is_risk.all() else means
    estimand.check_means(sample, estimand.treatment_means(means, 1))
    figures = estimand.figures(means, 1)

    members = np.column_stack([regime.follows[:, -1] for regime in regimes])
    units = Units([torch.from_numpy(way) for way in courses.clusters], tensor(members)[:, None])
    influence = tensor(np.column_stack([mean.influence for mean in by_regime]))[:, None, :, None]
    bias = _opposed(tensor([mean.allowance for mean in by_regime]))
    scores = Scores(influence, estimand.slopes(means, 1), bias)
    variance = variance_of(units, scores)
    accuracy = Accuracy(scores, variance, variance.std_error, None, is_student=True)

    weights = tensor(np.array([mean.masses[:, -1] for mean in by_regime])[members.T])
    guard_accuracy(sample, estimand, weights, accuracy, plan.request)
    unlearned = _opposed(tensor([mean.unlearned for mean in by_regime]))
    warn_of_slow_learning(sample, estimand, unlearned, accuracy)
    masses = treatment_masses(sample, weights)
    rare_events = RareEvents.find(sample, estimand, masses, means)
    uncertainty = uncertainty_of(plan, units, on_host(figures), accuracy, None, rare_events)
    return Analysis(plan, None, masses, means, figures, uncertainty)


def _opposed(deviations: Tensor) -> Tensor:
    """The covariance of biases that add up in each contrast, as opposite regimes select opposite units."""
    signed = torch.cat([-deviations[:1], deviations[1:]])
    return torch.outer(signed, signed)[..., None]


def _warn_of_few_followers(courses: Courses, regime: Regime, masses: np.ndarray, code: int) -> None:
    sizes = effective_size(masses.T)
    if sizes.min() >= _FEW_FOLLOWERS:
        return
    first = int((sizes < _FEW_FOLLOWERS).argmax())
    least = int(sizes.argmin())
    later = f", and that falls to {sizes[least]:.1f} at {courses.when(least)}" * (least != first)
    warn(
        f"Few units follow the regime {regime.name!r} through {courses.when(first)}: "
        f"{count(int(regime.follows[:, first].sum()), 'unit')}, with an effective sample size of "
        f"{sizes[first]:.1f}{later}. Its mean rests on those few, and the interval is rough. Choose a "
        "regime that is nearer to what was done, or keep fewer periods.",
        cause=small_sample_cause(code),
    )


def mean_shares(by_regime: list[RegimeMean]) -> dict[str, float]:
    """Each outcome model's share, over all the regressions."""
    of_regressions = [shares for mean in by_regime for shares in mean.model_shares]
    totals: Counter = Counter()
    for shares in of_regressions:
        totals.update({name: share / len(of_regressions) for name, share in shares.items()})
    return dict(totals.most_common())
