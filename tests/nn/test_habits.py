"""What users do to a module without thinking, against one plain module for each agent."""

import collections
import contextlib
import dataclasses
import io
import types

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.nn import ModuleArena

AGENTS = 4
RING = dmd.Network.ring(AGENTS)


def square(model, scale, batch):
    return (model(batch) * scale).square().mean()


def words(*shape):
    return torch.randint(6, (AGENTS, *shape))


def numbers(*shape):
    return torch.randn(AGENTS, *shape, dtype=torch.float64)


def in_turn():
    return pytest.warns(DmdWarning, match="one agent at a time")


def play(make, batches, loss=square, optimizer=torch.optim.SGD):
    """Steps without mixing must leave each agent where they leave its own plain module."""
    torch.manual_seed(1)
    arena = ModuleArena([make().double() for _ in range(AGENTS)], torch.ones(()), loss, RING)
    torch.manual_seed(1)
    plain = [make().double() for _ in range(AGENTS)]
    steps = [optimizer(list(own.parameters()), lr=0.1) for own in (arena.team1, *plain)]
    for k, batch in enumerate(batches):
        arena.hear(k)
        arena(batch).backward()
        for own, rows in zip(plain, batch, strict=True):
            loss(own, torch.ones(()), rows).backward()
        for step in steps:
            step.step()
            step.zero_grad()
    for ours, theirs in zip(arena.team1, plain, strict=True):
        assert_close(dict(ours.named_parameters()), dict(theirs.named_parameters()))
    return arena, plain


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize(
    "table",
    [
        lambda: nn.Embedding(7, 3, padding_idx=6),
        lambda: nn.Embedding(7, 3, padding_idx=-1, scale_grad_by_freq=True),
        lambda: nn.Embedding(7, 3, padding_idx=6, max_norm=1.0),
        lambda: nn.EmbeddingBag(7, 3, padding_idx=6),
    ],
    ids=["plain", "by frequency", "bounded", "bag"],
)
def test_a_padding_row_stays_zero_when_padding_comes_late(table):
    batches = [words(2, 5), words(2, 5), words(2, 5) + 1]
    arena, _ = play(lambda: nn.Sequential(table(), nn.Linear(3, 1)), batches)
    assert not arena.team1.state_dict()["0.weight"][:, 6].any()


def test_an_index_past_the_end_does_not_read_the_next_agents_table():
    late = words(3)
    late[0, 0] = 6
    arena, _ = play(lambda: nn.Embedding(6, 2), [words(3), words(3)])
    arena.hear(2)
    with pytest.raises(IndexError):
        arena(late)


class Through(nn.Module):
    """Two layers, the first of which is called by `how(layer, inputs)`."""

    def __init__(self, how):
        super().__init__()
        self.first, self.last = nn.Sequential(nn.Linear(3, 3), nn.Tanh()), nn.Linear(3, 1)
        self.how = how

    def forward(self, inputs):
        return self.last(self.how(self.first, inputs))


def reversed_if_it_can_be(layer, inputs):
    hidden = layer(inputs)
    if hidden.requires_grad and inputs.shape[0] > 2:
        hidden.register_hook(torch.neg)
    return hidden


def with_backward_hook():
    module = Through(lambda layer, inputs: layer(inputs))
    module.last.register_full_backward_hook(lambda _, given, __: (-given[0],))
    return module


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize(
    "make",
    [
        lambda: Through(reversed_if_it_can_be),
        with_backward_hook,
        lambda: Through(lambda f, x: checkpoint(f, x, use_reentrant=False) if len(x) > 2 else f(x)),
        lambda: Through(lambda f, x: checkpoint(f, f(x), use_reentrant=True)),
    ],
    ids=["tensor hook", "module hook", "checkpoint", "reentrant checkpoint"],
)
def test_hooks_and_checkpoints_act_also_when_they_begin_late(make):
    with in_turn():
        play(make, [numbers(2, 3), numbers(2, 3), numbers(5, 3)])


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("optimizer", [torch.optim.SGD, torch.optim.SparseAdam])
@pytest.mark.parametrize("table", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_gradients(table, optimizer):
    with in_turn():
        play(lambda: table(9, 2, sparse=True), [words(2, 3), words(2, 3)], optimizer=optimizer)


def test_parameter_hooks_get_each_agents_own_gradient():
    def normalised(parameter):
        parameter.grad = parameter.grad / parameter.grad.norm()

    def make():
        module = nn.Linear(3, 2).double()
        module.weight.register_hook(lambda gradient: gradient.triu() / gradient.norm())
        module.bias.register_post_accumulate_grad_hook(normalised)
        return module

    play(make, [numbers(2, 3), numbers(2, 3)])


class Doubling(torch.autograd.Function):
    """The identity, with a rule for vmap that is wrong for large inputs."""

    forward = staticmethod(lambda x: x.clone())
    setup_context = staticmethod(lambda ctx, inputs, output: None)
    backward = staticmethod(lambda ctx, gradient: gradient)
    vmap = staticmethod(lambda info, axes, x: (torch.where(x > 50, 2 * x, x), axes[0]))


@pytest.mark.parametrize("late", [0, 1, 3])
def test_a_wrong_batch_is_noticed_with_dropout_and_in_later_rounds(late):
    def loss(model, scale, batch):
        return model(F.dropout(Doubling.apply(batch)) + torch.randn(3)).mean() * scale

    arena = ModuleArena(nn.Linear(3, 1).double(), torch.ones(()), loss, RING)
    arena.mix(0)
    for _ in range(late):
        arena(numbers(5, 3))
    with pytest.warns(DmdWarning, match="changes its result"):
        arena(numbers(5, 3) + 100)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_random_layers_stay_batched_and_trials_draw_nothing():
    own = torch.Generator().manual_seed(0)
    layers = (
        nn.TransformerEncoderLayer(4, 2, 4, batch_first=True),
        nn.Dropout1d(),
        nn.AlphaDropout(),
    )

    def loss(model, scale, batch):
        hidden = model(batch + torch.randn(4, generator=own)).transpose(0, 1)
        drawn = F.dropout(hidden) + torch.bernoulli(hidden.sigmoid()) + F.gumbel_softmax(hidden)
        return (drawn[torch.randperm(3)] * torch.randn_like(drawn)).square().mean() * scale

    arena = ModuleArena(nn.Sequential(*layers), torch.ones(()), loss, RING)
    arena.mix(0)
    batch, costs = torch.randn(AGENTS, 2, 3, 4), []
    for _ in range(3):
        torch.manual_seed(0)
        own.manual_seed(0)
        costs.append(arena(batch).item())
    assert len(set(costs)) == 1


class Counting(nn.Linear):
    """Keeps its calls, and if asked the sum of its inputs, as an extra state."""

    def __init__(self, summing):
        super().__init__(3, 1)
        self.summing, self.seen = summing, {"calls": 0, "sum": 0.0}

    def get_extra_state(self):
        return self.seen

    def set_extra_state(self, state):
        self.seen = state

    def forward(self, inputs):
        self.seen["calls"] += 1
        self.seen["sum"] += inputs.sum() if self.summing else 0
        return super().forward(inputs) / self.seen["calls"] + self.seen["sum"]


@pytest.mark.parametrize("summing", [False, True])
@pytest.mark.parametrize("wrap", [lambda module: module, nn.Sequential], ids=["itself", "a part"])
def test_each_agent_keeps_its_extra_state(wrap, summing):
    with in_turn() if summing else contextlib.nullcontext():
        arena, plain = play(lambda: wrap(Counting(summing)), numbers(3, 2, 3).unbind(1))
    torch.save(arena.state_dict(), stored := io.BytesIO())
    fresh = ModuleArena(wrap(Counting(summing)).double(), torch.ones(()), square, RING)
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue())))
    for team in (arena.team1, fresh.team1):
        assert_close([own.state_dict() for own in team], [own.state_dict() for own in plain])


