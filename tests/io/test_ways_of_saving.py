"""Every loader gives one result for a table, with any separator, encoding, title or empty rows."""

import itertools
from functools import partial

import pytest

import dmdtorch as dmd
from dmdtorch.io import readers


def dispatch(path):
    game = dmd.io.load_dispatch(path, load=50)
    return game.x_names, [part.tolist() for part in (*game.costs.values(), game.x.low, game.x.high)]


def arcs(path, **options):
    found = readers.read_arcs(path, **options)
    return found.nodes, found.tails.tolist(), found.heads.tolist(), found.detection.tolist()


def edges(path, **options):
    return list(readers.read_topology(path, **options).edges)


def payoffs(path):
    found = readers.read_payoffs(path)
    return found.team1.tolist(), found.row_names, found.column_names


def returns(path):
    return (found := readers.read_returns(path)).values.tolist(), found.names


def examples(path):
    found = readers.read_dataset(path, label="y", group="site")
    return found.features.tolist(), found.labels.tolist(), found.group_names


# A slash ends a row.
SAMPLES = {
    "generators": (dispatch, "name status c1 Pmax/Süd 1 12.5 70/Ost 0 3 20/Elm 1 9 30"),
    "units and total": (dispatch, "name c1 Pmax/- € MW/Süd 12.5 70/Elm 9 30/Total 21.5 100"),
    "shares": (dispatch, "name p_nom p_max_pu marginal_cost sign/Süd 90 0.75 4 1/Elm 9 1 -7 -1"),
    "roads": (arcs, "from to p oneway/Süd Ost 0.5 yes/Ost Elm 0.25 no/Süd Elm 1 yes"),
    "named links": (partial(arcs, detection=1), "Süd Ost/Ost Elm/Süd Elm/Elm Aue"),
    "numbered links": (edges, "5 6/6 7/7 8/8 5/5 7"),
    "counted links": (edges, "4/0 1/1 2/2 3/3 0/0 2"),
    "neighbours": (partial(edges, adjacency=True), "Süd Ost Elm Aue/Ost Elm/Elm Aue/Aue"),
    "numbered neighbours": (partial(edges, adjacency=True), "0 1 2 3/1 2/2 3/3"),
    "adjacency matrix": (edges, "0 1 1 0/1 0 1 0/1 1 0 1/0 0 1 0"),
    "payoffs": (payoffs, "strategy a b Notes/Süd 3.5 -1 bold/Ost -2 4 safe"),
    "bare payoffs": (payoffs, "3.5 -1 7/-2 4 0"),
    "prices": (returns, "Date Süd Elm/2024-03-01 50.5 20/2024-03-04 51 20.4/2024-03-05 50.2 21"),
    "examples": (examples, "age site y/31.5 Süd 0/45 Ost 1/28 Süd 1/52 Ost 0"),
}
TITLES = ["", "Survey\n\n", "Our data\n\n\n", "Draft of 3 May, 2024\n\n\n", "# saved by hand\n"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "|"])
@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_reads_alike_however_it_is_saved(write, sample, separator):
    read, text = SAMPLES[sample]
    clean = read(write(text.replace(" ", ",").replace("/", "\n")))
    ends = ["\n", "\r\n\r\n", f"\n{separator}\n"]
    for (title, end), encoding in zip(itertools.product(TITLES, ends), itertools.cycle(ENCODINGS)):
        saved = title + text.replace(" ", separator).replace("/", end) + end
        assert read(write(saved.encode(encoding))) == clean, saved


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_sample_reads_alike_in_a_workbook(write, workbook, sample):
    read, text = SAMPLES[sample]
    rows = [[None, *row.split()] for row in text.split("/")]
    clean = read(write(text.replace(" ", ",").replace("/", "\n")))
    assert read(workbook(Data=[[None, "Our data"], [], *rows[:2], [], *rows[2:]])) == clean
