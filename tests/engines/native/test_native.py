"""Every lowering against PyTorch, values and gradients, on inputs other than the traced ones."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from dmdtorch import Simplex
from dmdtorch.engines.native import CompileError, Loop

WIDE = torch.randn(9, 700, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
PICKS = torch.tensor([3, -1, 0, 3])

POINTWISE = [
    *(
        lambda a, b, f=f: f(a)
        for f in (torch.exp, torch.expm1, torch.sin, torch.cos, torch.tanh, torch.erf)
    ),
    *(
        lambda a, b, f=f: f(a)
        for f in (torch.abs, torch.relu, torch.sigmoid, torch.sign, torch.round, torch.floor)
    ),
    *(
        lambda a, b, f=f: f(a * a + 0.1)
        for f in (torch.log, torch.log1p, torch.sqrt, torch.rsqrt, torch.reciprocal)
    ),
    *(lambda a, b, f=f: f(a) for f in (F.softplus, F.elu, F.gelu, F.silu, F.leaky_relu)),
    *(lambda a, b, p=p: (a.abs() + 0.5) ** p for p in (1, 2, 3, 0.5, -1, 1.7)),
    *(
        lambda a, b, f=f: f(a, b) * a
        for f in (torch.lt, torch.le, torch.gt, torch.ge, torch.eq, torch.ne)
    ),
    lambda a, b: F.softplus(10 * a, beta=2, threshold=5),
    lambda a, b: (
        2**a
        + (1.5 - a).add(b, alpha=-3).sub(a, alpha=0.25) / (b * b + 1)
        - torch.rsub(a, b, alpha=2)
    ),
    lambda a, b: (
        a.maximum(b) + a.minimum(b[0]) + a.clamp(-0.3, 0.4) + a.clamp(max=0.1) + a.clamp(min=b)
    ),
    lambda a, b: a.clamp_min(0.2) + a.clamp_max(0) + a.masked_fill(b > 0, 3.5),
    lambda a, b: torch.where(~(a > 0) & (b > 0) | ((a > 1) ^ a.isnan()), a, 2 * b),
    lambda a, b: (a > 0).logical_and(b > 0).logical_or((a < 1).logical_not()) * a,
    lambda a, b: (
        ((((9 * a).long() % 4) ^ 5) >> 1) * b
        + (a.detach().float() > 0.1)
        + (a > 0).sum(1, keepdim=True)
    ),
]
VIEWS = [
    lambda a, b: a.t().reshape(3, -1).t().reshape(a.shape) * b,
    lambda a, b: a.view(-1, 3, 3).permute(2, 0, 1).transpose(0, 2).flatten()[5:-2] * 2,
    lambda a, b: a[:, 1::3] * b[:, -3:] + a[-1, 2] + a[2, :3] + b[:, 4, None],
    lambda a, b: torch.cat([a[:, :2], b, a.sum(1, keepdim=True)], 1).square(),
    lambda a, b: torch.cat([a, b[:2]]).exp() + torch.stack([a[0], b[1]]).sum(0),
    lambda a, b: a.split(4, 1)[1] * b.split([5, 4], 1)[1] * a.unbind(1)[3][:, None],
    lambda a, b: a[:, PICKS] * b.index_select(1, PICKS.abs()) + a[PICKS, PICKS.flip(0)],
    lambda a, b: (
        a.gather(1, b.argsort(1)[:, :4]) * a[None, :, :1].expand(2, -1, 4).clone().squeeze()
    ),
]
REDUCTIONS = [
    *(
        lambda a, b, f=f, d=d: f(a * b, d)
        for f in (torch.sum, torch.mean, torch.amax, torch.amin)
        for d in (0, 1, (0, 1))
    ),
    lambda a, b: a.view(-1, 3, 3).sum((0, 2), keepdim=True) + a.sum() + a[:, :1].sum(1).mean(),
    lambda a, b: a.softmax(1) + b.log_softmax(0) + a.logsumexp(1, keepdim=True),
    lambda a, b: a @ b[:9] + a @ b[:9].T + torch.addmm(a[0], a, b[:9], beta=2, alpha=3),
    lambda a, b: a @ b[0] + a[0] @ b[1] + (a @ b[:2].T).sum(1),
    lambda a, b: (a[:, :, None] @ b[:, None]) @ a[:, :, None],
    lambda a, b: (a @ WIDE.to(a)).tanh() @ WIDE.to(a).T / 30 + a @ WIDE[:, :9].to(a).T,
    lambda a, b: Simplex(9, 2.0).project(a.detach()) * b,
]
IN_PLACE = [lambda a, b: (a * 2).add_(b).mul_(3).relu_(), lambda a, b: (a @ b[0]).unsqueeze_(1) * a]


def through_a_view(a, b):
    whole = a * 2
    whole[:, 1].mul_(5).add_(b[:, 0])
    return whole


CALLED_BACK = [
    lambda a, b: a.sort(1).values.cumsum(1) + a.max(1).values[:, None] + a.diagonal().sum(),
    lambda a, b: torch.linalg.solve(a[:9].T @ a[:9] + 9 * torch.eye(9), b[0]),
    lambda a, b: (
        F.cross_entropy(a, b.argmax(1)) + F.layer_norm(a, (9,)) + a.norm(dim=1, keepdim=True)
    ),
]


def with_gradients(functions):
    def step(a, b, _):
        outputs = []
        for function in functions:
            leaves = [a.detach().requires_grad_(), b.detach().requires_grad_()]
            value = function(*leaves)
            outputs += [
                value.detach(),
                *torch.autograd.grad(value.sin().sum(), leaves, materialize_grads=True),
            ]
        return [a, b, *outputs]

    return step


@pytest.mark.parametrize(
    "functions",
    [POINTWISE, VIEWS, REDUCTIONS, IN_PLACE, [through_a_view], CALLED_BACK],
    ids=["pointwise", "views", "reductions", "in place", "aliased", "called back"],
)
@pytest.mark.parametrize(
    ("rows", "dtype"), [(10, torch.float64), (70, torch.float64), (10, torch.float32)]
)
def test_operators(functions, rows, dtype):
    step, tick = with_gradients(functions), torch.zeros(1)
    traced_at, inputs = torch.randn(2, 2, rows, 9, dtype=dtype)
    loop = Loop(step, list(traced_at), [tick[0]])
    tolerance = 1e-11 if dtype == torch.float64 else 2e-3
    for found, expected in zip(
        loop(list(inputs), [tick], record=True)[1], step(*inputs, None)[2:], strict=True
    ):
        assert_close(found[0], expected, atol=tolerance, rtol=tolerance)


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
        (lambda a, k: [a + WIDE[0, :3].add_(0).float()], "writes to a tensor|tracing failed"),
        (lambda a, k: [a[:2]], "changes the shape"),
    ],
)
def test_what_cannot_be_compiled_is_refused(step, reason):
    with pytest.raises(CompileError, match=reason):
        Loop(step, [torch.ones(3)], [torch.tensor(0)])


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    from dmdtorch.engines.native import toolchain

    (tmp_path / "file").touch()
    monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / "file" / "cache"))
    loop = Loop(lambda a, k: [a + k], [torch.tensor(1)], [torch.tensor(0)])
    assert loop([torch.tensor(1)], [torch.arange(4)])[0] == [7]
    monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / "first"))
    toolchain.build(loop.plan.source.text)
    (tmp_path / "second").mkdir()
    (tmp_path / "second" / next((tmp_path / "first").iterdir()).name).write_bytes(b"junk")
    monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / "second"))
    assert Loop(lambda a, k: [a + k], [torch.tensor(1)], [torch.tensor(0)])(
        [torch.tensor(1)], [torch.arange(4)]
    )[0] == [7]
