"""Settings shared by the tests and the doctests."""

import importlib.util
import os

import numpy as np
import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    if importlib.util.find_spec("qpth") is None:
        for item in items:
            if item.get_closest_marker("qpth"):
                item.add_marker(pytest.mark.skip(reason="qpth is not installed"))


@pytest.fixture(
    params=[
        "cpu",
        pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")),
    ]
)
def device(request):
    return request.param


@pytest.fixture(params=["active_set", "matrix_free", pytest.param("qpth", marks=pytest.mark.qpth)])
def solver(request):
    return request.param


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(autouse=True, scope="session")
def _names_in_doctests(doctest_namespace):
    doctest_namespace.update(np=np, torch=torch)
