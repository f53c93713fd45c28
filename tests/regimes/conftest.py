import pytest

from torchcfd.outcomes.process import learning


@pytest.fixture
def few_steps(monkeypatch):
    """For tests whose point does not depend on how well the process is learned."""
    monkeypatch.setattr(learning, "_STEPS", 4)
