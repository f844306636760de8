"""Dealing a dataset out to agents."""

import itertools
import types

import pytest
import torch
from torch.utils.data import Subset, TensorDataset

from dmdtorch.errors import InputError
from dmdtorch.nn import AgentLoader

DATASET = TensorDataset(torch.arange(103), torch.arange(103) % 4)


def epoch(loader):
    return torch.cat([batch[0] for batch in loader], 1)


@pytest.mark.parametrize("skew", [0, 0.35, 1])
def test_each_example_has_one_owner_who_sees_it_every_epoch(skew):
    loader = AgentLoader(DATASET, agents=5, batch_size=4, skew=skew)
    assert sorted(torch.cat(loader.shards).tolist()) == list(range(103))
    assert {len(shard) for shard in loader.shards} == {20, 21}
    first, second = epoch(loader), epoch(loader)
    assert first.shape == (5, 4 * len(loader))
    assert not torch.equal(first, second)
    for shard, *seen in zip(loader.shards, first, second, strict=True):
        assert set(shard.tolist()) == set(seen[0].tolist()) == set(seen[1].tolist())


@pytest.mark.parametrize(("skew", "share"), [(0, 0.25), (0.6, 0.7), (1, 1)])
def test_skew_is_the_share_dealt_by_label(skew, share):
    labels = torch.arange(4000) % 4
    shards = AgentLoader(TensorDataset(labels, labels), 4, 1, skew=skew).shards
    found = [(labels[shard] == agent).float().mean().item() for agent, shard in enumerate(shards)]
    assert found == pytest.approx([share] * 4, abs=0.04)


def test_any_dataset_gives_the_same_batches_and_an_epoch_can_be_resumed():
    plain, named = (
        AgentLoader(dataset, 3, 7, skew=0.5)
        for dataset in (Subset(DATASET, range(103)), [{"x": x, "label": y} for x, y in DATASET])
    )
    expected = epoch(AgentLoader(DATASET, 3, 7, skew=0.5, rounds=2 * len(plain)))
    named.epoch = 1
    assert torch.equal(torch.cat([epoch(plain), *(batch["x"] for batch in named)], 1), expected)


SHARDS = [TensorDataset(100 * agent + torch.arange(size)) for agent, size in enumerate((2, 11, 5))]


def test_own_shards_of_any_sizes_stay_with_their_agents():
    loader = AgentLoader(SHARDS, batch_size=3)
    assert len(loader) == 4
    for shard, seen in zip(SHARDS, epoch(loader), strict=True):
        counts = [seen.tolist().count(example) for example in shard.tensors[0].tolist()]
        assert (sum(counts), max(counts) - min(counts)) in ((12, 0), (12, 1))


@pytest.mark.parametrize("rounds", [None, 7])
@pytest.mark.parametrize("stop", [0, 2, 4, 6, 7])
def test_a_position_is_restored_and_follows_from_the_round(stop, rounds):
    whole, first, second = (AgentLoader(SHARDS, 3, 3, rounds=rounds) for _ in range(3))

    def batches(loader, count):
        passes = itertools.chain.from_iterable(itertools.repeat(loader))
        return [batch[0].tolist() for batch in itertools.islice(passes, count)]

    expected, before = batches(whole, 16), batches(first, stop)
    second.load_state_dict(first.state_dict())
    assert before + batches(second, 16 - stop) == expected
    assert [first.batch(k)[0].tolist() for k in (6, 1)] == [expected[6], expected[1]]
    with pytest.raises(InputError, match="batch_size 3, not 2"):
        AgentLoader(SHARDS, batch_size=2).load_state_dict(first.state_dict())


def test_a_rounds_batch_has_the_same_augmentation_and_any_holder():
    def noisy(examples):
        return types.SimpleNamespace(x=torch.rand(len(examples)))

    loader = AgentLoader(SHARDS, batch_size=2, collate_fn=noisy)
    first, again, other = (loader.batch(k).x for k in (3, 3, 4))
    assert first.shape == (3, 2)
    assert first.equal(again)
    assert not first.equal(other)


@pytest.mark.parametrize(
    ("dataset", "options", "message"),
    [
        (iter(DATASET), {}, "cannot be dealt"),
        (DATASET, {"agents": 200}, "too few"),
        (DATASET, {"skew": 2}, "from 0 to 1"),
        (DATASET, {"skew": 1, "labels": [0, 1]}, "one label for each"),
        (DATASET, {"shuffle": True}, "takes no shuffle"),
        (torch.ones(9, 2), {"skew": 1}, "Pass labels="),
        (SHARDS[:2], {}, "2 datasets for 3 agents"),
        (SHARDS, {"skew": 1}, "dealt already"),
        ([[1], []], {"agents": None}, "agent 1's dataset is empty"),
        ([DATASET.tensors] * 2, {"agents": None}, "Make it a TensorDataset"),
        ([(1, "a")] * 9, {}, "Encode text"),
    ],
)
def test_bad_input(dataset, options, message):
    with pytest.raises(InputError, match=message):
        list(AgentLoader(dataset, **{"agents": 3, "batch_size": 2} | options))
