"""Read the generators, costs and demand of a MATPOWER case, from a .m or a .mat file."""

import re
from typing import Any

import numpy as np

from dmdtorch.io.readers.arrays import read_structs
from dmdtorch.io.readers.fleet import Fleet
from dmdtorch.io.readers.matlab import Script, parse_script
from dmdtorch.io.readers.names import listing
from dmdtorch.io.readers.source import Source, read_text

# Columns of the case format, counted from 0.
_BUS, _BUS_TYPE, _DEMAND, _SHUNT = 0, 1, 2, 4
_STATUS, _HIGH, _LOW = 7, 8, 9
_MODEL, _COUNT, _PARAMETERS = 0, 3, 4
_RATING = 5
_ISOLATED, _PIECEWISE, _POLYNOMIAL = 4, 1, 2
_OPENING = re.compile(r"^[ \t]*(function\b.*=|(\w+\.)?gen(cost)?[ \t]*=)", re.MULTILINE)
# Fields that are read, or only describe the case or hold the results of a solve.
_KNOWN = "gen|gencost|bus|branch|version|baseMVA|areas?|.*(name|type|fuel|loc|geo).*|internal"
_KNOWN += "|f|x|et|success|iterations|order|om|mu|var|lin|nl[nei]|qdc|raw|cost"
# Published cases round their breakpoints, so that a straight stretch may bend by this share.
_ROUNDING = 1e-4


def find_case(source: Source) -> Script | None:
    """The arrays of the case, if the file is one."""
    if source.format == "" and _OPENING.search(text := read_text(source)):
        return parse_script(source, text)
    if source.format == "json" and "pandapowerNet" in read_text(source)[:2000]:
        raise source.error("this is a pandapower network. Export it with pandapower's to_mpc.")
    if source.format != "mat":
        return None
    cases = {name: own for name, own in read_structs(source).items() if "gen" in own}
    if not cases or (source.table is not None and source.table not in cases):
        return None
    chosen = source.table is not None or len(cases) == 1
    source.check("table", chosen, f"one of the cases {listing(list(cases))}")
    return Script(cases[str(source.table or next(iter(cases)))])


def read_case(source: Source, case: Script, ignore: Any, demand: bool) -> Fleet:
    """The generators in service, named by their rows. A bent cost gives one for each segment."""
    gen = _array(source, case, "gen", [_BUS, _STATUS, _HIGH, _LOW])
    costs = _array(source, case, "gencost", [_MODEL, _COUNT])
    # A second block of rows prices reactive power.
    if len(costs) not in (len(gen), 2 * len(gen)):
        cause = f"gen has {len(gen):,} rows and gencost {len(costs):,}"
        raise source.error(f"{cause}. Give each generator one row of costs.")
    on, load = gen[:, _STATUS] > 0, None
    if (bus := case.arrays.get("bus")) is not None and bus.shape[1] > _DEMAND:
        connected = bus[:, _BUS_TYPE] != _ISOLATED
        on &= ~np.isin(gen[:, _BUS], bus[~connected, _BUS])
        if demand:
            fix = " Or give the `load`."
            load = float(_array(source, case, "bus", [_DEMAND], fix)[connected, _DEMAND].sum())
            source.note(f"the load is the demand of {connected.sum():,} buses, {load:.10g}")
    if not on.any():
        raise source.error("every generator is switched off. Set some status to 1.")
    if not on.all():
        source.note(f"{(~on).sum():,} generators that are switched off left out")
    rows, names = list[Any](), list[str]()
    for i in np.flatnonzero(on).tolist():
        parts, name = (
            _segments(source, i + 1, costs[i], *gen[i, [_LOW, _HIGH]]),
            f"generator {i + 1}",
        )
        names += [f"{name}, segment {k + 1}" for k in range(len(parts))] if parts[1:] else [name]
        rows += parts
    if len(rows) > on.sum():
        source.note(f"piecewise-linear costs as {len(rows):,} segments, whose outputs add up")
    _check_unmodelled(source, case, ignore, demand)
    quadratic, linear, constant, low, high = np.array(rows, dtype=np.float64).T
    readings = source.readings(f"a MATPOWER case with {on.sum():,} generators in service")
    on = np.ones(len(rows), dtype=bool)
    return Fleet(quadratic, linear, constant, low, high, on, tuple(names), load, readings, True)


