import networkx as nx
import pytest

from dmdtorch.errors import InputError
from dmdtorch.io.readers import read_arcs, read_topology

TNTP = """<NUMBER OF NODES> 3
<FIRST THRU NODE> 2
<NUMBER OF LINKS> 2
<END OF METADATA>

~\tfrom\tto\trisk level\t;
\t1\t3\t0.5\t;
\t3\t2\t0.25;
"""
GML = """# two sites share a name
graph [
  node [ id 4 label "Oslo" graphics [ x 0 y 1 ] ]
  node [ id 5 label "Oslo" graphics [ x 2 y 3 ] ]
  node [ id 6 label "Troms&#248;" graphics [ x 4 y 5 ] ]
  edge [ source 4 target 5 detection 0.5 ]
  edge [ source 5 target 4 detection 0.25 ]
  edge [ source 5 target 6 detection 1 ]
  edge [ source 6 target 6 detection 0 ]
]
"""
GRAPHML = """<graphml><key id="k" for="edge" attr.name="p"><default>0.5</default></key>
<graph edgedefault="directed"><node id="a"/><node id="b"/><node id="c"/>
<edge source="a" target="b"/>
<edge source="b" target="c" directed="false"><data key="k">0.25</data></edge>
</graph></graphml>
"""


def arcs(network):
    ends = zip(network.tails, network.heads, network.detection.T.tolist(), strict=True)
    return [(network.nodes[tail], network.nodes[head], *p) for tail, head, p in ends]


def test_an_edge_table_keeps_parallel_arcs(write):
    path = write("Detection,To Node,From Node\n0.5,t,s\n25%,t,s\n")
    assert arcs(read_arcs(path)) == [("s", "t", 0.5), ("s", "t", 0.25)]
    assert arcs(read_arcs(path, detection="1", directed=False))[:2] == [
        ("s", "t", 1),
        ("t", "s", 1),
    ]


@pytest.mark.parametrize(
    ("names", "detection", "expected"),
    [
        ("p10,p2,power", None, [0.2, 0.1]),
        ("risk_north,risk_south,p", "risk", [0.1, 0.2]),
        ("p1,p2,p", "P2", [0.2]),
    ],
)
def test_detection_columns(write, names, detection, expected):
    network = read_arcs(write(f"source,target,{names}\ns,t,0.1,0.2,0.3"), detection=detection)
    assert network.detection[:, 0].tolist() == expected


@pytest.mark.parametrize(
    ("text", "detection", "message"),
    [
        ("source,target,length\ns,t,3", None, "no detection column among"),
        ("source,target,p,p1\ns,t,1,1", None, "could each be"),
        ("source,target,p\ns,t,50", None, r"line 2, column 3 \('p'\): 50 is not a probability"),
        ("source,target,risk\ns,t,1", "risks", "Did you mean 'risk'"),
        ("s,t", 1.5, "probability from 0 to 1"),
        ("s,t", float("nan"), "probability from 0 to 1"),
        ("source,target\nOslo,Bern\nBERN,Rome", 1, "line 3: 'BERN' is almost the same"),
        (GML.replace("detection 1 ", ""), None, "line 8, attribute 'detection'"),
        (GML.replace("target 6", "target 7"), 1, "line 8: the edge ends at '7'"),
        (GML[:-2], 1, "the end of the file"),
        (GRAPHML[:-12], 1, "not valid XML"),
        ('<?xml version="1.0"?><!DOCTYPE g [<!ENTITY e "x">]>' + GRAPHML, 1, "XML entities"),
        (TNTP.replace("LINKS> 2", "LINKS> 3"), 1, "is 3, but 2 are listed"),
        (TNTP.replace("\t1\t3", "\t1\t4"), 1, "line 7: '4' is not a node"),
        (TNTP.replace("NODES> 3", "NODES> 9999999999"), 1, "too large"),
    ],
)
def test_bad_networks(write, text, detection, message):
    with pytest.raises(InputError, match=message):
        read_arcs(write(text), detection=detection)


def test_tntp(write):
    network = read_arcs(write(TNTP, "roads.tntp"), detection="risk_level")
    assert arcs(network) == [("1", "3", 0.5), ("3", "2", 0.25)]
    assert network.through.tolist() == [False, True, True]
    assert network.node(3) == 2
    with pytest.raises(InputError, match="run from 1 to 3"):
        network.node(0)


def test_gml_with_repeated_labels_and_links(write):
    path = write(GML, "sites.gml")
    network = read_arcs(path)
    assert network.nodes == ("Oslo (4)", "Oslo (5)", "Tromsø")
    assert network.detection.tolist() == [[0.5, 0.5, 0.25, 0.25, 1, 1, 0]]
    assert network.positions.tolist() == [[0, 1], [2, 3], [4, 5]]
    assert network.node("tromsø") == 2
    with pytest.raises(InputError, match=r"'Oslo \(4\)', 'Oslo \(5\)'"):
        network.node("Oslo")
    assert list(read_topology(path).edges) == [("Oslo (4)", "Oslo (5)"), ("Oslo (5)", "Tromsø")]


def test_graphml_with_defaults_and_mixed_directions(write):
    network = read_arcs(write(GRAPHML, "sites.graphml"))
    assert arcs(network) == [("a", "b", 0.5), ("b", "c", 0.25), ("c", "b", 0.25)]
    assert network.positions is None


@pytest.mark.parametrize("save", [nx.write_gml, nx.write_graphml, nx.write_edgelist])
def test_what_networkx_writes(tmp_path, save):
    graph = nx.relabel_nodes(nx.petersen_graph(), str)
    nx.set_edge_attributes(graph, {edge: {"a": 1, "b": 2} for edge in graph.edges})
    save(graph, tmp_path / "graph")
    assert nx.utils.edges_equal(read_topology(tmp_path / "graph").edges, graph.edges)


@pytest.mark.parametrize(
    "text",
    [
        "2 0\n0 1\n1 0\n1 1\n",
        "# a path\n2 0  # first\n0 1\n",
        "Source,Target,weight\n2,0,0.5\n0,1,0.5\n",
        "left,right\n2,0\n0,1\n",
        "2.0 0.0\n0.0 1.0\n",
    ],
)
def test_edge_lists(write, text):
    graph = read_topology(write(text))
    assert not graph.is_directed()
    assert list(graph) == ["2", "0", "1"]
    assert list(graph.edges) == [("2", "0"), ("0", "1")]


def test_nodes_named_like_a_header_are_nodes(write):
    graph = read_topology(write("u v\nv w\nw u"), directed=True)
    assert list(graph.edges) == [("u", "v"), ("v", "w"), ("w", "u")]


@pytest.mark.parametrize(
    ("text", "directed", "message"),
    [
        ("a b\nb c\nx y", None, "not connected: 'x', 'y' are cut off"),
        ("a b\nb a\nb c", True, "not strongly connected: 'c' is cut off"),
        ("0,2,3\n2,0,4\n3,4,0", None, "adjacency matrix or a list of links.*`labels`"),
        ("0,-1,1\n-1,0,1\n1,1,0", False, "adjacency matrix"),
        ("1,2,7,9\n2,3,8,5\n3,4,6,2\n4,1,3,3\n1,3,2,2\n2,4,5,5", None, "which columns"),
        ("a\nb c\nc a", None, "line 1: names the node 'a'"),
        ("source,target", None, "no rows of data"),
    ],
)
def test_bad_topologies(write, text, directed, message):
    with pytest.raises(InputError, match=message):
        read_topology(write(text), directed=directed)
