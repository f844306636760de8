"""From a table of generators to the game of economic dispatch."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dmdtorch import games
from dmdtorch.errors import InputError
from dmdtorch.io.loaders import Agents, Tabular
from dmdtorch.io.table_games import file_options
from dmdtorch.problem.game import Game

if TYPE_CHECKING:
    from dmdtorch.io.readers import Table

# The usual names of each argument of `games.dispatch`, MATPOWER's and PyPSA's among them.
_USUAL = {
    "quadratic": "quadratic|quadraticcost|marginalcostquadratic|c2|cost2",
    "linear": "linear|linearcost|marginalcost|cost|c1|cost1",
    "constant": "constant|fixed|fixedcost|noload|noloadcost|c0|cost0",
    "low": "low|min|minimum|pmin|minp|minmw|pminmw|minoutput",
    "high": "high|max|maximum|pmax|maxp|maxmw|pmaxmw|maxoutput|capacity|pnom",
    "names": "|names?|generator|gen|unit|plant|id",
}


def load_dispatch(
    file: "Tabular | None" = None,
    *,
    load: float | None = None,
    columns: Mapping[str, str | int] | None = None,
    generators: int | None = None,
    agents: Agents = None,
    seed: int = 0,
    **reading: Any,
) -> Game:
    """Economic dispatch on a table with a row for each generator; with none, on random ones.

    `columns` says where the arguments of `games.dispatch` stand if their names are not usual ones,
    as in `{"quadratic": "a", "linear": "b"}`. `reading` are the options of docs/files.md.

    >>> load_dispatch(generators=3).x_names
    ('generator 1', 'generator 2', 'generator 3')
    """
    options = file_options(file, reading, columns=columns)
    if file is None:
        return games.dispatch(load=load, generators=generators, agents=agents, seed=seed, **reading)
    if generators is not None:
        raise InputError("`generators` counts random generators. Leave it out with a file.")
    from dmdtorch.io.readers import names, read_table

    given = options.pop("columns", {})
    table = read_table(file, **options)
    places = _find_columns(table, given)
    chosen = ", ".join(f"{role} from {names.quoted(table.names[i])}" for role, i in places.items())
    if unused := [name for i, name in enumerate(table.names) if i not in places.values()]:
        table.source.note(f"{names.listing(unused)} left out")
    found: dict[str, Any] = {}
    if "names" in places:
        found["names"] = names.distinct(table.texts(places.pop("names")))
    for role, column in places.items():
        cells = table.column(column)
        endless = np.array([role == "high" and cell.lower() == "inf" for cell in cells])
        found[role] = np.full(len(table), np.inf)
        found[role][~endless] = table.take(~endless).numbers([column])[:, 0]
    game = games.dispatch(load=load, agents=agents, **found | reading)
    game.readings = table.source.readings(f"{len(table):,} generators; {chosen}")
    return game


def _find_columns(table: "Table", given: Mapping[str, str | int]) -> dict[str, int]:
    source = table.source
    valid = isinstance(given, Mapping) and given.keys() <= _USUAL.keys()
    source.check("columns", valid, f"a mapping whose keys are among {', '.join(_USUAL)}")
    places = {role: table.find(name) for role, name in given.items()}
    # A unit in brackets, as in "Pmax (MW)", is no part of the name.
    keys = [re.sub(r"[(\[].*|[\W_]", "", name).lower() for name in table.header or ()]
    for role in (role for role in _USUAL if role not in given):
        free = [i for i in range(len(keys)) if i not in places.values()]
        fitting = [i for i in free if re.fullmatch(_USUAL[role], keys[i])]
        if len(fitting) > 1 and role != "names":
            cause = f"{' and '.join(table.names[i] for i in fitting)} could each be `{role}`"
            raise source.error(f"{cause}. Choose one with the `columns` option.")
        if fitting:
            places[role] = max(fitting, key=lambda i: keys[i].startswith("name"))
    # Books write the cost both as a·p² + b·p + c and as a + b·p + c·p².
    letters = {"a", "b", "alpha", "beta"} & {
        k for i, k in enumerate(keys) if i not in places.values()
    }
    if not places.keys() & {"quadratic", "linear"} or (letters and not given):
        raise source.error(
            "cannot tell which columns hold the costs. Name them 'quadratic', 'linear' and "
            "'constant', or set the `columns` option, as in {quadratic: a, linear: b, constant: c}."
        )
    return places
