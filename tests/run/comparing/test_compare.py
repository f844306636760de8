import functools
import signal

import numpy as np
import pytest
import torch
from support import folders

import dmdtorch as dmd
from dmdtorch import compare
from dmdtorch.errors import InputError
from dmdtorch.run.comparing.comparison import Comparison

METHODS = {"paper": {}, "flat": {"geometry": "euclidean", "lr": [1e-3, 0.5, 1e-2]}}
SETTINGS = {"steps": 45, "engine": "eager"}


def game(seed):
    return dmd.games.matrix(np.random.default_rng(seed).normal(size=(3, 4, 4)))


def network(seed):
    return dmd.Network.pool(3, degree=2, seed=seed)


@functools.cache
def alone(seed, **settings):
    return dmd.train(game(seed), network(seed), seed=seed, track=0, **SETTINGS | settings)


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    folder = tmp_path_factory.mktemp("comparison")
    return compare(game, network, METHODS, seeds=3, target=0.2, folder=folder, **SETTINGS)


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr(Comparison, "save", lambda *_: None)


def test_the_table_is_that_of_separate_runs_at_the_best_step(found):
    runs = [alone(seed, geometry="euclidean", lr=0.5) for seed in range(3)]
    row = found.table().loc["flat"]
    assert (row["lr"], row["note"]) == (0.5, "best of 3 step sizes, the largest")
    assert row[["gap_min", "gap", "gap_max"]].tolist() == sorted(run.gap for run in runs)
    met = [
        next(r for r in run.history if min(r["gap/last"], r["gap/average"]) <= 0.2) for run in runs
    ]
    for column, metric in {"rounds": "round", "numbers_sent": "cost/numbers_sent"}.items():
        spread = row[[f"{column}_min", column, f"{column}_max"]].tolist()
        assert spread == sorted(first[metric] for first in met)
    assert found.table(1e-30)[["rounds", "reached"]].to_numpy().tolist() == [[np.inf, 0]] * 2
    assert found.table(every_step=True)["lr"].tolist() == ["default", 1e-3, 0.5, 1e-2]
    assert "best of 3 step sizes" in str(found)


def test_the_frame_the_figure_and_the_files_hold_the_same_runs(found):
    frame = found.frame()
    assert frame.columns[:3].tolist() == ["method", "seed", "round"]
    assert frame.query("method == 'paper' and seed == 2").iloc[:, 2:].dropna(axis=1).to_dict(
        "list"
    ) == alone(2).frame().dropna(axis=1).to_dict("list")
    rows = folders.table(found.folder / "curves.csv")
    assert [float(row["gap/last"]) for row in rows] == frame["gap/last"].tolist()
    table = folders.table(found.folder / "table.csv")
    assert [float(row["gap"]) for row in table] == found.table()["gap"].tolist()
    ends = [axes.lines[0].get_xydata()[-1] for axes in found.plot().axes]
    costs = [45, 45, np.median([alone(seed).cost["numbers_sent"] for seed in range(3)])]
    np.testing.assert_allclose(ends, [[cost, found.table()["gap"]["paper"]] for cost in costs])
    logged = folders.curves(found.folder / "runs/flat/lr=0.5/seed1")["1_answer/gap"]
    assert logged[-1] == (45, pytest.approx(found.results["flat"][1].gap))


@pytest.mark.usefixtures("no_report")
def test_an_interrupted_comparison_goes_on_and_leaves_finished_runs_alone(tmp_path):
    seen = []

    def watch(row):
        seen.append(row["round"])
        if len(seen) == 9:
            signal.raise_signal(signal.SIGINT)

    def play(**changes):
        settings = SETTINGS | {"seeds": 2, "folder": tmp_path, "callback": watch} | changes
        return compare(game, network, ["mirror_descent"], **settings).results["mirror_descent"]

    with pytest.raises(KeyboardInterrupt):
        play()
    finished = folders.contents(tmp_path / "runs/mirror_descent/seed0")
    assert [run.history for run in play()] == [alone(seed).history for seed in (0, 1)]
    assert seen == [0, 10, 20, 30, 40, 45] * 2
    assert folders.contents(tmp_path / "runs/mirror_descent/seed0") == finished
    assert play(steps=55)[1].gap == alone(1, steps=55).gap


