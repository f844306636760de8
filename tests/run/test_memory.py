from types import SimpleNamespace

import pytest

import dmdtorch as dmd
from dmdtorch import arguments
from dmdtorch.run.memory import Host, check_fits
from dmdtorch.run.settings import Settings


def test_only_ranks_on_other_hosts_lighten_this_one(monkeypatch):
    sizes = []
    monkeypatch.setattr(arguments, "fits_in_memory", lambda what, size: sizes.append(size))
    game = dmd.Game(lambda x, y: x @ y, dmd.Simplex(10_000), dmd.Simplex(10_000))
    for host in (Host(), Host(4, 4), Host(1, 4, leads=False), Host(1, 4, leads=True)):
        check_fits(game, (1000, 1000), Settings(), host)
    alone, together, apart, leading = sizes
    assert together == pytest.approx(alone, rel=1e-2)
    assert apart == pytest.approx(alone / 4, rel=1e-2)
    assert apart < leading < alone


def test_ranks_find_their_host_by_its_name():
    def seen_by(rank):
        return Host.of(SimpleNamespace(rank=rank, size=3, share=lambda name: ["a", "b", "b"]))

    assert [seen_by(0), seen_by(2)] == [Host(1, 3, leads=True), Host(2, 3, leads=False)]
