import pytest
from recovery.processes import Launcher

from dmdtorch.io import plots


@pytest.fixture
def launcher(tmp_path):
    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """A figure takes longer than one of these runs. Child processes still draw theirs."""
    monkeypatch.setattr(plots, "convergence", lambda history: None)
    monkeypatch.setattr(plots, "inspections", lambda game, x, y: None)
    monkeypatch.setattr(plots, "save", lambda figure, path: None)
