"""Random programs over every lowered operator, compiled against PyTorch, gradients included.

A program applies each operation below once, in a random order, to earlier results. It is traced at
one input and compared at another.
"""

import random

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from dmdtorch.draws import Draws
from dmdtorch.engines.native import Loop, lower, pointwise

OPERATORS = torch.ops.dmdtorch
UNARY = (
    *(torch.exp, torch.expm1, torch.sin, torch.cos, torch.tanh, torch.erf, torch.abs, torch.neg),
    *(torch.relu, torch.sigmoid, torch.sign, torch.round, torch.floor, torch.ceil, torch.square),
    *(F.softplus, F.elu, F.gelu, F.silu, F.leaky_relu, F.logsigmoid, torch.nan_to_num),
)
POSITIVE = (torch.log, torch.log1p, torch.sqrt, torch.rsqrt, torch.reciprocal)
BINARY = (torch.maximum, torch.minimum, torch.fmax, torch.fmin, torch.logaddexp, torch.sub)
COMPARISONS = (torch.lt, torch.le, torch.gt, torch.ge, torch.eq, torch.ne)
REDUCTIONS = (torch.sum, torch.mean, torch.amax, torch.amin, torch.logsumexp)


def axis(draw):
    return draw.choice([0, 1, -1, -2])


def picks(draw, count, size):
    return torch.tensor([draw.randrange(size) for _ in range(count)])


def positions(b, size):
    return (7 * b.detach()).long() % size


def limits(rows):
    """A cap and a total for each row."""
    total = steps(rows).amax(-1, keepdim=True).expand_as(rows).clone()
    return 0.63 * total, total


def steps(b):
    return 0.1 + b.detach().square()


def shifted(a):
    return a.detach() - a.detach().amax(-1, keepdim=True)


def written(a, b, draw):
    whole, blank = a * 2, torch.zeros(a.shape, dtype=a.dtype)
    column = whole[:, draw.randrange(a.shape[1])]
    column.mul_(3).add_(b[:, 0])
    whole[-1].zero_()
    blank[1:] = whole[:-1]
    blank[0].fill_(b[0, 0])
    return blank + whole + column[:, None]


def put(a, b, draw):
    rows = torch.tensor(draw.sample(range(len(a)), 2))
    return a.index_put((rows,), b[0]).index_put((rows[[0, 0]],), b[:2], accumulate=True)


