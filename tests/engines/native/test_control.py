"""Branches, loops and outside calls do the same compiled as in Python."""

import pytest
import torch
from torch.testing import assert_close

from dmdtorch.control import outside, repeat_until, when
from dmdtorch.engines.native import CompileError, Loop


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
