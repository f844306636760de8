"""Networks as planning tools, NetworkX and spreadsheets export them."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io

import dmdtorch as dmd
from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import read_arcs, read_topology


def arcs(source, **options):
    found = read_arcs(source, detection=1, **options)
    return sorted(
        found.nodes[u] + found.nodes[v] for u, v in zip(found.tails, found.heads, strict=True)
    )


@pytest.mark.parametrize(
    "text",
    [
        "link_id,from_node_id,to_node_id,directed\n7,1,2,FALSE\n8,2,3,TRUE",
        "u,v,key,oneway\n1,2,0,False\n2,1,0,False\n2,3,0,True",
        "from,to,oneway\n1,2,\n3,2,-1",
        "link_id,a_node,b_node,direction\n7,1,2,0\n8,3,2,-1",
        "source,target,two-way\n1,2,yes\n2,3,no",
        "Source,Target,Type\n1,2,Undirected\n2,3,Directed",
        "source,target,direction\n1,2,N\n2,1,S\n2,3,E",
        ",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,0,0",
        "node,3,2,1\n1,,4,\n2,5,,4\n3,,,",
        "%%MatrixMarket matrix coordinate pattern general\n3 3 3\n1 2\n2 1\n2 3",
    ],
)
def test_each_link_has_its_own_direction(write, text):
    assert arcs(write(text)) == ["12", "21", "23"]


def test_the_option_overrides_the_column(write):
    path = write("from,to,directed\n1,2,maybe\n2,3,true")
    with pytest.raises(InputError, match=r"line 2, column 3.*`directed`"):
        arcs(path)
    assert arcs(path, directed=False) == ["12", "21", "23", "32"]


def test_a_missing_path_comes_with_the_reading(write):
    with pytest.raises(InputError, match=r"no path.*one-way \(option `directed`"):
        dmd.io.load_interdiction(write("a,b\nc,b"), "a", "c", 1)


KITE = nx.Graph([(0, 1), (1, 2), (2, 0), (2, 3)])
ADJACENCY = nx.to_pandas_adjacency(KITE)
SAVERS = {
    "plain.txt": lambda path: np.savetxt(path, ADJACENCY),
    "labelled.csv": ADJACENCY.to_csv,
    "header.csv": lambda path: ADJACENCY.to_csv(path, index=False),
    "book.xlsx": ADJACENCY.to_excel,
    "array.npy": lambda path: np.save(path, ADJACENCY.to_numpy(bool)),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"A": nx.adjacency_matrix(KITE), "n": 4}),
    "half.mtx": lambda path: scipy.io.mmwrite(
        path, nx.adjacency_matrix(KITE), symmetry="symmetric"
    ),
    "rows.json": lambda path: path.write_text(json.dumps(ADJACENCY.values.tolist())),
    "links.json": lambda path: path.write_text(json.dumps(nx.node_link_data(KITE, edges="links"))),
    "links.parquet": nx.to_pandas_edgelist(KITE).to_parquet,
    "links.txt.gz": lambda path: nx.write_edgelist(KITE, path),
    "kite.graphml.gz": lambda path: nx.write_graphml(KITE, path),
}


@pytest.mark.parametrize("name", SAVERS)
def test_saved_graphs(tmp_path, name):
    SAVERS[name](tmp_path / name)
    graph = read_topology(tmp_path / name)
    assert not graph.is_directed()
    assert nx.to_numpy_array(graph).tolist() == ADJACENCY.values.tolist()


def test_three_rows_of_three_numbers(write):
    path = write("0,2,3\n2,0,4\n3,4,0")
    assert arcs(path, labels=False) == ["01", "02", "10", "12", "20", "21"]
    assert arcs(path, labels=2) == ["02", "20", "34"]
    assert arcs(write("0,1,1\n1,2,1\n2,0,1")) == ["01", "12", "20"]


@pytest.mark.parametrize(
    ("text", "message"),
    [("0.5,0.5,0\n0.5,0,0.5\n0,0.5,0.5", "mixing weights"), ("3 3\n1 2\n2 3\n3 1", "`header`")],
)
def test_doubtful_graphs_are_flagged(write, text, message):
    with pytest.warns(DmdWarning, match=message):
        read_topology(write(text))


def test_tntp_ids_may_have_gaps(write):
    text = "<NUMBER OF NODES> 3\n<FIRST THRU NODE> 50\n<NUMBER OF LINKS> 2\n900 7 ;\n7 50 ;"
    found = read_arcs(write(text), detection=1)
    assert (found.nodes, found.through.tolist()) == (("7", "50", "900"), [False, True, True])
    assert (found.tails.tolist(), found.heads.tolist()) == ([2, 0], [0, 1])


@pytest.mark.parametrize("form", [nx.MultiDiGraph, nx.to_pandas_edgelist])
def test_graphs_and_frames_in_memory(form):
    roads = nx.MultiDiGraph([("s", "t", {"p": 0.5}), ("s", "t", {"p": 0.25})])
    roads.nodes["s"]["name"] = "start"
    game = dmd.io.load_interdiction(form(roads), "s", "t")
    assert game.mean_detection.tolist() == [0.5, 0.25]
    assert "2 nodes ('s', 't'), 2 arcs" in game.readings[0]


def test_the_network_says_what_was_read():
    network = dmd.io.load_network(pd.DataFrame({"from": ["a", "b"], "to": ["b", "c"]}))
    assert network.readings[0] == "the DataFrame: 3 nodes ('a', 'b', 'c'), 2 two-way links."


@pytest.mark.parametrize("links", [["ab", "bc", "ca"], [(2, 1), (0, 1), (0, 2)]])
def test_the_column_numbers_that_pandas_writes_are_flagged(links, write):
    path = write(pd.DataFrame(map(tuple, links)).to_csv(index=False))
    with pytest.warns(DmdWarning, match="line 1 is taken as a link.*`header`"):
        arcs(path)
    assert arcs(path, header=True) == sorted(f"{u}{v}" for u, v in links)
