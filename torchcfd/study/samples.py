"""From a study and its tensors to the `Sample` and the `Question` that the pipeline takes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.choice import kinds_for
from torchcfd.estimands.estimand import Question
from torchcfd.reports.diagnostics import inspect_outcomes
from torchcfd.samples.balancer import Balancer
from torchcfd.samples.sample import Covariates, Dose, Levels, Sample, Target, Uptake
from torchcfd.study.weighting import Weighting
from torchcfd.support.warnings import warn
from torchcfd.tables.structure import Strata, read_clusters
from torchcfd.tables.study import Study

_MOST_LEVELS = 100


class OutcomeOptions(NamedTuple):
    """The arguments that matter only once there is an outcome, apart from the kind of interval."""

    measure: str
    reference: Any  # a group's label, or a dose
    cluster: Any
    fixed_target: bool
    at: Any = None


def question_for(study: Study, options: OutcomeOptions) -> Question:
    reference_dose = None if study.dose is None else options.reference
    return Question(study.option or study.estimand, options.measure, options.at, reference_dose)


def with_population(study: Study, weighting: Weighting, cluster: Any = None) -> Study:
    """The study with the target that its estimand asks for, if that has a population of its own."""
    sample = _clustered(sample_to_weight(study, weighting), study, cluster)
    tilt = kinds_for(study.option or study.estimand)[0].tilt(sample)
    if tilt is None:
        return study
    values = on_host(tilt).astype(float)
    if values.shape != (len(study.target or study.sample),) or not (
        0 <= values.min() < values.sum() < np.inf
    ):
        raise ValueError(
            f"estimand={study.option!r} defines no population here. It needs a finite, non-negative weight "
            "for each row of the target, and some must be positive."
        )
    return replace(study, tilt=values)


def _clustered(sample: Sample, study: Study, cluster: Any) -> Sample:
    return sample.clustered([way.values.astype(int) for way in read_clusters(study.sample, cluster)])


def _marks(kept: np.ndarray | slice) -> np.ndarray | None:
    return None if isinstance(kept, slice) else kept


def sample_to_weight(study: Study, weighting: Weighting) -> Sample:
    """All that the weights depend on. It has no outcomes yet."""
    target = None
    if study.target is not None and weighting.target is not None:
        target = Target(weighting.target, weighting.target_weight, _marks(study.target.kept))
    descriptions = [*map(repr, weighting.sources)] or ["a constant"]
    descriptions += ["a learned score"] * (weighting.x.shape[1] - len(descriptions))
    return Sample(
        x=weighting.x,
        z=weighting.z,
        group=weighting.tensor(study.groups.codes).long(),
        group_labels=study.groups.labels,
        group_names=tuple(study.groups.names),
        reference=0,
        outcomes=weighting.x.new_empty(len(weighting.x), 0),
        outcome_names=(),
        covariates=Covariates(
            descriptions,
            weighting.sources,
            study.named_covariates if study.covariates else None,
            wide=weighting.wide,
        ),
        balancer=Balancer.of(weighting.method),
        sample_weight=weighting.sample_weight,
        kept=_marks(study.sample.kept),
        target=target,
        focal=study.target_group,
        dose=None if study.dose is None else Dose(str(study.dose.name), weighting.tensor(study.dose.values)),
        design=weighting.design,
    )


def sample_with_outcomes(
    study: Study, weighting: Weighting, outcome: Any, by: Strata | None, options: OutcomeOptions
) -> Sample:
    names, values = study.outcomes(outcome, "outcome")
    inspect_outcomes(study, names, values)
    if (
        not weighting.keeps_sampling
        and weighting.sample_weight is not None
        and weighting.method is weighting.layer
    ):
        warn("This fit was stored by a release whose weights cancel sampling weights. Call balance again.")
    return replace(
        _clustered(sample_to_weight(study, weighting), study, options.cluster),
        outcomes=weighting.tensor(values),
        outcome_names=tuple(names),
        uptake=_uptake(study, weighting),
        reference=0 if study.dose is not None else study.reference(options.reference) or 0,
        target_is_fixed=options.fixed_target,
        levels=None if by is None else _levels(by, weighting),
        indicators=_indicators(study.strata, weighting),
    )


def _uptake(study: Study, weighting: Weighting) -> Uptake | None:
    if study.amount is not None:
        return Uptake(weighting.tensor(study.amount.values))
    if study.uptake is None:
        return None
    treatment, roles = study.uptake
    values = weighting.tensor(study.took_treatment())
    treated = roles.treated or 0
    return Uptake(values, (treatment.labels[1 - treated], treatment.labels[treated]))


def _levels(by: Strata, weighting: Weighting) -> Levels:
    if len(by.labels) > _MOST_LEVELS:
        raise ValueError(
            f"by gives {len(by.labels):,} levels, and at most {_MOST_LEVELS} can have an effect each. "
            "Cut it into fewer. To balance inside them all, give it to balance(), and ask for the "
            "overall effect."
        )
    return Levels(by.name, by.levels, weighting.tensor(by.codes).long())


def _indicators(strata: Strata | None, weighting: Weighting) -> Tensor | None:
    """An outcome model needs the strata, unless they are among the covariates or too many to encode."""
    if (
        strata is None
        or set(strata.columns) <= set(weighting.sources)
        or not 1 < len(strata.labels) <= _MOST_LEVELS
    ):
        return None
    return weighting.tensor(np.eye(len(strata.labels))[strata.codes])
