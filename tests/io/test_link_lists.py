"""Lists of links and of neighbours, with what they say of themselves."""

import json

import networkx as nx
import pandas as pd
import pytest

from dmdtorch.errors import DmdWarning, InputError
from dmdtorch.io.readers import read_arcs, read_topology

LINKS = "1 2\n1 3\n2 3\n3 5\n1 5\n"
ONE_WAY = ["1>2", "1>3", "1>5", "2>3", "3>5"]
TWO_WAY = sorted(ONE_WAY + [arc[::-1] for arc in ONE_WAY])


def arcs(source, **options):
    found = read_arcs(source, **{"detection": 1} | options)
    ends = zip(found.tails, found.heads, strict=True)
    return sorted(f"{found.nodes[u]}>{found.nodes[v]}" for u, v in ends)


@pytest.mark.parametrize(
    "text",
    [
        "% sym unweighted\n% 5 5 5\n" + LINKS,
        "% sym posweighted\n" + LINKS.replace(" ", "\t").replace("\n", " .5 1100000000\n"),
        "# Undirected graph: a.txt\n# Nodes: 4 Edges: 5\n# FromNodeId\tToNodeId\n" + LINKS,
        "# Undirected graph\n" + "".join(f"{arc[0]}\t{arc[2]}\n" for arc in TWO_WAY),
        "My roads\n\n% sym unweighted\n\n% 5 5 5\n" + LINKS.replace("\n", " 1\n"),
        "Undirected roads\n\n1: 2 3 5\n2: 3\n3: 5",
        "// undirected\n" + LINKS,
        "# directed: false\n" + LINKS,
        "undirected graph\n" + LINKS,
        "Roads, all two-way\n\nfrom,to\n" + LINKS.replace(" ", ","),
        "c made up\np edge 5 5\n" + "".join(f"e {line}\n" for line in LINKS.splitlines()),
        LINKS.replace(" ", " -- "),
    ],
)
def test_a_file_may_say_that_its_links_are_two_way(write, text):
    assert arcs(path := write(text)) == TWO_WAY
    assert set(ONE_WAY) <= set(arcs(path, directed=True))


@pytest.mark.parametrize("top", ["% asym unweighted", "# Directed graph (a ring)", "p sp 3 3"])
def test_a_file_may_say_that_its_links_are_one_way(write, top):
    line = "a {} {} 7\n" if top[0] == "p" else "{} {}\n"
    path = write(f"{top}\n" + line.format(1, 2) + line.format(2, 3) + line.format(3, 1))
    assert read_topology(path).is_directed()
    assert not read_topology(path, directed=False).is_directed()


def test_the_sides_of_a_bipartite_graph_are_numbered_apart(write):
    graph = read_topology(write("% bip unweighted\n% 3 2 2\n1 1\n1 2\n2 2"))
    path = ["right 1", "left 1", "right 2", "left 2"]
    assert nx.utils.edges_equal(graph.edges, nx.path_graph(path).edges)


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("a.adjlist", "My roads\n1 2 3 5\n2 3\n3 5\n5", {}),
        ("a.txt", "4\n1 2 3 5\n2 3\n3 5", {"adjacency": True}),
        ("a.csv", "1;2;3;5\n2;3;;\n3;5;;\n5;;;", {"adjacency": True}),
        ("a.txt", "1: 2 3 5\n2: 3\n3: 5\n5:", {}),
        ("a.txt", "1: [2, 3, 5]\n2: [3]\n3: [5]\n5: []", {}),
        ("a.csv", 'node,neighbours\n1,"2, 3, 5"\n2,3\n3,5', {}),
        ("a.csv", "node,neighbor1,neighbor2,neighbor3\n1,2,3.0,5.0\n2,3,,\n3,5,,", {}),
        ("a.csv", ",successors,node\n0,2 3 5,1\n1,3,2\n2,5,3", {}),
        ("a.json", '{"1": [2, 3, 5], "2": [3], "3": [5]}', {}),
        ("a.txt", "4\n" + LINKS, {}),
        ("a.txt", "4\n5\n" + LINKS, {}),
        ("a.csv", "Roads\n5,\n" + LINKS.replace(" ", ","), {}),
        ("a.txt", "4 5\n" + LINKS.replace("\n", " 1\n"), {}),
        ("a.txt", "# target source\n" + LINKS[::-1], {}),
        ("a.txt", "(1, 2)\n(1, 3)\n(2, 3)\n(3, 5)\n(1, 5)", {}),
        ("a.txt", "1 -> 2\n3 <- 1\n2 -> 3\n3 -> 5\n1 -> 5", {}),
        ("a.csv", "from_bus,to_bus,in_service\n5,1,False\n" + LINKS.replace("\n", " True\n"), {}),
    ],
)
def test_other_layouts(write, name, text, options):
    text = text.replace(" ", ",") if "in_service" in text else text
    assert arcs(write(text, name), **options) == ONE_WAY


