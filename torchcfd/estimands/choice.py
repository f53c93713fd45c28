"""Which estimand answers a question."""

from typing import Any

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.estimand import KINDS, Estimand, Question
from torchcfd.estimands.measures import MEASURES
from torchcfd.samples.sample import Sample
from torchcfd.support.plugins import import_folder
from torchcfd.support.words import choose, listing

import_folder("torchcfd.estimands")


def read_option(option: Any) -> str:
    """Check a value of `estimand=`, in any letter case."""
    option = option.lower() if isinstance(option, str) else option
    choose("estimand", option, dict.fromkeys(name for kind in KINDS for name in kind.options))
    return option


def kinds_for(option: str) -> list[type[Estimand]]:
    return [kind for kind in KINDS if option in kind.options]


def target_rows(option: str) -> str:
    """Whose rows are the target: "ate" for all, "att" for the treated and "atc" for the controls."""
    return option if option in ESTIMANDS else kinds_for(option)[0].toward


def choose_estimand(sample: Sample, question: Question) -> Estimand:
    choose("measure", question.measure, MEASURES)
    kinds = [kind for kind in kinds_for(question.estimand) if kind.applies(sample, question)]
    if not kinds:
        design = "with an instrument" if sample.uptake else "for a dose" if sample.dose else "between groups"
        raise ValueError(f"estimand={question.estimand!r} is not defined {design}.")
    if question.measure not in kinds[0].measures:
        raise ValueError(
            f"estimand={question.estimand!r} is defined only for the measure {listing(kinds[0].measures)}; "
            f"got measure={question.measure!r}."
        )
    return kinds[0].of(sample, question)
