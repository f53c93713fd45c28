"""Which model ``outcome_model=`` means."""

from typing import Any

from torchcfd.outcomes.ensemble.model import Ensemble
from torchcfd.outcomes.gaussian_process import GaussianProcess
from torchcfd.outcomes.learner import Learner
from torchcfd.outcomes.model import NAMED, OutcomeModel
from torchcfd.outcomes.stack import Stack
from torchcfd.support.plugins import import_folder
from torchcfd.support.words import listing

import_folder("torchcfd.outcomes")


def _named(option: str) -> OutcomeModel:
    if option == "kernel":
        return GaussianProcess(name="kernel ridge")
    if option not in NAMED:
        raise ValueError(
            f"outcome_model must be 'kernel' or a scikit-learn regressor such as Ridge(); got {option!r}. It "
            f"may also be {listing([*NAMED])}, or a list of models."
        )
    return NAMED[option]()


def choose_model(option: Any) -> OutcomeModel:
    """A word, a scikit-learn learner, or a list of those, which are then stacked."""
    if isinstance(option, list | tuple):
        if not option:
            raise ValueError("outcome_model is an empty list. Name at least one model, or leave it out.")
        members = [choose_model(member) for member in option]
        return members[0] if len(members) == 1 else Stack(members)
    return _named(option) if isinstance(option, str) else Learner(option)


def _with_default(option: Any) -> Any:
    if isinstance(option, list | tuple):
        return [_with_default(member) for member in option]
    return "process" if isinstance(option, str) and option == "auto" else option


def is_default(option: Any) -> bool:
    """Whether the option asks for the ensemble. In a list with other models, "auto" is the process alone."""
    if isinstance(option, list | tuple) and len(option) == 1:
        return is_default(option[0])
    return isinstance(option, str) and option == "auto"


def choose_corrector(option: Any, exact: bool) -> OutcomeModel:
    """The model of `estimate`: the ensemble, or a process of the outcome or of another model's residuals."""
    if is_default(option):
        return Ensemble(exact)
    if option is None:
        raise ValueError(
            "estimate needs an outcome model, so outcome_model cannot be None. Leave it out; or, for the "
            "weighted difference alone, use balance(...).effect(...)."
        )
    model = choose_model(_with_default(option))
    if isinstance(model, GaussianProcess):
        return GaussianProcess(exact=exact, is_random=True)
    return GaussianProcess(name=model.name, exact=exact, is_random=True, prior_mean=model)
