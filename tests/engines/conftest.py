import os

import pytest


@pytest.fixture(autouse=True)
def _built_as_for_users(monkeypatch):
    monkeypatch.setenv("CXX", os.environ["CXX"].removesuffix(" -Og"))
