"""The map of an interdiction game's answer."""

from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from dmdtorch.games.roads import Path, Roads

_LABELLED_NODES = 80
_LABELLED_ARCS = 12


def _positions(roads: Roads) -> np.ndarray:
    """The file's coordinates, or else a layout."""
    if roads.positions is not None:
        return roads.positions
    import networkx as nx

    graph = nx.Graph(zip(roads.tails.tolist(), roads.heads.tolist(), strict=True))
    if len(graph) <= 300 and nx.is_connected(graph):
        layout = nx.kamada_kawai_layout(graph)
    else:
        layout = _by_landmarks(graph, roads.source)
    return np.array([layout.get(node, (np.nan, np.nan)) for node in range(len(roads.nodes))])


def _by_landmarks(graph: object, source: int) -> dict[int, np.ndarray]:
    """Principal components of the hop distances to a few far-apart nodes: fast at any size."""
    import networkx as nx

    nodes = list(nx.node_connected_component(graph, source))
    columns, landmark = [], source
    for _ in range(20):
        hops = nx.single_source_shortest_path_length(graph, landmark)
        columns.append([hops[node] for node in nodes])
        landmark = nodes[np.min(columns, axis=0).argmax()]
    distances = np.transpose(columns) - np.mean(columns, axis=1)
    left, scales, _ = np.linalg.svd(distances, full_matrices=False)
    return dict(zip(nodes, (left * scales)[:, :2], strict=True))


def inspections(roads: Roads, paths: Sequence[Path], x: np.ndarray, y: np.ndarray) -> Figure:
    """The network, with the evaders' traffic in blue and the inspection weights in red."""
    traffic = np.zeros(len(y))
    for weight, path in zip(x, paths, strict=True):
        traffic[path] += weight
    where = _positions(roads)
    arcs = np.stack([where[roads.tails], where[roads.heads]], axis=1)
    figure = Figure(figsize=(9, 7))
    axes = figure.add_axes((0.02, 0.02, 0.96, 0.9))
    axes.add_collection(LineCollection(list(arcs), colors="0.8", linewidths=0.6))
    for weights, colour, width, label in (
        (traffic, "C0", 4, "evaders' traffic"),
        (y, "C3", 7, "inspection"),
    ):
        used = weights > 1e-3 * weights.max()
        widths = 0.5 + width * weights[used] / weights.max()
        axes.add_collection(
            LineCollection(list(arcs[used]), colors=colour, linewidths=widths, alpha=0.7)
        )
        axes.plot([], [], colour, linewidth=3, label=label)
    box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
    for arc in np.argsort(-y)[:_LABELLED_ARCS]:
        if y[arc] >= 0.02 * y.max():
            axes.annotate(
                f"{y[arc]:.2f}", arcs[arc].mean(0), color="darkred", ha="center", bbox=box
            )
    ends = {roads.source: "source ", roads.target: "target "}
    for node in range(len(roads.nodes)) if len(roads.nodes) <= _LABELLED_NODES else ends:
        axes.annotate(
            ends.get(node, "") + roads.nodes[node],
            where[node],
            xytext=(4, -4),
            textcoords="offset points",
            va="top",
            parse_math=False,
            fontsize=11 if node in ends else 7,
            fontweight="bold" if node in ends else "normal",
        )
    axes.scatter(*where[list(ends)].T, color="black", zorder=3)
    axes.margins(0.08)
    axes.set_axis_off()
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return figure
