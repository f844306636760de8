import copy
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax

import dmdtorch as dmd
from dmdtorch.errors import InputError

_RANDOM = np.random.default_rng(0)
LABELS, GROUPS = _RANDOM.integers(3, size=101), _RANDOM.choice(3, 101, p=[0.6, 0.3, 0.1])
FEATURES = _RANDOM.normal(LABELS[:, None] * [1, -0.5], 1 + GROUPS[:, None]) * [1e3, 1e-2] + [1e6, 0]


def group_losses(weights, table):
    """Each group's logistic loss plus the penalty, in NumPy."""
    features, labels, groups = (t.numpy() for t in (table.features, table.labels, table.groups))
    classes = len(table.class_names)
    scaled = (features - features.mean(0)) / features.std(0)
    logits = scaled @ weights[:-classes].reshape(classes, -1).T + weights[-classes:]
    losses = -log_softmax(logits, axis=1)[np.arange(len(labels)), labels]
    return np.bincount(groups, losses) / np.bincount(groups) + 0.005 * weights @ weights


def average_loss_model(game):
    """The same network, start, penalty and rows, trained centrally on the mean loss."""
    model, table = game.x.module(game.x.start()), game.training
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def loss():
        optimizer.zero_grad()
        total = torch.nn.functional.cross_entropy(model(table.features), table.labels)
        total = total + 0.005 * sum(weight.square().sum() for weight in model.parameters())
        total.backward()
        return total

    optimizer.step(loss)
    return model


def worst_accuracy(model, table):
    right = (model(table.features).argmax(1) == table.labels).double()
    return min(right[table.groups == group].mean().item() for group in table.groups.unique())


@pytest.mark.parametrize("agents", [1, 4, 7, 101])
def test_uneven_shards_average_to_the_pooled_objective(agents):
    game = dmd.games.robust_learning(FEATURES, LABELS, GROUPS, holdout=0, agents=agents)
    weights, mixture = np.linspace(-1, 1, 9), np.array([0.2, 0.3, 0.5])
    pooled = mixture @ group_losses(weights, game.training)
    assert dmd.metrics.evaluate(game, weights, mixture)[0] == pytest.approx(pooled, abs=1e-12)
    sizes = [len(shard.unique(dim=0)) for shard in game.splits[0].data["features"]]
    assert sum(sizes) == 101
    assert agents in (1, 101) or max(sizes) > 1.5 * min(sizes)


@pytest.mark.parametrize("generated", [False, True])
def test_the_logistic_model_matches_scipy(generated):
    game = (
        dmd.io.load_robust_learning(None)
        if generated
        else dmd.games.robust_learning(FEATURES, LABELS, GROUPS, agents=(4, 3))
    )
    epigraph = minimize(
        lambda point: point[-1],
        np.append(np.zeros(game.x.size), 2),
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda p: p[-1] - group_losses(p[:-1], game.training)},
        tol=1e-13,
    )
    result = dmd.solve(game, tol=1e-7)
    assert result.value == pytest.approx(epigraph.fun, abs=1e-7)
    assert result.x.tolist() == pytest.approx(epigraph.x[:-1], abs=1e-4)
    assert result.gap_kind == "certificate"


@pytest.mark.parametrize("seed", range(3))
def test_the_mlp_beats_average_loss_training_on_the_worst_group(seed):
    game = dmd.io.load_robust_learning(None, model="mlp", seed=seed)
    result = dmd.train(game, dmd.Network.ring(4), seed=seed)
    robust = worst_accuracy(result.module, game.held_out)
    assert result.report["held_out_worst_group_accuracy"] == pytest.approx(robust)
    assert robust > worst_accuracy(average_loss_model(game), game.held_out) + 0.1
    assert result.gap_kind == "stationarity"


