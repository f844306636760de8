"""The choice of GPU and of its generator, against a stand-in for torch.cuda."""

from unittest import mock

import pytest
import torch

from dmdtorch.distributed.group import choose_gpu, claim_device
from dmdtorch.draws import seeded_torch
from dmdtorch.errors import InputError


@pytest.fixture
def cuda(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "1")
    with mock.patch.object(torch, "cuda") as cuda:
        cuda.device_count.return_value = 2
        yield cuda


@pytest.mark.parametrize("used", [False, True])
def test_a_rank_takes_its_own_gpu_unless_the_script_has_chosen(cuda, used):
    cuda.is_initialized.return_value = used
    choose_gpu()
    assert cuda.set_device.mock_calls == [mock.call(torch.device("cuda", 1))] * (not used)


def test_two_ranks_on_one_gpu_are_refused(cuda):
    ranks = mock.Mock(size=2, share=lambda own: [own, own])
    with (
        mock.patch("torch.distributed.get_backend", return_value="cpu:gloo,cuda:nccl"),
        pytest.raises(InputError, match="on one GPU"),
    ):
        claim_device(torch.device("cuda", 0), ranks)


def test_the_generator_that_is_seeded_is_that_of_the_weights_gpu():
    generators = [torch.Generator().manual_seed(5) for _ in range(2)]
    backend = mock.Mock(default_generators=generators, current_device=lambda: 0)
    with (
        mock.patch.object(torch, "get_device_module", return_value=backend),
        seeded_torch(7, torch.device("cuda", 1)),
    ):
        assert [own.initial_seed() for own in generators] == [5, 7]
    assert [own.initial_seed() for own in generators] == [5, 5]
