import os

import pytest

from dmdtorch.threads import threads


@pytest.fixture(autouse=True)
def _built_as_for_users(monkeypatch):
    monkeypatch.setenv("CXX", os.environ["CXX"].removesuffix(" -Og"))
    with threads(2):
        yield
