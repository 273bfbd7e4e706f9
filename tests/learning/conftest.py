import pytest

from nsb._learning import increments, rollouts


@pytest.fixture
def hasty(monkeypatch):
    """A learner that stops at its first check, for tests of what it is given and not of what it finds."""
    monkeypatch.setattr(increments, "_MOST_STEPS", 20)
    monkeypatch.setattr(rollouts, "_MOST_STEPS", 0)
