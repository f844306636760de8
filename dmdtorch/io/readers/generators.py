"""Read generators from a table, with the names and meanings of MATPOWER, PyPSA and pandapower."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dmdtorch.io.readers import columns as spare
from dmdtorch.io.readers.cells import NUMBER
from dmdtorch.io.readers.fleet import Fleet
from dmdtorch.io.readers.formats import read_grid, with_names
from dmdtorch.io.readers.matpower import find_case, read_case
from dmdtorch.io.readers.names import distinct, fold, listing, quoted
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table
from dmdtorch.io.readers.totals import without_totals

_OUTPUT = "(pg?|(active|real)?power|output|gen(eration)?|cap(acity)?)"
_LIMIT = f"{_OUTPUT}?({{}}){_OUTPUT}{{{{0,2}}}}([kmg]w)?"
_TERM = "(cost)?({})(cost|term)?(coef(f|ficient)?)?"
# Each role's names. A later pattern counts only if no column has an earlier one.
_ROLES = {
    "quadratic": (
        "quadratic|quadraticcost|marginalcostquadratic|c2|cost2",
        _TERM.format("quad(ratic)?|c2") + "|cp2eurpermw2",
    ),
    "linear": (
        "linear|linearcost|marginalcost|cost|c1|cost1",
        _TERM.format("lin(ear)?|c1") + "|cp1eurpermw|(marginal|variable)?cost(eur|usd)?(per)?mwh",
        "variablecost",
    ),
    "constant": (
        "constant|fixed|fixedcost|noload|noloadcost|c0|cost0",
        _TERM.format("const(ant)?|c0") + "|cp0eur",
    ),
    "low": (
        "low|min|minimum|pmin|minp|minmw|pminmw|minoutput",
        _LIMIT.format("min(imum)?|lower(limit|bound)?"),
    ),
    "high": (
        "high|max|maximum|pmax|maxp|maxmw|pmaxmw|maxoutput|capacity|pnom",
        _LIMIT.format("max(imum)?|upper(limit|bound)?"),
        "((installed|nameplate|rated)?(capacity|power(?<=ratedpower))|nameplate|pnom)([kmg]w)?",
    ),
    "status": (spare.STATUS,),
    "names": ("names?", "|generator|gen|unit|plant|id", "(generator|gen|unit|plant)(name|u?id)"),
}
_PYPSA = {"pminpu": 0.0, "pmaxpu": 1.0, "sign": 1.0, "pnommin": 0.0, "pnommax": np.inf}
_NUMERIC = ("quadratic", "linear", "constant", "low", "high")
# What cannot change a dispatch of real power in one period: places, reactive power, voltages,
# dates, and the results of an earlier solve.
_HARMLESS = (
    r"(gen|generator|unit|plant|bus|node)?(u?id|i|idx|index|no|nr|num|number|name)?|unnamed0"
    "|(gen|at)bus|area|zone|region|owner|element|lat(itude)?|lon(gitude)?|lng|x|y"
    "|(min|max)?q(g|c[12]|set)?(min|max)?(mvar)?|.*(reactive|mvar|voltage).*|cq0eur|rampq"
    "|vg|vm(pu)?|vset(point)?(pu)?|(base|vn)?kv|mbase|basemva|snmva|slack(weight)?|apf"
    "|(build|commissioning)?year|lifetime|weight|.*opt|mu[pq](min|max)"
    "|(up|down)timebefore|maintenance(duration|pu|events)"
)
_SET_POINTS = "pg|pmw|mwinj"
# Costs of building, and an efficiency that PyPSA's marginal cost already includes.
_BUILDING = "capitalcost|overnightcost|discountrate|fomcost|pnom(mod|set)"
# Features that are not modelled, and the value at which each does nothing.
_IDLE = {
    0: "committable|maintainable|ramp.*|min(up|down)time|(startup|shutdown|standby)(cost)?"
    f"|pc[12]|pset|mustrun|{_BUILDING}",
    1: "scaling|controllable|efficiency|ramplimit(startup|shutdown)",
}
_SERIES = ("p_max_pu", "p_min_pu", "p_set", "marginal_cost", "marginal_cost_quadratic")
_UNIT = re.compile(r"(?i)(?<![a-z])([kmg]w|p\.?u\b|%)")


def read_generators(
    path: Any, *, columns: Any = None, ignore: Any = None, demand: bool = True, **options: Any
) -> Fleet:
    """Read a table or a MATPOWER case; with `demand`, also the load that a case states."""
    source = Source(path, **options)
    if (case := find_case(source)) is not None:
        source.check("columns", columns is None, "left out for a MATPOWER case")
        return read_case(source, case, ignore, demand)
    table = _with_units(with_names(read_grid(source)))
    skipped = spare.ignored(table, ignore)
    places = _find_columns(table, {} if columns is None else columns, skipped)
    table = without_totals(table, places)
    on = spare.switches(table, places["status"]) if "status" in places else None
    if on is None:
        if "status" in (columns or ()):
            raise table.error(0, places["status"], "a status is 1 or 0, true or false, on or off.")
        places.pop("status", None)
        on = np.ones(len(table), dtype=bool)
    elif not on.all():
        source.note(f"{(~on).sum():,} switched off, and held at 0")
    fleet = _fleet(table, places, on)
    unused = [i for i in range(table.width) if i not in places.values()]
    if unused:
        source.note(f"{listing([table.names[i] for i in unused])} left out")
    if ignore is not True:
        doubtful = [i for i in unused if i not in skipped and _may_matter(table, i, places)]
        spare.warn_unused(table, doubtful, "Assign a cost, limit or status in the `columns` option")
        _check_series(source)
    _check_units(table, places)
    chosen = ", ".join(
        f"{k} from {quoted(table.names[i])}" for k, i in places.items() if k in _ROLES
    )
    if applied := [table.names[i] for key, i in places.items() if key not in _ROLES]:
        source.note(f"{listing(applied)} applied as in PyPSA")
    return replace(fleet, readings=source.readings(f"{len(table):,} generators; {chosen}"))


def _with_units(table: Table) -> Table:
    """Move a row of units under the header to the table's `units`."""
    units = table.row(0)
    stated = any(_UNIT.search(unit) or re.search("[$€£¥]", unit) for unit in units[1:])
    stated |= not "".join(units[1:]).strip("-–—:") and "-" in "".join(units[1:])
    # Cells such as "60 MW" are a generator's.
    amounts = NUMBER in table.kinds[0] or any(re.match(r"\d", unit) for unit in units[1:])
    if not table.header or len(table) < 2 or not stated or amounts:
        return table
    table.source.note(f"line {table.lines[0]} gives the units")
    return replace(table.take(slice(1, None)), units=dict(zip(table.columns, units, strict=True)))


