"""AlgorithmOptimizer against `train`."""

import copy
import io
import pickle

import by_hand
import pytest
import torch
from torch.testing import assert_close

import dmdtorch as dmd
from dmdtorch.algorithms import Extragradient, Tracking
from dmdtorch.errors import DmdWarning, InputError, NumericalError
from dmdtorch.nn import Arena
from dmdtorch.optim import AlgorithmOptimizer
from examples.own_algorithm import MyExtragradient

A, B, WEIGHTS = by_hand.matrix_case()
GAME, NETWORK = dmd.games.matrix(A, B), dmd.Network(**WEIGHTS)
FAULTS = dmd.faults.combine(drop=0.2, one_way=True, sleep=0.1, stale=0.3, noise=0.01, bits=20)
ALGORITHMS = [
    *("mirror_descent", "extragradient", "optimistic", "gt_gda", "gt_extragradient"),
    *(Tracking(epoch=2), Tracking(adapt=False), Extragradient(local_steps=3), MyExtragradient()),
]


def play(optimizer, rounds, scale=1):
    def closure():
        optimizer.zero_grad()
        loss = scale * optimizer.arena()
        loss.backward()
        return loss

    return [optimizer.step(closure) for _ in range(rounds)]


def assert_matches_train(game, network, algorithm, rounds, lr=None, **shared):
    arena = Arena(game, network, seed=3, **shared)
    play(AlgorithmOptimizer(arena, algorithm, lr), rounds)
    settings = {"schedule": "constant", "engine": "eager", "track": 0, "log_every": rounds}
    found = dmd.train(
        game, network, algorithm=algorithm, lr=lr, steps=rounds, seed=3, **shared, **settings
    ).estimates
    assert_close((arena.x.data, arena.y.data), (found["x"], found["y"]), atol=1e-10, rtol=0)


@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=str)
def test_it_matches_train_under_every_fault(algorithm):
    assert_matches_train(GAME, NETWORK, algorithm, 9, (0.2, 0.1), faults=FAULTS)


@pytest.mark.parametrize("algorithm", ["gt_gda", Tracking(epoch=2)], ids=str)
def test_it_finds_the_step_that_train_finds(algorithm):
    assert_matches_train(GAME, dmd.Network.complete(3, 4), algorithm, 9)


def test_it_matches_train_with_private_blocks_penalties_and_batches():
    def cost(x, y, rows):
        return (x - rows).square().sum(1).mean() + x[0] * y[0] - y @ y

    x = dmd.Product(dmd.Reals(1), dmd.Private([dmd.Box(-i, i) for i in (0.1, 0.5, 2)]))
    rules = {"x_penalty": dmd.L1(0.1), "batch_size": 2, "convex": True}
    game = dmd.Game(cost, x, dmd.Box(-1, 1), torch.randn(3, 5, 2), **rules)
    faults = dmd.faults.Drop(0.3, one_way=True)
    assert_matches_train(game, dmd.Network.ring(3), "gt_extragradient", 9, 0.1, faults=faults)


def test_the_closure_decides_the_gradient_and_a_scheduler_the_step():
    arena = Arena(GAME, NETWORK)
    optimizer = AlgorithmOptimizer(arena, lr=0.5)
    scheduler = dmd.optim.PowerDecay(optimizer)
    for _ in range(9):
        play(optimizer, 1, scale=2)
        scheduler.step()
    expected = by_hand.play(A, B, WEIGHTS, 9, "entropy")
    assert_close(arena.x.data, torch.as_tensor(expected["x"]), atol=1e-12, rtol=0)
    assert optimizer.round == 9


@pytest.mark.parametrize("algorithm", ["gt_gda", Tracking(adapt=False, epoch=3)], ids=str)
def test_a_stored_or_copied_loop_goes_on_like_an_unbroken_one(algorithm):
    whole, first, loaded = (
        AlgorithmOptimizer(Arena(GAME, NETWORK, faults=FAULTS, dtype=torch.float32), algorithm, 0.1)
        for _ in range(3)
    )
    play(whole, 7)
    play(first, 4)
    torch.save([first.arena.state_dict(), first.state_dict()], stored := io.BytesIO())
    stored.seek(0)
    for part, state in zip((loaded.arena, loaded), torch.load(stored), strict=True):
        part.load_state_dict(state)
    for second in (loaded, copy.deepcopy(first), pickle.loads(pickle.dumps(first))):
        play(second, 3)
        assert_close(second.arena.state_dict(), whole.arena.state_dict(), atol=0, rtol=0)
        assert_close(second.state_dict()["state"], whole.state_dict()["state"], atol=0, rtol=0)


def test_a_failed_round_changes_nothing():
    optimizer = AlgorithmOptimizer(Arena(GAME, NETWORK, faults=FAULTS), "gt_gda", 0.1)
    play(optimizer, 2)
    before = copy.deepcopy([optimizer.arena.state_dict(), optimizer.state_dict()["state"]])
    with pytest.raises(NumericalError, match="round 2: the gradient of team 1"):
        play(optimizer, 1, scale=torch.nan)
    assert_close([optimizer.arena.state_dict(), optimizer.state_dict()["state"]], before)
    assert optimizer.round == 2


def test_misuse_is_explained():
    arena = Arena(GAME, NETWORK)
    optimizer = AlgorithmOptimizer(arena, "gt_gda", 0.1)
    other = AlgorithmOptimizer(arena, "optimistic", 0.1)
    for call, message in [
        (lambda: AlgorithmOptimizer(arena.parameters()), "the arena itself"),
        (lambda: AlgorithmOptimizer(arena, "adam"), "must be one of mirror_descent"),
        (lambda: AlgorithmOptimizer(arena, "newton"), "second derivatives"),
        (lambda: AlgorithmOptimizer(arena, lr=-1), "lr must be a positive"),
        (optimizer.step, "needs a closure"),
        (lambda: optimizer.step(arena), "left no gradient"),
        (lambda: optimizer.step(lambda: arena.mix(0)), "out of its closure"),
        (lambda: optimizer.load_state_dict(other.state_dict()), "another arena or algorithm"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    play(optimizer, 1)
    arena.mix(1)
    with pytest.warns(DmdWarning, match="mix twice") as notices:
        play(optimizer, 1)
    assert notices[0].filename == __file__
