import pytest

from tests.cases.basic import make_table, weights_of
from torchcfd.outcomes.process import learning


@pytest.fixture
def data():
    return make_table()


@pytest.fixture(scope="session")
def plain():
    """The default weights of `data`."""
    return weights_of(make_table())


@pytest.fixture
def few_steps(monkeypatch):
    """For tests whose point does not depend on how well the process is learned."""
    monkeypatch.setattr(learning, "_STEPS", 4)