def _find_columns(table: Table, given: Any, skipped: list[int]) -> dict[str, int]:
    """The column of each role, and of each of PyPSA's attributes."""
    source = table.source
    valid = isinstance(given, Mapping) and given.keys() <= _ROLES.keys()
    source.check("columns", valid, f"a mapping whose keys are among {', '.join(_ROLES)}")
    places = {role: table.find(name) for role, name in given.items()}
    keys = dict(enumerate(map(spare.header_key, table.header or ())))

    def fitting(pattern: str) -> list[int]:
        free = [i for i in keys if i not in (*places.values(), *skipped)]
        return [i for i in free if re.fullmatch(pattern, keys[i])]

    for role in (role for role in _ROLES if role not in given):
        found = next(filter(None, map(fitting, _ROLES[role])), [])
        if len(found) > 1 and role in _NUMERIC:
            cause = f"{' and '.join(table.names[i] for i in found)} could each be `{role}`"
            raise source.error(f"{cause}. Choose one with the `columns` option.")
        if found:
            places[role] = found[0]
    # Books write the cost both as a·p² + b·p + c and as a + b·p + c·p².
    if not places.keys() & {"quadratic", "linear"} or (fitting("a|b|alpha|beta") and not given):
        raise source.error(
            "cannot tell which columns hold the costs. Name them 'quadratic', 'linear' and "
            "'constant', or set the `columns` option, as in {quadratic: a, linear: b, constant: c}."
        )
    # PyPSA's limits are shares of a rating, which a column of any other name need not be.
    rated = "high" in places and keys.get(places["high"], "").startswith(("pnom", "capacity"))
    rated |= "high" not in places and bool(fitting("pnomextendable"))
    for key in (*_PYPSA, "pnomextendable") if rated and "low" not in places else ("sign",):
        places |= dict.fromkeys([key], found[0]) if (found := fitting(key)) else {}
    return places