# Each takes two tensors of one shape [rows, columns] and gives one that broadcasts to it.
OPERATIONS = [
    *(lambda a, b, _, f=f: f(a) for f in UNARY),
    *(lambda a, b, _, f=f: f(a * a + 0.3) for f in POSITIVE),
    *(lambda a, b, _, f=f: f(a, b + 0.013) for f in BINARY),
    *(lambda a, b, _, f=f: f(a, b + 0.017) * a for f in COMPARISONS),
    *(lambda a, b, d, f=f: f(a, d.choice([0, 1, (0, 1)]), True) for f in REDUCTIONS),
    lambda a, b, d: (a.abs() + 0.5) ** d.choice([1, 2, 3, 0.5, -1, 1.7]) + 2**b,
    lambda a, b, d: F.gelu(a, approximate="tanh") + F.selu(b) + F.celu(a, 0.5),
    lambda a, b, d: F.softplus(9 * a, beta=2, threshold=5) / (b * b + 1),
    lambda a, b, d: (1.5 - a).add(b, alpha=d.choice([-3, 0.25])) - torch.rsub(a, b, alpha=2),
    lambda a, b, d: a.clamp(-0.3, 0.4) + a.clamp(min=b + 0.011) + b.clamp_min(0.2).clamp_max(0.7),
    lambda a, b, d: a.lerp(b, d.random()).addcmul(a, b, value=0.5).addcdiv(a, b * b + 1),
    lambda a, b, d: torch.xlogy(a.relu(), b * b + 0.1).masked_fill(b > 0.31, 0.5),
    lambda a, b, d: a.where(~(a > 0.1) & (b > 0.1) | ((a > 0.6) ^ a.isnan()) | b.isinf(), 2 * b),
    lambda a, b, d: (a > 0.1).logical_and(b > 0.1).logical_or((a < 0.3).logical_not()) * a,
    lambda a, b, d: (a > 0.1).logical_xor(b > 0.2) * b + (a > 0.1).sum(1, keepdim=True) / 9,
    lambda a, b, d: ((positions(a, 5) ^ 5) >> 1) * b + positions(b, 9).amax(axis(d), True),
    lambda a, b, d: (positions(a, 9).to(torch.uint8) * 40 + 3).amin(1, True) * b / 99,
    lambda a, b, d: (
        (a > 0.6).any(axis(d), True) * a + (b < 0.9).all(axis(d), True) + (a > 0.1).all()
    ),
    lambda a, b, d: a.max() * b.min() + a.max(axis(d), True).values,
    lambda a, b, d: (a.argmax(axis(d), True) + b.min(axis(d), True).indices + a.argmin()) / 9 * b,
    lambda a, b, d: a.softmax(axis(d)) + b.log_softmax(axis(d)) + a.cumsum(axis(d)),
    *(lambda a, b, d, p=p: (a + 3).norm(p, axis(d), True) for p in (1, 2, float("inf"))),
    lambda a, b, d: F.binary_cross_entropy_with_logits(a, b.detach().sigmoid(), reduction="none"),
    lambda a, b, d: a.t().reshape(a.shape) + b.t().flatten().view(a.shape[::-1]).transpose(0, 1),
    lambda a, b, d: torch.stack([a, b, a], d.randrange(3)).permute(2, 0, 1).reshape(3, *a.shape)[1],
    lambda a, b, d: (a[:, None] * b[:2]).sum(1) + (a[:, :, None] * b[0]).amax(1),
    lambda a, b, d: a[:, ::2].sum() * a[-1, d.randrange(a.shape[1])] + b[1] + b[:, -1, None],
    lambda a, b, d: torch.cat([a[:, 1:], b[:, :1]], 1) * torch.cat([b[2:], a[:2]]),
    lambda a, b, d: torch.cat([b[:1], *a[1:].split(2)]) + a.unbind(1)[1][None].squeeze(0)[:, None],
    lambda a, b, d: a[:, picks(d, a.shape[1], a.shape[1]) - 1] + b[picks(d, len(a), len(a))],
    lambda a, b, d: a.index_select(1, positions(b[0], a.shape[1])),
    lambda a, b, d: a[torch.arange(len(a))[:, None], positions(b, a.shape[1]) - 1],
    lambda a, b, d: a.gather(0, positions(b, len(a))) + a.gather(1, positions(b[:, :1], 2)),
    lambda a, b, d: a.scatter(1, positions(b[:, :1], 2), 0.5).scatter_add(1, positions(b, 2), b),
    lambda a, b, d: Draws.seeded(1).fold(positions(a, 9)).normal(a.dtype) * b,
    put,
    written,
    lambda a, b, d: (a * 2).add_(b).relu_() + (a @ b[0]).unsqueeze_(1) + a[0] @ b[1],
    lambda a, b, d: torch.addmm(a[0], a @ b.T / len(a), b, beta=2, alpha=0.5),
    lambda a, b, d: ((a[:, :, None] @ b[:, None]) @ a[:, :, None])[:, :, 0],
    lambda a, b, d: F.embedding_bag(
        picks(d, 2 * len(a), len(a)),
        a.detach(),
        2 * torch.arange(len(a) + 1),
        mode=d.choice(["sum", "max"]),
        include_last_offset=True,
    ),
    lambda a, b, d: OPERATORS.simplex_threshold(shifted(a), 2.0),
    lambda a, b, d: OPERATORS.weighted_threshold(a.detach(), steps(b), d.choice([0.1, 1.0, 30.0])),
    lambda a, b, d: OPERATORS.ball_multiplier(a.detach(), steps(b)),
    # Where the sum is flat the threshold is not unique, but the shares are.
    lambda a, b, d: (
        a - steps(b) * OPERATORS.capped_threshold(a.detach(), steps(b), 0.63, 1.0)
    ).clamp(0, 0.63),
    lambda a, b, d: (
        a - steps(b) * OPERATORS.capped_threshold_each(a.detach(), steps(b), *limits(b))
    ).clamp(0 * b.detach(), limits(b)[0]),
]
# Which name a view or a gather of rows goes by depends on the caller.
SYNONYMS = {"alias", "detach", "_index_put_impl", "_embedding_bag", "clone"}


def program(seed, operations):
    def step(x, y, _):
        draw = random.Random(seed)
        leaves = [x.detach().requires_grad_(), y.detach().requires_grad_()]
        pool, unused = list(leaves), {}
        for operation in draw.sample(operations, len(operations)):
            # Mostly the latest result, so that operators fuse; else it would soon be noise.
            chosen = [
                len(pool) - 1 if draw.random() < 0.5 else draw.randrange(2),
                draw.randrange(2),
            ]
            if draw.random() < 0.2:
                chosen[1] = draw.randrange(len(pool))
            a, b = (pool[i].expand(x.shape) for i in chosen)
            result = operation(a.clamp(-2.1, 2.1) if chosen[0] > 1 else a, b, draw).to(x.dtype)
            # A little of the input breaks ties, at which rounding would decide.
            pool.append(result + leaves[draw.randrange(2)] / 7)
            for used in chosen:
                unused.pop(used, None)
            unused[len(pool) - 1] = pool[-1]
        loss = sum(pool).mean()
        results = [result.detach() for result in unused.values()]
        return [x, y, *results, loss.detach(), *torch.autograd.grad(loss, leaves)]

    return step