def test_the_engines_draw_the_same_batches():
    game = dmd.io.load_robust_learning(None, model="mlp")
    eager, compiled = (
        dmd.train(game, dmd.Network.ring(4), steps=30, engine=name).estimates["x"].numpy()
        for name in ("eager", "compiled")
    )
    assert compiled == pytest.approx(eager, abs=1e-10)


def test_held_out_rows_are_a_share_of_each_group_and_reach_no_agent():
    state = torch.get_rng_state()
    game = dmd.games.robust_learning(FEATURES, LABELS, GROUPS, model="mlp")
    assert torch.equal(state, torch.get_rng_state())
    assert game.held_out.groups.bincount().tolist() == (np.bincount(GROUPS) // 4).tolist()
    changed = FEATURES.copy()
    changed[np.isin(FEATURES[:, 0], game.held_out.features[:, 0])] = 0
    other = dmd.games.robust_learning(changed, LABELS, GROUPS, model="mlp")
    assert torch.equal(game.splits[0].data["features"], other.splits[0].data["features"])


def test_a_module_of_your_own_is_trained_as_a_copy():
    own = torch.nn.Linear(2, 3)
    before = copy.deepcopy(own.state_dict())
    game = dmd.games.robust_learning(FEATURES, LABELS, GROUPS, model=own)
    result = dmd.train(game, steps=50, track=0)
    losses = group_losses(result.x.numpy(), game.training)
    assert result.value == pytest.approx(result.y.numpy() @ losses, abs=1e-12)
    assert losses.max() < group_losses(game.x.start().numpy(), game.training).max()
    assert result.module(FEATURES).dtype == torch.float32
    assert torch.equal(own.weight, before["weight"])


@pytest.mark.parametrize("model", ["logistic", "mlp"])
def test_a_table_gives_a_saved_model_for_raw_features(train_command, model):
    rows = [
        f"{grams},0.1,{'plum' if grams < 1020 else 'melon'},{'north' if grams % 3 else 'south'}"
        for grams in [*range(1000, 1015), *range(1025, 1040)]
    ]
    Path("fruit.csv").write_text("\n".join(["grams,same,Fruit,farm", *rows]))
    options = ["game=robust_learning", "game.file=fruit.csv", f"game.model={model}", "steps=100"]
    options += ["regret.track=0", "log.reference=false"]
    assert "label" in train_command(*options).stderr
    run = train_command(*options, "game.label=fruit", "game.group=farm", "hydra.run.dir=run")
    assert run.returncode == 0, run.stderr
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["y_names"] == ["north", "south"]
    assert summary["report"]["held_out_worst_group_accuracy"] == 1
    classifier = dmd.io.load_classifier("run")
    assert classifier.feature_names == ("grams", "same")
    assert classifier.predict([[1003, 0.1], [1038, 0.1]]) == ["plum", "melon"]


@pytest.mark.parametrize("content", [None, b"", b"plain text", {"weight": torch.ones(1)}, [1]])
def test_other_files_are_not_classifiers(tmp_path, content):
    path = tmp_path / "module.pt"
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif content:
        torch.save(content, path)
    with pytest.raises(InputError, match=r"module\.pt"):
        dmd.io.load_classifier(path)


@pytest.mark.parametrize(
    "setting",
    [
        {"features": FEATURES[:, 0]},
        {"labels": LABELS[1:]},
        {"labels": 0 * LABELS},
        {"groups": np.where(GROUPS, GROUPS, np.nan)},
        {"model": "forest"},
        {"model": torch.nn.Linear(5, 3)},
        {"model": torch.nn.Linear(2, 1)},
        {"ridge": 0},
        {"holdout": 1},
        {"batch_size": "all"},
        {"agents": 500},
        {"feature_names": ["one"]},
    ],
)
def test_bad_settings_are_named(setting):
    table = {"features": FEATURES, "labels": LABELS, "groups": GROUPS}
    with pytest.raises(InputError, match=next(iter(setting))):
        dmd.games.robust_learning(**table | setting)