@pytest.mark.parametrize(
    ("own_game", "methods", "message"),
    [
        (game, {"paper": {"lr": 0.3}}, "lr was unset in that run and is 0.3 now"),
        (game, {"flat": {"lr": [0.5, 1e-2]}}, "geometry was euclidean"),
        (lambda seed: game(seed + 1), METHODS, "the data of team 1's agent 0"),
    ],
)
def test_runs_of_another_problem_are_never_reused(found, own_game, methods, message):
    before = folders.contents(found.folder)
    with pytest.raises(InputError, match=message):
        compare(own_game, network, methods, seeds=3, folder=found.folder, **SETTINGS)
    assert folders.contents(found.folder) == before


def test_a_method_that_diverges_is_a_row_and_its_name_stays_text(tmp_path):
    saddle = dmd.Game(lambda x, y: (x * x - y * y).sum(), dmd.Reals(1), dmd.Reals(1), x0=1.0)
    names = ["../<b>$^{$", "=growing", "_tuned"]
    methods = dict(zip(names, ({"lr": 1e30}, {"lr": 1.5}, {"lr": [1e30, 0.1]}), strict=True))
    found = compare(
        saddle, None, methods, seeds=1, schedule="constant", folder=tmp_path, **SETTINGS
    )
    table = found.table()
    assert table["note"].str.startswith("diverged on 1 of 1").tolist() == [True, True, False]
    assert table["gap"].tolist()[:2] == [np.inf, np.inf]
    assert table["lr"]["_tuned"] == 0.1
    assert "&lt;b&gt;" in found._repr_html_()
    assert folders.table(tmp_path / "table.csv")[1]["method"] == "'=growing"
    assert len(list((tmp_path / "runs").iterdir())) == 3
    assert len(found.plot().legends[0].texts) == 3


def test_runs_that_stop_at_tol_keep_their_last_gap_in_the_figure(capsys):
    found = compare(game, network, {"a": {}}, seeds=3, tol=0.25, progress=True, **SETTINGS)
    runs = found.results["a"]
    assert len({run.steps for run in runs}) > 1
    end = found.plot().axes[0].lines[0].get_xydata()[-1]
    assert end.tolist() == [max(run.steps for run in runs), np.median([run.gap for run in runs])]
    assert "/135 " in capsys.readouterr().err


def test_a_function_that_draws_from_torch_is_seeded():
    def drawn(seed):
        return dmd.games.matrix(torch.randn(2, 3, 3))

    first, second = (compare(drawn, None, {"a": {}}, seeds=2, steps=1).frame() for _ in range(2))
    assert first.equals(second)
    assert first["value/last"].nunique() == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"methods": {}}, "methods must list"),
        ({"methods": {"a": {}, "b": {"lr": [1, -1]}}}, "method 'b': lr must be"),
        ({"methods": {"a": {"lr": []}}}, "lists no step"),
        ({"methods": {"a": {"rate": 1}}}, "no setting 'rate'"),
        ({"methods": {"a": "tracking"}}, "must be a dict of settings"),
        ({"methods": {"a": {}, "A": {}}}, "names that differ more"),
        ({"methods": ["adam"]}, "algorithm must be one of"),
        ({"network": METHODS}, "pass the methods as methods="),
        ({"seed": 3}, "Give seeds="),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"engine": "distributed"}, "in one process"),
    ],
)
def test_a_mistake_is_refused_before_any_run(settings, message):
    with pytest.raises(InputError, match=message):
        compare(lambda seed: pytest.fail("a run began"), **settings)


@pytest.mark.parametrize(("tol", "reached", "note"), [(None, 1, "unchecked"), (1e-6, 0, "")])
def test_a_local_gap_counts_only_with_a_note_or_a_check(tol, reached, note):
    far = dmd.Game(lambda x, y: (x[0] / 1e12 - 1) ** 2, dmd.Reals(1), dmd.Simplex(1))
    row = dmd.compare(far, None, ["mirror_descent"], seeds=1, steps=10, tol=tol).table().iloc[0]
    assert row["reached"] == reached
    assert ("unchecked" in row["note"]) == bool(note)