def test_adjacency_lists_in_a_workbook_and_a_frame(workbook):
    assert arcs(workbook(Roads=[[1, 2, 3, 5], [2, 3], [3, 5]]), adjacency=True) == ONE_WAY
    assert arcs(pd.DataFrame({"node": [1, 2, 3], "neighbours": [[2, 3, 5], [3], [5]]})) == ONE_WAY


def test_a_first_node_with_a_name_is_no_title(write):
    assert arcs(write("s 1 2\n\n1 3\n2 3", "a.adjlist")) == ["1>3", "2>3", "s>1", "s>2"]


def test_a_link_listed_at_both_its_ends_is_not_doubled(write):
    assert arcs(write("1: 2 3 5\n2: 1 3\n3: 1 2 5\n5: 1 3"), directed=False) == TWO_WAY


def dump(data):
    return lambda graph, path: path.write_text(json.dumps(data(graph)))


SAVERS = {
    "edges": nx.write_edgelist,
    "bare edges": lambda graph, path: nx.write_edgelist(graph, path, data=False),
    "commas": lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
    "adjacency": nx.write_adjlist,
    "adjacency, semicolons": lambda graph, path: nx.write_adjlist(graph, path, delimiter=";"),
    "multiline": nx.write_multiline_adjlist,
    "adjacency data": dump(nx.adjacency_data),
}
GRAPHS = {
    "regular": nx.petersen_graph(),
    "star": nx.star_graph(4),
    "grid": nx.grid_2d_graph(2, 3),
    "nested": nx.cartesian_product(nx.grid_2d_graph(1, 2), nx.path_graph("ab")),
}


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("saver", SAVERS)
def test_what_networkx_writes(tmp_path, saver, graph):
    SAVERS[saver](GRAPHS[graph], path := tmp_path / "graph")
    assert nx.utils.edges_equal(
        read_topology(path).edges, nx.relabel_nodes(GRAPHS[graph], str).edges
    )
    assert len(arcs(path, directed=False)) == 2 * len(GRAPHS[graph].edges)


@pytest.mark.parametrize("save", [nx.write_edgelist, nx.write_multiline_adjlist])
def test_attributes_that_networkx_prints(tmp_path, save):
    graph = nx.DiGraph([("s", "a", {"name": "x, y", "p": 0.5}), ("a", "t", {"p": 0.25})])
    save(graph, path := tmp_path / "graph")
    assert read_arcs(path).detection.tolist() == [[0.5, 0.25]]
    nx.set_edge_attributes(graph, True, "flooded")
    save(graph, path)
    for source in (path, graph):
        with pytest.warns(DmdWarning, match="'flooded' could change"):
            read_arcs(source)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("# tags\na #b\n#b #c\n#c d # last\n", ["a", "#b", "#c", "d"]),
        ("a,#b\n#b,C#\nC#,Pier #4\n", ["a", "#b", "C#", "Pier #4"]),
        ("Salem, OR\tBend, OR\nBend, OR\tSan Jose\n", ["Salem, OR", "Bend, OR", "San Jose"]),
        ('"Salem, OR" "San Jose"\n"San Jose" Bend\n', ["Salem, OR", "San Jose", "Bend"]),
        ("pc:1 pc:2\npc:2 hub\nhub pc:3\n", ["pc:1", "pc:2", "hub", "pc:3"]),
        ('{"source": ["source", "a"], "target": ["a", "target"]}', ["source", "a", "target"]),
        ('{"0": [0, 1, 0], "1": [1, 0, 1], "2": [0, 1, 0]}', ["0", "1", "2"]),
        ("Bus 1;Bus 2 (old, closed)\n", ["Bus 1", "Bus 2 (old, closed)"]),
        ("１\u3000２\n2\u3000３\n", ["1", "2", "3"]),
    ],
)
def test_names_with_marks_commas_and_spaces(write, text, names):
    assert nx.utils.edges_equal(read_topology(write(text)).edges, nx.path_graph(names).edges)


