"""A result in a notebook."""

import dataclasses

import numpy as np
import pytest
from PIL import Image, ImageColor

import dmdtorch as dmd
from dmdtorch.errors import InputError
from dmdtorch.run.record.panels import COLOURS, Panel, Series
from dmdtorch.run.record.plots import draw
from dmdtorch.run.record.sketch import save

NAMES = ["<script>alert(1)</script>", "$5 or $6\x1b[2J"]


@pytest.fixture(scope="module")
def result():
    game = dmd.games.matrix([[3.0, 0.0], [1.0, 2.0]], row_names=NAMES, agents=2)
    return dmd.train(game, steps=45, metrics={"$a^{$": lambda x, y: x[0]})


def test_the_frame_has_a_row_for_each_measurement(result):
    frame = result.frame()
    assert frame.columns[0] == "round"
    assert (frame["round"].tolist(), frame["gap/last"].tolist()) == result.curve("gap/last")


def test_the_plot_draws_what_was_measured(result):
    gaps = result.plot().axes[0]
    assert gaps.lines[0].get_ydata().tolist() == result.curve("gap/last")[1][1:]
    own = result.plot("$a^{$")
    assert own.axes[0].get_yscale() == "linear"
    assert own._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="did not measure 'loss'"):
        result.plot("loss")


def test_a_shared_axis_shows_the_negative_values_of_any_panel():
    panels = [Panel("", "", "regret", {"a": Series.of([1, 10], [1, end])}) for end in (-0.1, 0.1)]
    assert all(axes.get_ylim()[0] <= -0.1 for axes in draw(panels).axes)


def test_names_stay_text(result):
    page = result._repr_html_()
    assert "&lt;script&gt;alert(1)" in page
    assert "<script" not in page
    assert "<span>$</span>5" in page
    assert NAMES[0] in str(result)
    assert "\x1b" not in str(result) + page


def test_the_lines_claim_no_more_than_is_known(result):
    def text(**changes):
        return str(dataclasses.replace(result, **changes))

    assert "certified" in text()
    assert "by construction" in text(convexity="construction")
    assert "declared convex-concave" in text(convexity="declared")
    local = text(gap_kind="local", converged=False, shortfall="x runs away.")
    assert "certified" not in local
    assert "by up to max(1, its size)" in local
    assert "x runs away." in local


def test_the_closing_picture_puts_a_power_law_on_the_diagonal(tmp_path):
    rounds = np.geomspace(10, 1e4, 20)
    line = Panel("", "round", "gap", {"gap": Series.of(rounds, 1 / rounds)})
    save([line, Panel("", "round", "nothing", {})], tmp_path / "picture.png")
    with Image.open(tmp_path / "picture.png") as picture:
        above_legend = np.array(picture)[:380]
    rows, columns = (above_legend == ImageColor.getrgb(COLOURS[0])).all(2).nonzero()
    assert np.corrcoef(rows, columns)[0, 1] > 0.999
    assert np.ptp(columns) > 480
