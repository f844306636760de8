"""Evaders choose a path and inspectors an arc: the paper's first experiment."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.games.roads import Path, Roads, random_roads
from dmdtorch.geometry import Simplex
from dmdtorch.problem.bilinear import Bilinear
from dmdtorch.problem.game import Game, team_sizes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_PATHS = 40
_NEW_PATHS = 20


class _Detection(Bilinear):
    """xᵀ D diag(p) y. All agents share the path–arc incidence D, so they share one product."""

    incidence: Tensor

    def __init__(self, paths: Sequence[Path], arcs: int) -> None:
        super().__init__()
        arguments.fits_in_memory(f"{len(paths):,} paths over {arcs:,} arcs", 24 * len(paths) * arcs)
        self.register_buffer("incidence", torch.zeros(len(paths), arcs, dtype=torch.float64))
        for row, path in zip(self.incidence, paths, strict=True):
            row[path] = 1

    def times_y(self, y: Tensor, *data: Any) -> Tensor:
        return (data[0] * y) @ self.incidence.T

    def x_times(self, x: Tensor, *data: Any) -> Tensor:
        return x @ self.incidence * data[0]


def _spread_paths(roads: Roads, mean: np.ndarray, lengths: np.ndarray, tries: int) -> list[Path]:
    """Shortest paths, each making its arcs dearer for the next, so that they fan out."""
    paths: list[Path] = []
    toll = np.full(len(mean), 1e-12 if lengths.any() else 1.0)
    for _ in range(tries):
        path = roads.shortest(lengths + toll * mean)
        toll[path] *= 1 + mean[path] / max(mean[path].max(), 1e-300)
        if path not in paths:
            paths.append(path)
    return paths


class Interdiction(Game):
    """Team 1, the evaders, minimises the chance that team 2's one inspection catches it.

    Args:
        roads: the network.
        detection: `[agents, arcs]`, each evader's own detection probabilities.
        detection2: the inspectors', with the same mean; by default the evaders'.
        paths: the paths listed at first; by default a few that fan out over the network.

    Attributes:
        actions: the paths listed so far, each as its arcs.
        complete: whether they are known to be all there are.
    """

    complete = False

    def __init__(
        self, roads: Roads, detection: Any, detection2: Any = None, paths: list[Path] | None = None
    ) -> None:
        arcs = len(roads.tails)
        tables = [
            None if table is None else arguments.finite_tensor("detection", table)
            for table in (detection, detection2)
        ]
        for table in tables:
            if table is not None and (table.ndim != 2 or table.shape[1] != arcs):
                raise InputError(f"detection has shape {tuple(table.shape)}, not [agents, {arcs}].")
            if table is not None and not 0 <= table.min() <= table.max() <= 1:
                raise InputError("detection probabilities must lie between 0 and 1.")
        self.roads, self._tables = roads, tables
        self.mean_detection = np.asarray(tables[0]).mean(0)
        self.actions = paths or _spread_paths(
            roads, self.mean_detection, np.zeros(arcs), _FIRST_PATHS
        )
        super().__init__(
            _Detection(self.actions, arcs),
            x=Simplex(len(self.actions)),
            y=Simplex(arcs),
            data=tables[0],
            data2=tables[1],
            x_names=[roads.path_name(path) for path in self.actions],
            y_names=roads.arc_names(),
            batched=True,
            linear_in_data=True,
            convex="construction",
        )

    def _risks(self, y: Tensor) -> np.ndarray:
        return self.mean_detection * y.cpu().double().numpy()

    def listed_actions(self) -> list[Path] | None:
        return None if self.complete else self.actions

    def unlisted_gain(self, y: Tensor) -> float:
        if self.complete:
            return 0.0
        risks = self._risks(y)
        listed = min(risks[path].sum() for path in self.actions)
        return max(0.0, float(listed - risks[self.roads.shortest(risks)].sum()))

    def better_actions(self, y: Tensor) -> list[Path]:
        risks = self._risks(y)
        listed = min(risks[path].sum() for path in self.actions)
        found = [
            self.roads.shortest(risks),
            *_spread_paths(self.roads, self.mean_detection, risks, _NEW_PATHS),
        ]
        better = {tuple(path): path for path in found if risks[path].sum() < listed}
        return list(better.values())

    def with_actions(self, actions: list[Path]) -> "Interdiction":
        if max(map(max, actions)) >= len(self.roads.tails):
            raise InputError("the paths use arcs that this network does not have.")
        grown = Interdiction(self.roads, self._tables[0], self._tables[1], actions)
        grown.readings = self.readings
        return grown

    def figures(self, x: Tensor, y: Tensor) -> "dict[str, Figure]":
        # Matplotlib is slow to import, and a run without a folder never needs it.
        from dmdtorch.games.road_map import inspections

        return {"network": inspections(self.roads, self.actions, x.numpy(), y.numpy())}


def _private(mean: np.ndarray, agents: int, generator: np.random.Generator) -> np.ndarray:
    """Probabilities that differ from agent to agent and average exactly to `mean`."""
    arguments.fits_in_memory(f"detection tables for {agents:,} agents", 32 * agents * len(mean))
    noise = generator.uniform(-0.5, 0.5, (agents, len(mean)))
    return mean + (noise - noise.mean(0)) * np.minimum(mean, 1 - mean)


def _with_private_tables(
    roads: Roads, mean: np.ndarray, agents: Any, generator: np.random.Generator
) -> Interdiction:
    first, second = (_private(mean, size, generator) for size in team_sizes(agents))
    game = Interdiction(roads, first, second, list(roads.all_paths()))
    game.complete = True
    return game


def interdiction(
    paths: int = 30, arcs: int = 60, *, agents: int | Sequence[int] = 10, seed: int = 0
) -> Interdiction:
    """The paper's experiment on a random network with exactly this many paths and arcs.

    Each arc's mean detection probability is uniform on [0.1, 0.9]; every agent has its own.

    >>> game = interdiction()
    >>> game.x.shape, game.y.shape, game.agents
    ((30,), (60,), (10, 10))
    """
    generator = np.random.default_rng(arguments.count("seed", seed, least=0))
    roads = random_roads(paths, arcs, generator)
    mean = generator.uniform(0.1, 0.9, len(roads.tails))
    return _with_private_tables(roads, mean, agents, generator)


def interdiction_fig2(
    detection: Sequence[float] = (0.9, 0.5, 0.3, 0.4, 0.6),
    *,
    agents: int | Sequence[int] = 10,
    seed: int = 0,
) -> Interdiction:
    """The three paths and five arcs of the paper's Fig. 2, with mean probabilities p₁ … p₅."""
    mean = arguments.finite_tensor("detection", detection).numpy()
    if mean.shape != (5,):
        raise InputError("Fig. 2 takes five detection probabilities, one for each arc.")
    tails, heads = np.array([(0, 1), (0, 3), (0, 2), (1, 3), (2, 3)]).T
    roads = Roads(("s", "i1", "i2", "t"), tails, heads, source=0, target=3)
    generator = np.random.default_rng(arguments.count("seed", seed, least=0))
    return _with_private_tables(roads, mean, agents, generator)
