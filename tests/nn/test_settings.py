import inspect

import pytest

from tests.reference import sample
from torchcfd import CFDWeights, cfd_weights
from torchcfd.nn import weights
from torchcfd.nn.settings import Settings


@pytest.mark.parametrize("function", [CFDWeights, cfd_weights])
def test_the_defaults_are_those_of_the_public_signature(function):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in Settings._fields} == Settings._field_defaults


def test_the_function_passes_each_setting_under_its_name(monkeypatch):
    def refuse(settings):
        raise LookupError(settings._asdict())

    given = {name: object() for name in Settings._fields}
    monkeypatch.setattr(weights, "check", refuse)
    with pytest.raises(LookupError) as caught:
        cfd_weights(*sample(10), **given)
    assert caught.value.args[0] == given


@pytest.mark.parametrize(
    "options",
    [{"moments": 1.5}, {"moments": -1}, {"moments": 1, "moment_tolerance": -1}, {"moment_tolerance": 0.1}],
)
def test_bad_options_for_moments(options):
    with pytest.raises(ValueError, match="moment"):
        CFDWeights(**options)
