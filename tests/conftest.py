import pytest

from tests.cases.basic import make_table, weights_of


@pytest.fixture
def data():
    return make_table()


@pytest.fixture(scope="session")
def plain():
    """The default weights of `data`."""
    return weights_of(make_table())