def _fleet(table: Table, places: dict[str, int], on: np.ndarray) -> Fleet:
    def numbers(role: str, default: float, rows: np.ndarray = on) -> np.ndarray:
        values = np.full(len(table), default)
        if role in places:
            cells = table.column(places[role])
            endless = [bool(re.fullmatch(r"(?i)\+?(inf(inity)?|∞)", cell)) for cell in cells]
            rows = rows & ~(np.array(endless) & (default == np.inf))
            values[rows] = table.take(rows).numbers([places[role]])[:, 0]
        return values

    quadratic, linear, constant, low = (numbers(role, 0.0) for role in _NUMERIC[:4])
    high = numbers("high", 0.0 if "pnomextendable" in places and "high" not in places else np.inf)
    if places.keys() & {"pminpu", "pmaxpu", "pnomextendable"}:
        column = places.get("pnomextendable")
        if (built := False if column is None else spare.switches(table, column)) is None:
            raise table.error(0, column, "the column holds more than true and false.")
        built = on & built
        # An extendable generator takes whichever rating allows its output.
        ratings = [
            np.where(built, numbers(k, _PYPSA[k], built), high) for k in ("pnommin", "pnommax")
        ]
        shares = numbers("pminpu", 0.0), numbers("pmaxpu", 1.0)
        ends = [[share * np.where(share, rating, 0) for rating in ratings] for share in shares]
        low, high = np.min(ends[0], 0), np.max(ends[1], 0)
    # The bus receives sign·p, which is what the game plays.
    sign = numbers("sign", 1.0)
    for row in np.flatnonzero(sign == 0)[:1]:
        raise table.error(row, places["sign"], "a sign is 1 to produce, or -1 to consume.")
    for row in np.flatnonzero(on & (low > high))[:1]:
        cause = f"the least output, {low[row]:g}, is above the greatest, {high[row]:g}"
        raise table.source.error(f"{cause}. Correct one of them.", table.lines[row])
    low, high = np.sort([sign * low, sign * high], axis=0) + 0.0
    names = None
    if "names" in places:
        written = [" ".join(cell.split()) for cell in table.column(places["names"])]
        names = distinct([name or f"generator {i}" for i, name in enumerate(written, 1)])
    return Fleet(quadratic / sign**2, linear / sign, constant, low, high, on, names)


def _may_matter(table: Table, column: int, places: dict[str, int]) -> bool:
    key = spare.header_key(table.header[column]) if table.header else "?"
    if not spare.holds_data(table, column):
        return False
    if key in ("", "no", "num", "number"):  # These number the rows, or count like units.
        return (not key and column > 0) or len(set(table.column(column))) < len(table)
    if re.fullmatch(_HARMLESS, key):
        return False
    if re.fullmatch(_SET_POINTS, key):
        return "high" not in places
    if any(re.fullmatch(_IDLE[v], key) and spare.is_neutral(table, column, v) for v in _IDLE):
        return False
    if key == "efficiency":
        return "linear" not in places or "marginalcost" not in fold(table.names[places["linear"]])
    if re.fullmatch(_BUILDING, key) and "pnom" in map(fold, table.names):
        built = places.get("pnomextendable")
        return built is not None and not spare.is_neutral(table, built, 0)
    return True


def _check_units(table: Table, places: dict[str, int]) -> None:
    found: dict[str, str] = {}
    for i in (places[role] for role in _NUMERIC if role in places):
        stated = f"{table.names[i]} {table.units.get(table.columns[i], '')} {table.row(0)[i]}"
        found |= {fold(unit): table.names[i] for unit in _UNIT.findall(stated)[-1:]}
    if "%" in found:
        remedy = "Give it as power, or as PyPSA's p_min_pu or p_max_pu beside p_nom."
        table.source.warn(f"{quoted(found['%'])} is in percent, yet is taken as it stands", remedy)
    elif len(found) > 1:
        cause = f"{listing(list(found.values()))} have different units, which are not converted"
        table.source.warn(cause, "Give all costs and limits in one unit of power.")


def _check_series(source: Source) -> None:
    """PyPSA saves what varies in time beside the table, and leaves its default in the table."""
    beside = set(source.sheets)
    if source.format == "" and (file := Path(source.name)).name.startswith("generators."):
        beside = {path.name.partition(".")[0] for path in file.parent.glob("generators-*")}
    if found := [name for key in _SERIES if (name := f"generators-{key}") in beside]:
        remedy = "Copy one period's values into the table, or set the `ignore` option to true."
        source.warn(f"the time series in {listing(found)} are not used", remedy)
