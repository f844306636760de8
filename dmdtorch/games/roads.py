"""Directed s–t networks and their paths."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmdtorch import arguments
from dmdtorch.errors import InputError

Path = list[int]
"""A path's arcs, in order."""


@dataclass(frozen=True)
class Roads:
    """Arc k leads from node tails[k] to node heads[k].

    Attributes:
        through: which nodes a path may pass through; by default, all.
        positions: where to draw the nodes, if known.
    """

    nodes: tuple[str, ...]
    tails: np.ndarray
    heads: np.ndarray
    source: int
    target: int
    through: np.ndarray | None = None
    positions: np.ndarray | None = None

    def __post_init__(self) -> None:
        source, target = self.nodes[self.source], self.nodes[self.target]
        if self.source == self.target:
            raise InputError(f"the source and the target are both node {source}.")
        if not self.shortest(np.ones(len(self.tails))):
            barred = self.through is not None and not self.through.all()
            rule = " (zones, below FIRST THRU NODE, cannot be passed through)" if barred else ""
            raise InputError(f"there is no path from node {source} to node {target}{rule}.")

    @cached_property
    def _leaving(self) -> list[list[tuple[int, int]]]:
        """Each node's usable arcs with their heads."""
        leaving: list[list[tuple[int, int]]] = [[] for _ in self.nodes]
        for arc, (tail, head) in enumerate(
            zip(self.tails.tolist(), self.heads.tolist(), strict=True)
        ):
            if tail == self.source or self.through is None or self.through[tail]:
                leaving[tail].append((arc, head))
        return leaving

    def shortest(self, lengths: np.ndarray) -> Path:
        """A shortest path, of the fewest arcs among equals; empty if there is none.

        SciPy's Dijkstra merges parallel arcs and cannot break ties, and most lengths here are 0.
        """
        cost = lengths.tolist()
        entered: dict[int, int] = {}
        queue = [(0.0, 0, self.source, -1)]
        while queue and self.target not in entered:
            distance, hops, node, via = heapq.heappop(queue)
            if node not in entered:
                entered[node] = via
                for arc, head in self._leaving[node]:
                    if head not in entered:
                        heapq.heappush(queue, (distance + cost[arc], hops + 1, head, arc))
        path, node = [], self.target
        while entered.get(node, -1) >= 0:
            path.append(entered[node])
            node = int(self.tails[path[-1]])
        return path[::-1]

    def all_paths(self, node: int | None = None) -> Iterator[Path]:
        """Every path of an acyclic network."""
        if node == self.target:
            yield []
        for arc, head in self._leaving[self.source if node is None else node]:
            yield from ([arc, *rest] for rest in self.all_paths(head))

    def arc_names(self) -> list[str]:
        return [
            f"{self.nodes[u]}→{self.nodes[v]}" for u, v in zip(self.tails, self.heads, strict=True)
        ]

    def path_name(self, path: Path) -> str:
        return "→".join(self.nodes[node] for node in [self.source, *self.heads[path]])


def _routes(order: list[int], arcs: list[tuple[int, int]]) -> dict[int, int]:
    """How many paths lead from order[0] to each node, `order` being topological."""
    count = dict.fromkeys(order, 0) | {order[0]: 1}
    for tail, head in sorted(arcs, key=lambda arc: order.index(arc[0])):
        count[head] += count[tail]
    return count


def _with_detours(
    paths: int, generator: np.random.Generator
) -> tuple[list[int], list[tuple[int, int]]]:
    """From the arc s → t, add random two-arc detours until there are exactly `paths` paths."""
    order, arcs = [0, 1], [(0, 1)]
    while (missing := paths - (ahead := _routes(order, arcs))[1]) > 0:
        behind = _routes(order[::-1], [(head, tail) for tail, head in arcs])
        first, last = np.sort(generator.choice(len(order), 2, replace=False)).tolist()
        if ahead[order[first]] * behind[order[last]] <= missing:
            arcs += [(order[first], len(order)), (len(order), order[last])]
            order.insert(int(generator.integers(first + 1, last + 1)), len(order))
    return order, arcs


def random_roads(paths: int, arcs: int, generator: np.random.Generator) -> Roads:
    """An acyclic network with exactly this many s–t paths and arcs, each arc on some path."""
    paths, wanted = arguments.count("paths", paths), arguments.count("arcs", arcs)
    if paths > 10_000 or wanted > 10_000:
        raise InputError("a generated network has at most 10,000 paths and arcs. Use a file.")
    for _ in range(100):
        order, links = _with_detours(paths, generator)
        if len(links) <= wanted:
            break
    else:
        raise InputError(f"found no network with {paths} paths in only {wanted} arcs. Raise arcs.")
    while len(links) < wanted:  # Splitting an arc in two adds no path.
        tail, head = links.pop(generator.integers(len(links)))
        links += [(tail, len(order)), (len(order), head)]
        order.insert(order.index(tail) + 1, len(order))
    tails, heads = np.array(sorted((order.index(u), order.index(v)) for u, v in links)).T
    nodes = ("s", *map(str, range(1, len(order) - 1)), "t")
    return Roads(nodes, tails, heads, source=0, target=len(order) - 1)
