"""The CSV files and TensorBoard."""

import io
import re
from pathlib import Path

import pytest
import torch
from support import folders, tripwire
from support.processes import command
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

import dmdtorch as dmd
from dmdtorch.run.record import event_file

NAMES = ["=1+1", " @SUM(A1)", "-2", 'a,"b"\nc', "<img src=x>", "../up", "Zürich 東京", "\udcff"]


def test_rounds_played_twice_have_one_point(launcher, train_command, tmp_path):
    run = (tripwire.GAME, "engine=eager", "steps=95", "log.every=10", "checkpoint.every=50")
    launcher.start(command, *run, "hydra.run.dir=run", TRIPWIRE="SIGKILL self 0 200").wait()
    folder = tmp_path / "run"
    assert int(folders.table(folder / "metrics.csv")[-1]["step"]) > 50
    watching = EventAccumulator(str(folder), {"tensors": 0}).Reload()
    train_command("resume=run")
    watching.Reload()
    train_command("resume=run", "steps=120")
    rows, curves = folders.table(folder / "metrics.csv"), folders.curves(folder)
    steps = list(range(0, 121, 10))
    assert [int(row["step"]) for row in rows] == steps
    assert [point.step for point in watching.Reload().Tensors("gap/last")] == steps
    for name in rows[0].keys() - {"step"}:
        logged = {int(row["step"]): float(row[name]) for row in rows if row[name]}
        assert [step for step, _ in curves[name]] == list(logged)
        assert dict(curves[name]) == pytest.approx(logged, rel=1e-6)


def test_names_stay_text(tmp_path):
    game = dmd.games.matrix(torch.randn(len(NAMES), 2), row_names=NAMES, agents=2)
    dmd.train(game, steps=10, folder=tmp_path)
    names = [row["name"] for row in folders.table(tmp_path / "strategies.csv")]
    assert names[:8] == ["'=1+1", "' @SUM(A1)", "'-2", *NAMES[3:7], "?"]
    assert folders.summary(tmp_path)["x_names"] == NAMES
    tags = [tag for tag in folders.curves(tmp_path) if tag.startswith("strategy_x/")]
    assert [tag.removeprefix("strategy_x/") for tag in tags] == [
        *("0 =1+1", "1  @SUM(A1)", "2 -2", '3 a,"b" c', "4 _img src=x_", "5 .._up"),
        *("6 Zürich 東京", "7  "),
    ]


def test_a_value_beyond_single_precision_is_logged(tmp_path):
    dmd.train(dmd.games.matrix([[1e60, 2e60]], agents=2), steps=10, folder=tmp_path)
    assert float(folders.table(tmp_path / "metrics.csv")[0]["value/last"]) == pytest.approx(1.5e60)


def test_the_manual_names_every_file_key_and_metric(train_command, tmp_path):
    train_command("steps=20", "hydra.run.dir=run")
    folder = tmp_path / "run"
    checkpoint = torch.load(folders.checkpoints(folder)[-1])
    names = [*folders.summary(folder), *checkpoint, *checkpoint["teams"][0]]
    names += [file.name.partition(".out.")[0] for file in folder.iterdir()]
    names += [name.partition("/team")[0] for name in folders.table(folder / "metrics.csv")[0]]
    manual = (Path(__file__).parents[3] / "docs" / "runs.md").read_text(encoding="utf-8")
    assert [name for name in names if not re.search(rf"`{re.escape(name)}[`/.]", manual)] == []


def test_events_are_those_of_tensorboards_own_writers():
    data, stream = bytes(range(256)) * 3, io.BytesIO()
    RecordWriter(stream).write(data)
    assert event_file.framed(data) == stream.getvalue()
    settings = {"a": True, "b": 2, "c": 0.5, "d": "text"}
    ours, theirs = (make(settings).value[0] for make in (event_file.settings_summary, hparams_pb))
    assert (ours.tag, ours.tensor) == (theirs.tag, theirs.tensor)
    read = [
        parse_session_start_info_plugin_data(v.metadata.plugin_data.content) for v in (ours, theirs)
    ]
    assert dict(read[0].hparams) == dict(read[1].hparams)


def test_tensorboard_opens_on_the_gap_and_the_value(tmp_path):
    result = dmd.train(dmd.games.power_alloc(), steps=25, folder=tmp_path, reference=False)
    curves = folders.curves(tmp_path)
    first = [curves[tag][-1] for tag in sorted(curves)[:2]]
    assert first == [(25, pytest.approx(result.gap)), (25, pytest.approx(result.value))]
    layout = EventAccumulator(str(tmp_path)).Reload().Tensors("custom_scalars__config__")
    (page,) = Layout.FromString(layout[0].tensor_proto.string_val[0]).category
    for chart in page.chart:
        assert any(re.match(chart.multiline.tag[0], tag) for tag in curves), chart.title