@pytest.mark.parametrize(
    ("text", "message", "settled"),
    [
        ("a b c\nb c d\nc d a\nd a b", "'column 3'.*`adjacency`", {"adjacency": True}),
        ("1 2 3\n2 3 4\n3 4 1\n4 1 2\n5 1 2", "'column 3'.*`ignore`", {"ignore": [3]}),
        ("1,2,0.5\n2,3,0.7", "'column 3'", {"detection": "column 3"}),
        ("New York Boston\nLos Angeles Boston", "quotes around names", {"labels": 2}),
        ("from,to,closed\n1,2,no\n2,3,yes", "'closed'.*`ignore`", {"ignore": "closed"}),
        ("from,to,status\n1,2,open\n2,3,closed", "'status'", {"ignore": True}),
        ("from,to,weight\n1,2,0\n2,3,4", "'weight'", {"ignore": ["weight"]}),
        ("% asym positive\n1 2 1\n2 3 4", "'multiplicity'", {"ignore": [3]}),
        ("from,to,direction\n1,2,FT\n2,3,B", "'FT' in 'direction'", {"directed": True}),
        ("# directed, from an undirected map\n1 2\n2 3", "not settle", {"directed": True}),
        ("# some roads are two-way\n1 2\n2 3", "not settle", {"directed": True}),
        ("3 2\n1 2\n2 3", "line 1 is taken as a link", {"header": True}),
        ("9 3\n1 2\n2 3\n3 1", "line 1 is taken as a link", {"header": True}),
        ("1 2\n# 2 4\n2 3", "line 2 looks like a row.*`comments`", {"comments": True}),
        ("#s a\na t", "line 1 looks like a row", {"comments": False}),
        ("1,2\n#2,4\n2,3", "line 2 starts with '#2'", {"comments": True}),
        ("#2,4\n1,2\n2,3", "line 1 starts with '#2'", {"comments": True}),
        ("a,b # new\nb,c", "'b # new' is taken as one", {"comments": False}),
        ("1: 2 3\n# 2: 3\n3: 1", "line 2 looks like a row", {"comments": True}),
    ],
)
def test_what_could_change_the_network_is_flagged(write, text, message, settled):
    with pytest.warns(DmdWarning, match=message):
        arcs(path := write(text))
    assert arcs(path, **settled)


def test_measurements_of_links_are_quiet(write):
    header = "link_id,from,to,length_km,freeFlowTime,lanes,x,rateA,road,parallel,p"
    assert arcs(write(f"{header}\n7,1,2,3.5,4,2,0.1,250,High St,1,0.5")) == ["1>2"]


def test_half_a_name_is_flagged(write):
    with pytest.warns(DmdWarning, match="part of a name.*quotes"):
        arcs(write("Ulm(north side) Aue\nAue(east side) Ulm"), labels=2)


@pytest.mark.parametrize("top", ["9", "# Nodes: 4 Edges: 7", "% sym unweighted\n% 5 3 3"])
def test_a_count_that_does_not_fit_is_flagged(write, top):
    with pytest.warns(DmdWarning, match="but 4 nodes and 5 links are listed"):
        arcs(write(f"{top}\n{LINKS}"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3 5\n2 3\n3 5", "`adjacency` option"),
        ("a b\nb c d\nc d", "`adjacency` option"),
        ("New York Boston {}\nLos Angeles Boston {}", "more than two names"),
        ("1,2\n2,NaN\n2,3", "line 2, column 2: 'NaN' stands among numbered"),
        ("#a #b\n#b #c", "`comments` option"),
        ("% sym unweighted\n% 5 5 5\n" + LINKS, "1 of the declared nodes have no link"),
        ("#x\n# GMT Thu Jan  1 00:00:00 1970\n# \n0 2\n1 {}\n", "cut short"),
    ],
)
def test_bad_lists(write, text, message):
    with pytest.raises(InputError, match=message):
        read_topology(write(text))
