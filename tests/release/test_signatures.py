"""Programs are written against these names. To record new ones: python -m tests.release.test_signatures"""

import dataclasses
import inspect
from pathlib import Path

import torchcfd

RECORD = Path(__file__).with_name("signatures.txt")
PRIVATE_ANCESTORS = "torchcfd.results.", "torchcfd.models.conventions", "torchcfd.checks.deferred"


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
    return str(inspect.Signature(bare))


def public_interface():
    for module in (torchcfd, torchcfd.kernels, torchcfd.models):
        for name in sorted(set(module.__all__) - {"kernels", "models"}):
            thing = getattr(module, name)
            path = f"{module.__name__}.{name}"
            if not inspect.isclass(thing):
                yield path + signature(thing)
                continue
            # Users build modules. The other classes are results, which they only read.
            yield path + (signature(thing.__init__) if hasattr(thing, "state_dict") else "")
            members = {}
            for ancestor in reversed(thing.__mro__):  # a public ancestor has a record of its own
                if ancestor is thing or ancestor.__module__.startswith(PRIVATE_ANCESTORS):
                    members |= vars(ancestor)
            if dataclasses.is_dataclass(thing):
                members |= dict.fromkeys(field.name for field in dataclasses.fields(thing))
            for member, value in sorted(members.items()):
                if not member.startswith("_") and "extra_" not in member:
                    yield f"{path}.{member}" + (signature(value) if inspect.isfunction(value) else "")


def test_the_public_interface_is_as_recorded():
    assert list(public_interface()) == RECORD.read_text().splitlines()


def test_results_take_their_arguments_in_the_released_order():
    released = {
        torchcfd.Effect: """estimate interval std_error tensor estimand outcomes contrasts inference level
            outcome_model first_stage subsample_size path draws failed_draws unconverged_draws seed bias
            measure means mean_intervals by levels overall heterogeneity clusters lost degrees_of_freedom
            imputations missing_information""",
        torchcfd.DoseResponse: """doses estimate std_error interval band reference bias treatment outcomes
            level clusters fit doubts""",
    }
    for kind, names in released.items():
        assert list(inspect.signature(kind).parameters)[: len(names.split())] == names.split()


def test_every_folder_still_exports_what_the_first_release_did():
    exports = {
        "inference": "Effect Simulation estimate_effect simulate weighted_effect",
        "nn": "CFDLoss CFDWeights cfd_weights squared_cfd",
        "operators": "Gram characteristic_function gram squared_cfd",
        "solvers": "Solution",
        "study": "BalanceFit BalanceTable balance",
        "tuning": "Tuning tune",
    }
    for folder, names in exports.items():
        for name in names.split():
            assert getattr(getattr(torchcfd, folder), name) is getattr(torchcfd, name)
    assert isinstance(torchcfd.kernels.as_kernel("energy"), torchcfd.kernels.Energy)


if __name__ == "__main__":
    RECORD.write_text("\n".join(public_interface()) + "\n")