def compare(step, traced_at, inputs, tolerance):
    tick = torch.zeros(1)
    loop = Loop(step, traced_at, [tick[0]])
    recorded = loop(inputs, [tick], record=True)[1]
    for found, expected in zip(recorded, step(*inputs, None)[len(inputs) :], strict=True):
        scale = max(1, float(expected.abs().max()))
        assert_close(found[0], expected, atol=tolerance * scale, rtol=0)
    return loop


@pytest.mark.parametrize(
    ("seed", "shape", "dtype"),
    [(0, (5, 3), torch.float64), (1, (67, 19), torch.float64), (2, (9, 33), torch.float32)],
)
def test_a_random_program(seed, shape, dtype, monkeypatch):
    lowered, native = set(), lower.Lowering._native

    def noting(self, call):
        found = native(self, call)
        lowered.update([call.name] if found else [])
        return found

    monkeypatch.setattr(lower.Lowering, "_native", noting)
    torch.manual_seed(seed)
    traced_at, inputs = map(list, torch.rand(2, 2, *shape, dtype=dtype) * 2 - 1)
    tolerance = 1e-11 if dtype == torch.float64 else 2e-4
    compare(program(seed, OPERATIONS), traced_at, inputs, tolerance)
    assert {*lower.LOWERINGS, *pointwise.NAMES} - lowered <= SYNONYMS


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_products_of_every_kind_of_shape(dtype):
    draw = random.Random(0)
    big, stack = torch.randn(531, 141, dtype=dtype), torch.randn(3, 401, 50, dtype=dtype)
    thin = big * (torch.rand_like(big) < 0.02)
    sparse = [thin, thin.to_sparse(), thin.to_sparse_csr()]
    sizes = [[draw.randint(2, most) for most in (20, 40, 70)] for _ in range(3)]

    def step(a, _):
        rows, columns = a[:1, :531], a[1:3, :141]
        results = [rows @ big, columns @ big.T, big[:77, :99] @ a[:3, :99].T]
        results += [stack @ a[:3, :50, None], stack.mT @ a[:3, :401, None].expand(-1, -1, 2)]
        results += [a[:m, :k] @ big[:n, :k].T for m, k, n in sizes]
        results += [
            a[:3, :63].reshape(3, 7, 9).mT @ a[3:6, :140].reshape(3, 7, 20),
            a[:, :531] @ big,
        ]
        results += [matrix @ a[:5, :141].T for matrix in sparse]
        return [a, *results, rows @ thin, torch.mv(sparse[1], a[0, :141])]

    traced_at, inputs = torch.randn(2, 1, 20, 600, dtype=dtype)
    loop = compare(step, list(traced_at), list(inputs), 20 * torch.finfo(dtype).eps)
    source = loop.plan.source.text
    assert len(loop.plan.callbacks) == 1, "only the large dense product goes to BLAS"
    assert "141, 141, 2, 1>" in source, "one sweep serves both products with the large matrix"


def test_what_has_no_lowering_is_called_back():
    def step(x, y, _):
        a, b = x.detach().requires_grad_(), y.detach().requires_grad_()
        results = [
            a.sort(1).values + a.diagonal().sum(),
            torch.linalg.solve(a[:9].T @ a[:9] + 9 * torch.eye(9), b[0]),
            F.cross_entropy(a, b.argmax(1)) + F.layer_norm(a, (9,)),
            (torch.exp(1j * a) * torch.fft.fft(b).conj()).real,
            a.half().double(),
        ]
        slopes = torch.autograd.grad(sum(result.sin().sum() for result in results), [a, b])
        return [x, y, *(result.detach() for result in results), *slopes]

    compare(step, *map(list, torch.randn(2, 2, 10, 9, dtype=torch.float64)), 1e-11)


def test_exp_is_right_to_the_last_place_over_its_whole_range():
    edges = torch.tensor(
        [0, -torch.inf, torch.inf, torch.nan, 709.78, 709.79, -745.1, -745.2, 1e300]
    )
    points = torch.cat([torch.linspace(-750, 712, 20_000, dtype=torch.float64), edges])
    loop = Loop(lambda a, k: [a.exp()], [points], [edges[0]])
    found = loop([points], [edges[:1]])[0][0]
    assert_close(found, points.exp(), rtol=4e-16, atol=5e-324, equal_nan=True)