@dataclasses.dataclass(frozen=True, slots=True)
class Example:
    x: torch.Tensor
    name: str = "a"


class Attributes(dict):
    def __getattr__(self, name):
        if name not in self:
            raise AttributeError(name)
        return self[name]


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: collections.UserDict(x=x), lambda batch: batch["x"]),
        (lambda x: collections.UserList([x]), lambda batch: batch[0]),
        (lambda x: {"a": [Example(x)]}, lambda batch: batch["a"][0].x),
        (lambda x: types.SimpleNamespace(x=(x,)), lambda batch: batch.x[0]),
        (lambda x: types.MappingProxyType({"x": x}), lambda batch: batch["x"]),
        (lambda x: Attributes(x=x), lambda batch: batch.x),
        (lambda x: type("Row", (tuple,), {})([x]), lambda batch: batch[0]),
    ],
)
def test_any_holder_of_tensors_is_split_among_the_agents(pack, unpack):
    one, rows = torch.ones(()), numbers(3)
    arena = ModuleArena(one, one, lambda x, y, batch: x * y * unpack(batch).sum(), RING)
    arena.mix(0)
    arena(batch := pack(rows))
    assert_close(arena.costs[0], rows.sum(1))
    assert unpack(batch) is rows


def test_a_sparse_buffer_and_a_sparse_batch():
    def make():
        module = nn.Linear(3, 3)
        module.register_buffer("links", torch.eye(3).roll(1, 0).to_sparse())
        return module

    with in_turn():
        play(
            make,
            [numbers(2, 3).relu().to_sparse()],
            lambda model, scale, batch: (batch @ (model.links @ model.weight)).square().sum(),
        )


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_torchscript_is_refused():
    with pytest.raises(InputError, match="TorchScript"):
        ModuleArena(torch.jit.script(nn.Linear(1, 1)), torch.ones(()), square, RING)


@pytest.mark.parametrize("agents", [4, 40])
def test_mixing_under_autocast_keeps_the_weights_precision(agents):
    starts = [nn.Linear(3, 1) for _ in range(agents)]
    arena = ModuleArena(starts, torch.ones(()), square, dmd.Network.ring(agents))
    before = torch.stack([own.weight.detach() for own in starts])
    with torch.autocast("cpu"):
        arena.mix(0)
        arena(torch.randn(agents, 5, 3)).backward()
    assert_close(arena.team1.weight.data, (before + before.roll(1, 0) + before.roll(-1, 0)) / 3)


@pytest.mark.parametrize("shape", [(4, 3), (40, 3), (40, 2, 3), (40,)])
def test_the_mixing_layer_is_a_product_in_every_mode(shape):
    layer, rows = dmd.nn.GraphMixing(dmd.graphs.ring(shape[0])), torch.randn(shape)

    def by_hand(rows):
        return (rows + rows.roll(1, 0) + rows.roll(-1, 0)) / 3

    with torch.inference_mode():
        assert_close(layer(rows), by_hand(rows))
    for dtype in (torch.float16, torch.bfloat16):
        assert layer(torch.ones(shape, dtype=dtype)).eq(1).all()
        assert_close(layer(rows.to(dtype)), by_hand(rows.to(dtype).float()).to(dtype))
    many = torch.randn(5, *shape)
    assert_close(torch.vmap(layer)(many), torch.vmap(by_hand)(many))
    for derivative in (
        torch.func.hessian,
        lambda f: lambda x: torch.autograd.functional.hvp(f, x, x),
    ):
        assert_close(*(derivative(lambda x, f=f: f(x).sin().sum())(rows) for f in (layer, by_hand)))
