import pytest
from support.processes import Launcher

from dmdtorch.games.interdiction import Interdiction
from dmdtorch.run.record import plots


@pytest.fixture
def launcher(tmp_path):
    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """A figure takes longer than one of these runs. Child processes still draw theirs."""
    monkeypatch.setattr(plots, "convergence", lambda history: None)
    monkeypatch.setattr(Interdiction, "figures", lambda game, x, y: {})
    monkeypatch.setattr(plots, "save", lambda figure, path: None)
