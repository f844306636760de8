import pytest
from support.processes import Launcher

from dmdtorch.games.interdiction import Interdiction
from dmdtorch.run.record import sketch


@pytest.fixture
def launcher(tmp_path):
    with Launcher(tmp_path) as launcher:
        yield launcher


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """A figure takes longer than one of these runs. Child processes still draw theirs."""
    monkeypatch.setattr(Interdiction, "figures", lambda game, x, y: {})
    monkeypatch.setattr(sketch, "save", lambda panels, path: None)
