"""From a file to a `Game` or a `Network`. `reading` stands for the readers' options.

The readers stand on libraries that are slow to import, so each loader imports them for a file only.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dmdtorch import arguments, games
from dmdtorch.errors import InputError
from dmdtorch.games.interdiction import Interdiction
from dmdtorch.games.roads import Roads
from dmdtorch.graphs import Network
from dmdtorch.io import user_code
from dmdtorch.problem.game import Game, team_sizes
from dmdtorch.problem.modules.game import ModuleGame

if TYPE_CHECKING:
    import networkx
    import pandas

FilePath = str | os.PathLike[str]
Tabular: TypeAlias = "FilePath | pandas.DataFrame"
Agents = int | Sequence[int] | None

DEFAULT_AGENTS = 4
"""The teams' size where neither the file nor the user gives one."""


def load_matrix(
    file: "Tabular | None", *, agents: Agents = None, maximize: bool = True, **reading: Any
) -> Game:
    """The matrix game in a file or a DataFrame; with none, a lopsided rock-paper-scissors."""
    if file is None:
        hands, payoffs = ("Rock", "Paper", "Scissors"), [[0, -1, 2], [1, 0, -1], [-2, 1, 0]]
        return games.matrix(
            payoffs, agents=agents, maximize=maximize, row_names=hands, column_names=hands
        )
    from dmdtorch.io import readers

    found = readers.read_payoffs(file, **reading)
    first, second = found.team1, found.team2
    if second is not None and first.ndim == 2:
        first = np.repeat(first[None], len(second), 0)
    game = games.matrix(
        first,
        second,
        agents=agents,
        maximize=maximize,
        row_names=found.row_names,
        column_names=found.column_names,
    )
    game.readings = found.readings
    return game


def load_interdiction(
    file: "Tabular | networkx.Graph | None",
    source: str | int | None = None,
    target: str | int | None = None,
    detection: float | str | None = None,
    *,
    agents: Agents = None,
    paths: int = 30,
    arcs: int = 60,
    seed: int = 0,
    **reading: Any,
) -> Game:
    """Interdiction on the network in a file, a DataFrame or a graph; with none, on a random one."""
    if file is None:
        if (source, target, detection) != (None, None, None):
            raise InputError(
                "source, target and detection describe a network in a file. Give the file."
            )
        return games.interdiction(paths, arcs, agents=10 if agents is None else agents, seed=seed)
    if source is None or target is None:
        raise InputError("name the evaders' two nodes in the network with `source` and `target`.")
    from dmdtorch.io import readers

    found = readers.read_arcs(file, detection=detection, **reading)
    ends = found.node(source), found.node(target)
    try:
        roads = Roads(found.nodes, found.tails, found.heads, *ends, found.through, found.positions)
    except InputError as error:
        # A missing path most often means that the links were read in another way than meant.
        raise InputError(" ".join([str(error), *found.readings])) from None
    table = found.detection
    if len(table) > 1:
        if agents is not None and team_sizes(agents) != (len(table), len(table)):
            raise InputError(
                f"the file has detection columns for {len(table)} agents, not {agents}."
            )
        game = Interdiction(roads, table)
    else:
        n1, n2 = team_sizes(DEFAULT_AGENTS if agents is None else agents)
        arguments.fits_in_memory(f"detection tables for {n1:,} agents", 24 * (n1 + n2) * table.size)
        game = Interdiction(roads, table.repeat(n1, 0), None if n1 == n2 else table.repeat(n2, 0))
    game.readings = found.readings
    return game


def load_custom(
    factory: str | None, *, options: Mapping[str, Any] | None = None, agents: Agents = None
) -> Game | ModuleGame:
    """Call `my_game.py:make` or `package.module:make` with `options`. This runs that code."""
    if factory is None:
        raise InputError(
            "game=custom needs game.factory=my_game.py:make, a function that returns a Game."
        )
    game = user_code.UserCode().call("game.factory", factory, options)
    if not isinstance(game, Game | ModuleGame):
        raise InputError(f"{factory} returned {type(game).__name__}, not a dmdtorch.Game.")
    if agents is not None and any(
        own not in (None, n) for own, n in zip(game.agents, team_sizes(agents), strict=True)
    ):
        raise InputError(f"{factory} has teams of {game.agents} agents, not {agents}.")
    return game


def load_modules(
    first: Any,
    second: Any,
    loss: Any,
    data: Any = None,
    *,
    optimizer: Any = None,
    metrics: Mapping[str, Any] | None = None,
    **options: Any,
) -> ModuleGame:
    """A `ModuleGame` whose parts may be named as `my_file.py:name`. This runs that code.

    What is named for a player or for the data is called, with no arguments.
    """
    code, parts = user_code.UserCode(), {"first": first, "second": second, "loss": loss}
    if missing := [key for key, value in parts.items() if value is None]:
        raise InputError(f"game=modules needs game.{missing[0]}=my_file.py:name.")

    def made(key: str, value: Any) -> Any:
        return code.call(f"game.{key}", value) if isinstance(value, str) else value

    def found(key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [found(key, own) for own in value]
        return code.find(f"game.{key}", value) if isinstance(value, str) else value

    return ModuleGame(
        made("first", first),
        made("second", second),
        found("loss", loss),
        made("data", data),
        optimizer=found("optimizer", optimizer),
        metrics={name: found(f"metrics.{name}", own) for name, own in (metrics or {}).items()},
        **options,
    )


def load_network(
    file: "Tabular | networkx.Graph | None", *, weights: str = "auto", **reading: Any
) -> Network:
    """Both teams on the graph in a file or a DataFrame, or the four weight arrays in an .npz."""
    if file is None:
        raise InputError("network=file needs network.file=PATH.")
    from dmdtorch.io import readers

    if isinstance(file, str | os.PathLike) and Path(file).suffix.lower() == ".npz":
        arrays = readers.read_weights(file)
        network = Network(**arrays)  # type: ignore[arg-type]
        sizes = "teams of {} and {} agents".format(*network.agents)
        network.readings = (
            f"{Path(file).name}: weights for {sizes}, period {len(arrays['team1'])}.",
        )
        return network
    graph = readers.read_topology(file, **reading)
    network = Network(graph, weights=weights)
    network.readings = graph.graph["readings"]
    return network
