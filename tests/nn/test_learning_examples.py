"""The examples of ModuleArena and EquilibriumLayer, at small sizes."""

import runpy
from pathlib import Path

import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(EXAMPLES / f"{name}.py")


def logged(folder, tag):
    return [event.value for event in EventAccumulator(str(folder)).Reload().Scalars(tag)]


def test_gossip_keeps_the_generators_together(tmp_path):
    gan = example("gan")
    gan["main"](25, tmp_path)
    together, apart = (logged(tmp_path / n, "disagreement")[-1] for n in ("gossip", "isolated"))
    assert together < apart / 5
    assert (tmp_path / "samples.png").exists()
    assert [gan["modes_covered"](gan["CENTRES"][:n]) for n in (2, 8)] == [2, 8]


def test_the_robust_digits_are_read_in_their_worst_condition(tmp_path):
    scores = example("robust_digits")["main"](70, tmp_path)
    assert min(scores["robust"].values()) > 2 * min(scores["plain"].values())
    assert logged(tmp_path / "robust", "weight/inverted")[-1] > 0.1
    assert (tmp_path / "conditions.png").exists()


def test_tracking_the_gradient_helps_agents_that_hold_one_class_each():
    found = example("one_class_each")["main"](30)
    assert (
        found["one class each", "gt_gda"][1] > found["one class each", "mirror_descent"][1] + 0.05
    )


def test_the_detection_probabilities_follow_adam_on_the_closed_form(tmp_path):
    detection = example("hidden_detection")
    hidden, rewards = detection["HIDDEN"], detection["REWARDS"]

    def play(chances):
        # Where all routes are used, each side makes the other indifferent.
        odds = 1 / (rewards * chances)
        value = ((1 / chances).sum() - 1) / odds.sum(1, keepdim=True)
        return torch.cat([odds / odds.sum(1, keepdim=True), (1 - value / rewards) / chances], 1)

    guess = torch.full_like(hidden, 0.7, requires_grad=True)
    optimizer, guesses = torch.optim.Adam([guess], lr=0.04, betas=(0.7, 0.99)), []
    for _ in range(36):
        optimizer.zero_grad()
        (play(guess) - play(hidden)).square().sum().backward()
        optimizer.step()
        guesses.append(guess.detach().clone())
    assert_close(guesses[-1], hidden, atol=0, rtol=0.01)
    assert_close(detection["main"](2, tmp_path), guesses[1], atol=1e-9, rtol=0)
