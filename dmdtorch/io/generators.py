"""From a table of generators or a MATPOWER case to the game of economic dispatch."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dmdtorch import games
from dmdtorch.errors import InputError
from dmdtorch.io.loaders import Agents, Tabular
from dmdtorch.io.table_games import file_options
from dmdtorch.problem.game import Game

# A larger case is slow to solve if every agent copies all the outputs.
_LARGE_CASE = 100


def load_dispatch(
    file: "Tabular | None" = None,
    *,
    load: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    ignore: Sequence[str | int] | bool | None = None,
    generators: int | None = None,
    agents: Agents = None,
    seed: int = 0,
    private: bool | None = None,
    **reading: Any,
) -> Game:
    """Economic dispatch on a table of generators or a MATPOWER case; with none, on random ones.

    `load` is by default the demand of a case's buses. `columns` says where the arguments of
    `games.dispatch` stand if their names are not usual ones, as in `{"quadratic": "a", "linear":
    "b"}`. `ignore` lists what may be left out without a warning. With `private`, each agent holds
    only its own outputs; that is the default for a case of over 100 generators. `reading` are the
    options of docs/files.md.

    >>> load_dispatch(generators=3).x_names
    ('generator 1', 'generator 2', 'generator 3')
    """
    options = file_options(file, reading, columns=columns, ignore=ignore)
    if file is None:
        settings: dict[str, Any] = reading | {"generators": generators, "seed": seed}
        return games.dispatch(load=load, agents=agents, private=private or False, **settings)
    if generators is not None:
        raise InputError("`generators` counts random generators. Leave it out with a file.")
    from dmdtorch.io import readers

    fleet = readers.read_generators(file, demand=load is None, **options)
    terms = ("quadratic", "linear", "constant", "low", "high", "names")
    found = {term: getattr(fleet, term) for term in terms} | reading
    if not fleet.on.all():
        # A generator that is off keeps its place, whichever limits the caller gives the others.
        for term in ("constant", "low", "high"):
            if np.shape(found[term]) in ((), (1,), fleet.on.shape):
                given = getattr(fleet, term) if found[term] is None else found[term]
                found[term] = np.where(fleet.on, given, 0)
    load = fleet.load if load is None else load
    readings = fleet.readings
    if private is None and fleet.from_case and len(fleet.on) > _LARGE_CASE:
        private = True
        readings += ("Each agent holds only its own generators' outputs (option `private`).",)
    game = games.dispatch(load=load, agents=agents, private=private or False, **found)
    game.readings = readings
    return game
