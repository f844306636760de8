"""The compiled loop's contract: state, errors, limits, and what is kept between calls."""

import pytest
import torch
from torch.testing import assert_close

from dmdtorch import Simplex
from dmdtorch.engines.native import CompileError, Loop

OUTER = torch.zeros(3)
SEARCHES = [
    (torch.ops.dmdtorch.ball_multiplier, ()),
    (torch.ops.dmdtorch.weighted_threshold, (1.0,)),
]


def test_nans_spread_as_in_pytorch():
    def step(a, _):
        zero = torch.zeros(())
        return [
            a,
            a.amax(1),
            a.amin(1),
            a.relu(),
            a.clamp(0, 1),
            a.maximum(zero),
            zero.minimum(a),
            Simplex(20).project(a),
            a.argmax(1),
            a.fmax(zero),
            a.nan_to_num(),
            *(search(a.clamp(-9, 9), a.isnan() + 1.0, *more).isnan() for search, more in SEARCHES),
        ]

    a = torch.randn(3, 20)
    loop = Loop(step, [a], [a[0, 0]])
    a[0, 7], a[1, 3] = torch.nan, -torch.inf
    for found, expected in zip(
        loop([a], [a[0, :1]], record=True)[1], step(a, None)[1:], strict=True
    ):
        assert_close(found[0], expected, equal_nan=True)


def test_the_state_is_carried_and_the_input_left_alone():
    loop = Loop(lambda a, b, k: (b, a + b), [torch.tensor(0), torch.tensor(1)], [torch.tensor(0)])
    state = [torch.tensor(0), torch.tensor(1)]
    for rounds in (3, 4, 3):
        before = [tensor.item() for tensor in state]
        following = loop(state, [torch.arange(rounds)])[0]
        assert [tensor.item() for tensor in state] == before
        state = following
    assert state[0] == 55


def test_a_repeated_product_is_computed_once():
    def source(step):
        return Loop(step, [torch.ones(9, 9)], [torch.tensor(0)]).plan.source.text

    def once(a, k):
        product = a @ a
        return [product + product]

    assert source(lambda a, k: [a @ a + a[None].flatten(0, 1) @ a[:]]) == source(once)


def test_other_numbers_share_the_source():
    def source(scale, table):
        return Loop(
            lambda a, k: [scale * a + table], [torch.ones(3)], [torch.tensor(0)]
        ).plan.source.text

    assert source(0.1, torch.rand(3)) == source(0.7, torch.rand(3))


def test_errors_inside_the_loop_come_out():
    table, zero = torch.arange(3.0), torch.tensor(0)
    loop = Loop(lambda a, k: [a + table[k.view(1)]], [torch.ones(1)], [zero])
    with pytest.raises(IndexError):
        loop([torch.ones(1)], [torch.arange(4)])
    loop = Loop(lambda a, k: [torch.linalg.cholesky(a - k)], [torch.ones(1, 1)], [zero])
    with pytest.raises(torch.linalg.LinAlgError):
        loop([torch.ones(1, 1)], [torch.arange(4)])


@pytest.mark.parametrize(
    ("step", "reason"),
    [
        (lambda a, k: [a * a.sum().item()], "depends on a tensor's values"),
        (lambda a, k: [a + a[a > 0].sum()], "depends on a tensor's values"),
        (lambda a, k: [a + torch.rand(3)], "random"),
        (lambda a, k: [a + OUTER.add_(0)], "does not own"),
        (lambda a, k: [a[:2]], "changes the shape"),
        (lambda a, k: [a + {}["absent"]], "KeyError"),
    ],
)
def test_what_cannot_be_compiled_is_refused(step, reason):
    with pytest.raises(CompileError, match=reason):
        Loop(step, [torch.ones(3)], [torch.tensor(0)])


def rollout(length):
    def step(a, k):
        for _ in range(length):
            a = 0.9 * a + 0.1
        return [a]

    return step


def test_a_long_chain_compiles_and_a_longer_one_is_refused(monkeypatch):
    start, tick = torch.zeros(2, dtype=torch.float64), torch.zeros(1)
    found = Loop(rollout(600), [start], [tick[0]])([start], [tick])[0]
    assert_close(found, rollout(600)(start, None))
    monkeypatch.setattr("dmdtorch.engines.native.plan.MOST_CHARACTERS", 1000)
    with pytest.raises(CompileError, match=r"more than 1,000 characters"):
        Loop(rollout(100), [start], [tick[0]])
    monkeypatch.setattr("dmdtorch.engines.native.trace.MOST_CALLS", 100)
    with pytest.raises(CompileError, match="more than 100 operations"):
        Loop(rollout(100), [start], [tick[0]])