def _array(source: Source, case: Script, name: str, needed: list[int], fix: str = "") -> np.ndarray:
    if name in case.computed:
        cause = f"this statement computes {name}, and the file is never run"
        fix = f"Load the case in MATPOWER and write it out with savecase.{fix}"
        raise source.error(f"{cause}. {fix}", case.computed[name])
    if not (array := case.arrays.get(name, np.zeros((0, 0)))).size:
        raise source.error(f"no {name} array. Give a MATPOWER case with gen and gencost.")
    if array.shape[1] <= max(needed):
        raise source.error(f"{name} has {array.shape[1]} columns; it needs {max(needed) + 1}.{fix}")
    for row, i in np.argwhere(np.isnan(array[:, needed]))[:1]:
        cause = f"{name}, row {row + 1}, column {needed[i] + 1} is not a number"
        raise source.error(f"{cause}. Write its value.{fix}")
    return array


def _segments(source: Source, row: int, cost: np.ndarray, low: float, high: float) -> list[Any]:
    """Quadratic, linear, constant, low and high of each part of one generator."""
    model, count = cost[_MODEL], cost[_COUNT]
    size = count * (2 if model == _PIECEWISE else 1)
    if model not in (_PIECEWISE, _POLYNOMIAL) or size not in range(len(cost) - _PARAMETERS + 1):
        cause = f"gencost, row {row} is not model 1 or 2 with its {count:g} points or coefficients"
        raise source.error(f"{cause}. Correct it.")
    values = cost[_PARAMETERS : _PARAMETERS + int(size)]
    if not np.isfinite(values).all():
        raise source.error(
            f"gencost, row {row} has an entry that is not a number. Write its value."
        )
    if low > high:
        raise source.error(f"gen, row {row}: Pmin, {low:g}, is above Pmax, {high:g}. Correct it.")
    if model == _POLYNOMIAL:
        if values[:-3].any():
            degree = len(np.trim_zeros(values, "f")) - 1
            cause = f"gencost, row {row} is a polynomial of degree {degree}"
            raise source.error(f"{cause}. Give costs that are at most quadratic.")
        return [[*np.r_[0, 0, 0, values][-3:], low, high]]
    power, price = values[::2], values[1::2]
    what = f"gencost, row {row}: the piecewise-linear cost"
    if count < 2 or (np.diff(power) <= 0).any():
        raise source.error(f"{what} needs two or more points of rising output. Correct it.")
    slopes = np.diff(price) / np.diff(power)
    if (np.diff(slopes) < -_ROUNDING * abs(slopes).max()).any():
        raise source.error(f"{what} is not convex. Give segments whose slopes rise.")
    # As in MATPOWER, the first and last segments go on beyond their points. The slopes rise, so
    # the cheapest dispatch fills the segments in order, and the first one carries the least output.
    bends = [k for k in range(1, len(slopes)) if low < power[k] < high]
    first = int((power[1:-1] <= low).sum())
    ends = [*power[bends], high]
    parts = [[0, slopes[first], price[first] - slopes[first] * power[first], low, ends[0]]]
    return parts + [[0, slopes[k], 0, 0, w] for k, w in zip(bends, np.diff(ends), strict=True)]


def _check_unmodelled(source: Source, case: Script, ignore: Any, demand: bool) -> None:
    """Name the parts of the case that an optimal power flow uses, and a dispatch does not."""

    def stated(name: str, column: int) -> bool:
        values = case.arrays.get(name, np.zeros((0, 0)))[:, column : column + 1]
        return bool(values[np.isfinite(values)].any())

    fields = [name for name, array in case.arrays.items() if array.size] + list(case.computed)
    found = {name: f"the entries of {name!r}" for name in fields if not re.fullmatch(_KNOWN, name)}
    if demand and stated("bus", _SHUNT):
        found = {"Gs": "the shunts' loads ('Gs')"} | found
    if stated("branch", _RATING):
        found = {"branch": "line limits ('branch')"} | found
    for name in list(found) if ignore is True else np.ravel(ignore or []).tolist():
        found.pop(name, None)
    if found:
        cause = f"{' and '.join(found.values())} are not modelled, so the cost may differ from an"
        remedy = f"To accept that, set the `ignore` option to {list(found)}."
        source.warn(f"{cause} optimal power flow's", remedy)
    if "branch" not in found:
        source.note("line limits are not modelled")
