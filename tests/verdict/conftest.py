import pytest

from nsb._util.random import stream


@pytest.fixture(autouse=True)
def seeded():
    with stream(0, "test"):
        yield
