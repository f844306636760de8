"""Branches, loops and outside calls do the same compiled as in Python."""

import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.control import outside, repeat_until, when
from dmdtorch.distributed.ranks import Ranks
from dmdtorch.engines.native import CompileError, Loop
from dmdtorch.graphs.links import links_of


def played(step, carried, ticks):
    for tick in ticks:
        carried = list(step(*carried, tick))
    return carried


@pytest.mark.parametrize("shape", [(3, 5), (700, 9)])
def test_nested_branches_and_a_loop(shape):
    def step(a, b, k):
        shared, only_inside = a.sin(), b.cos()

        def root(guess):
            better = (guess + (2 + shared) / guess) / 2
            return ((better - guess).abs() < 1e-9).all(), (better,)

        def rare():
            (inner,) = when(k % 4 == 0, lambda: (a.mean(0) + only_inside,), (b.exp().log(),))
            return inner.sort(1).values, *repeat_until(root, (2 + shared,), 50), a * a

        first, second, _ = when(k % 2 == 0, rare, (shared, b, a))
        capped, _, by = repeat_until(lambda n, m, c: (n > 99, (m + c, n, c)), (k, -k, 2 * k), 3)
        return first + a * a / 9, second - shared + (capped + by) / 10

    start, ticks = list(torch.rand(2, *shape, dtype=torch.float64)), torch.arange(9)
    loop = Loop(step, start, [ticks[1]])
    assert_close(loop(start, [ticks])[0], played(step, start, ticks), atol=1e-12, rtol=0)


def test_a_branch_not_taken_makes_no_call_and_every_outside_call_is_made():
    calls = []

    def note(given, blanks):
        calls.append(int(given[0]))
        for blank in blanks:
            blank.fill_(10)

    def step(total, k):
        outside(note, [-k], [])
        outside(note, [-k], [])
        (bonus,) = when(k == 2, lambda: outside(note, [k], [torch.empty_like(k)]), (k,))
        return [total + bonus]

    zero = torch.tensor(0)
    loop = Loop(step, [zero], [zero])
    assert not calls
    assert loop([zero], [torch.arange(1, 4)])[0] == [14]
    assert calls == [-1, -1, -2, -2, 2, -3, -3]


def leaking(a, k):
    kept = []
    when(k > 0, lambda: kept.append(a * 2) or (), ())
    return [kept[0] + 1]


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (leaking, "made inside a branch"),
        (lambda a, k: when(k > 0, lambda: (a[:2],), (a,)), "`when` gives"),
    ],
)
def test_a_misused_branch_is_refused(step, reason):
    with pytest.raises(CompileError, match=reason):
        Loop(step, [torch.ones(3)], [torch.tensor(0)])


def test_rows_that_read_no_halo_are_played_before_the_wait():
    agents, events = 100, []
    ring = dmd.Network.ring(2 * agents).team1.matrices[0]
    links = links_of(ring, torch.empty(0).double(), Ranks(0, 2), with_ends=False)

    def output():
        return loop._sets[0][0][0]

    def exchange(given, blanks):
        def wait():
            blanks[0].copy_(-given[0])
            events.append(int(output().isfinite().all(1).sum()))

        blanks[0].fill_(torch.nan)
        output().fill_(torch.nan)
        return wait

    def step(rows, k):
        (halo,) = outside(exchange, [rows[:2]], [torch.empty_like(rows[:2])])
        return [links.apply(torch.cat([rows, halo])).tanh()]

    rows, zero = torch.randn(agents, 16).double(), torch.tensor(0)
    loop = Loop(step, [rows], [zero])
    expected = torch.cat([-rows[1:2], rows, -rows[:1]]).unfold(0, 3, 1).mean(-1).tanh()
    torch.testing.assert_close(loop([rows], [zero[None]])[0][0], expected)
    # The first tile of 16 rows and the last of 4 each have a neighbour on the other rank.
    assert events == [agents - 16 - 4]
