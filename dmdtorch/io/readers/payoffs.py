"""Read a matrix game's payoffs, with its strategies' names."""

import functools
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dmdtorch.io.readers import formats
from dmdtorch.io.readers.arrays import ARRAY_FORMATS, choose, matrices, read_arrays
from dmdtorch.io.readers.cells import PAIR, TERM, WORD, matching, parse_numbers
from dmdtorch.io.readers.margins import without_margins, without_solution, without_text
from dmdtorch.io.readers.names import distinct, fold, listing, span
from dmdtorch.io.readers.nfg import parse_nfg
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.strategies import find_labels
from dmdtorch.io.readers.table import Table
from dmdtorch.sparse import is_sparse

_PAYOFF = re.compile(r".*(payoff|value|utility|reward|score|gain|loss|cost|freq).*|u[12]?|winrate")
_SIDES = {"agent": -1, "i": 0, "j": 1, "row": 0, "rows": 0, "col": 1, "cols": 1, "column": 1}
_SLASHED = r"^(?P<first>\d+)/(?P<second>\d+)$"
_BRACKETED = rf"[(\[] *{TERM} *[,;] *{TERM} *[)\]]"
# Relative to the largest payoff: enough for float rounding, too little to hide a different game.
_SUM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Payoffs:
    """`team1` is `[m1, m2]` or `[n1, m1, m2]`; `team2`, if the file has it, is `[n2, m1, m2]`."""

    team1: Any
    team2: Any = None
    row_names: tuple[str, ...] | None = None
    column_names: tuple[str, ...] | None = None
    readings: tuple[str, ...] = ()


def read_payoffs(path: Any, *, keep_sparse: bool = False, **options: Any) -> Payoffs:
    """Read payoffs from a table, a file of arrays, JSON or Gambit's .nfg.

    They are NumPy arrays. With `keep_sparse`, those that were saved sparse are SciPy's.
    """
    source = Source(path, **options)
    if source.format in ARRAY_FORMATS:
        found = _from_arrays(source, read_arrays(source), keep_sparse)
    elif source.format == "nfg":
        pairs, rows, columns = parse_nfg(source, read_text(source))
        found = Payoffs(first_player(source, pairs), None, rows, columns)
    elif source.format == "json":
        found = _from_json(source, formats.read_json(source))
    else:
        found = _from_table(formats.read_grid(source, prepare=quote_pairs))
    *agents, m1, m2 = found.team1.shape
    parts = [f"{m1} x {m2} payoffs {span(found.team1.reshape(-1, m2))}"]
    parts += [f"sparse, with {found.team1.nnz:,} entries"] if is_sparse(found.team1) else []
    parts += [f"for {n} agents" for n in agents]
    for side, names in (("rows", found.row_names), ("columns", found.column_names)):
        parts += [f"{side} {listing(names, 4)}"] if names else []
    return replace(found, readings=source.readings("; ".join(parts)))


def _from_arrays(source: Source, arrays: dict[str, Any], keep_sparse: bool = False) -> Payoffs:
    read = functools.partial(matrices, source, keep_sparse=keep_sparse)
    if arrays.keys() != {"team1", "team2"} or source.table is not None:
        name = choose(source, arrays)
        stacked = arrays[name].ndim == 3 and not is_sparse(arrays[name])
        if source.format == "mat" and stacked and name != "team1":
            remedy = "If the last one does, save permute(A, [3 1 2]). Name it team1 to confirm."
            source.warn("the first axis is taken to count the agents", remedy)
        return Payoffs(read(name, arrays[name]))
    team1, team2 = (read(name, arrays[name]) for name in ("team1", "team2"))
    if team1.shape[-2:] != team2.shape[-2:]:
        cause = f"team1's matrices are {list(team1.shape[-2:])}, team2's {list(team2.shape[-2:])}"
        raise source.error(f"{cause}. Give both with team 1's strategies as rows.")
    return Payoffs(team1, team2.reshape(-1, *team2.shape[-2:]))


def _from_json(source: Source, data: Any) -> Payoffs:
    members = data if isinstance(data, dict) else {"": data}
    deepest = max(map(formats.depth, members.values()), default=0)
    if deepest > 2 or "team2" in members:
        with source.parsing("JSON array"):
            arrays = {k: np.array(v, float) for k, v in members.items() if formats.depth(v) > 1}
        return _from_arrays(source, arrays)
    if isinstance(data, dict) and deepest < 2:
        remedy = "If they are the rows, save a list of rows, or use pandas' orient='split'."
        source.warn("the outer keys are taken as the columns, as pandas writes them", remedy)
    return _from_table(formats.from_json(source, data))


def _from_table(table: Table) -> Payoffs:
    table = without_text(table)
    if long := _from_long_table(table):
        return long
    labels, header = find_labels(table)
    table = without_margins(without_solution(table, labels, header), labels, header)
    names = table.row(0)[labels:]
    if header and "" in names:
        raise table.error(0, labels + names.index(""), "the column has no name. Add one.")
    if header and names[::2] == names[1::2]:
        table.source.warn("each name heads two columns", "Keep only the row player's payoffs.")
    table = table.with_header(header)
    table.source.note("the first column names the rows" if labels else "no row labels")
    values = payoff_numbers(table.take(columns=slice(labels, None)))
    for axis, places in enumerate((table.lines, table.columns[labels:])):
        steps, half = np.diff(places), len(places) // 2
        parted = len(places) == 2 * half > 2 and steps[half - 1] > max(steps[: half - 1])
        square = values.shape[1 - axis] == half
        if parted and (square or is_constant_sum(*np.split(values, 2, axis))):
            remedy = "If each is one player's payoffs, delete the second; if not, close the gap."
            table.source.warn("two blocks with a gap between are taken as one matrix", remedy)
    rows = distinct(table.texts(0)) if labels else None
    return Payoffs(values, None, rows, distinct(names) if header else None)


def _from_long_table(table: Table) -> Payoffs | None:
    """The payoffs of a table with a row for each pair of strategies, if it is one."""
    source, names = table.source, [fold(name) for name in table.row(0)]
    header = bool((table.kinds[0, -1] == WORD) if source.header is None else source.header)
    used = [i for i, name in enumerate(names) if i or name not in ("", "index", "unnamed0")]
    named = [i for i in used if header and _PAYOFF.fullmatch(names[i])]
    keys = [i for i in used if i not in named] if named else used[:2]
    columns, body = [i for i in used if i not in keys], table.take(slice(header, None))
    fits = len(keys) == 2 + ("agent" in names) and len(columns) in (1, 2) and len(body) > 2
    if not fits or source.labels is False:
        source.check("labels", source.labels != 2, "2 only for two strategies and a payoff a row")
        return None
    sided = all(names[i] in _SIDES for i in keys)
    keys.sort(key=lambda i: _SIDES[names[i]] if sided else -(names[i] == "agent"))
    counts = [len(set(body.column(i))) for i in keys]
    different = len(set(zip(*map(body.column, keys), strict=True)))
    complete = different == np.prod(counts) == len(body) > max(counts)
    worded = (body.kinds[:, keys[1]] == WORD).all()
    if not (source.labels == 2 or worded or sided or "payoff" in names[2:] or (named and complete)):
        if complete and len(columns) == 1:
            remedy = "Set the `labels` option to 2 if they name strategies, or to false if not."
            source.warn("the first two columns list every pair, yet are taken as payoffs", remedy)
        return None
    body = table.with_header(header)
    payoffs = payoff_numbers(body.take(columns=columns))
    rows, axes = body.pivot(keys, columns[0])
    for at in np.argwhere(rows < 0)[:1]:
        pair = listing([axis[i] for axis, i in zip(axes, at, strict=True)])
        raise source.error(f"no row gives the payoff of {pair}. List every pair of strategies.")
    values = first_player(source, payoffs[rows]) if len(columns) == 2 else payoffs[rows, 0]
    return Payoffs(values, None, tuple(axes[-2]), tuple(axes[-1]))


def quote_pairs(text: str) -> str:
    """Keep (6, 4) in one cell, where people have typed rows of such pairs without quotes."""
    typed = '"' not in text and re.search(f"{_BRACKETED}[ \t,;|]+{_BRACKETED}", text[-2000:])
    return re.sub(_BRACKETED, r'"\g<0>"', text) if typed else text


def is_constant_sum(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.ptp(first + second) <= _SUM_TOLERANCE * np.abs([first, second]).max())


def first_player(source: Source, pairs: np.ndarray, remedy: str = "") -> np.ndarray:
    """Player 1's payoffs, from both players' along the last axis."""
    sums = pairs.sum(-1)
    if not is_constant_sum(pairs[..., 0], pairs[..., 1]):
        at = np.unravel_index(np.abs(sums - sums.flat[0]).argmax(), sums.shape)
        cause = f"the payoffs add up to {sums.flat[0]:.12g} at strategies (1, 1)"
        cause += f" but {sums[at]:.12g} at ({at[-2] + 1}, {at[-1] + 1})"
        raise source.error(f"the game is not constant-sum: {cause}. Give one that is.{remedy}")
    source.note(f"the first of both players' payoffs, which add up to {sums.flat[0]:.6g}")
    return np.ascontiguousarray(pairs[..., 0])


def payoff_numbers(table: Table) -> np.ndarray:
    """The row player's payoffs, from cells of one number or of two."""
    source, cells, index = table.source, table.cells, table.index
    pattern = _SLASHED if re.match(_SLASHED, table.row(0)[0]) else PAIR
    if not re.match(pattern, table.row(0)[0]) or not matching(cells.at(index), pattern).all():
        return table.numbers()
    terms = pc.extract_regex(cells.at(index), pattern).flatten()
    first, second = (parse_numbers(own).reshape(index.shape) for own in terms)
    pairs = np.stack([first, second], -1)
    constant = is_constant_sum(first, second) and np.ptp(first) > 0
    if constant and pattern == _SLASHED and index.size > 2:
        raise table.error(0, 0, "a fraction, or two payoffs? Write decimals, or pairs as (6, 4).")
    thousands, commas = (not np.isnan(values[index]).any() for values in (cells.point, cells.comma))
    if np.isnan(pairs).any() or (commas if source.decimal == "," else thousands and not constant):
        return table.numbers()
    # Accountants write a negative amount as (1,50).
    bracketed = matching(cells.at(index), r"^\(" if constant else r"^\(.*,(\d|\d{3,})\)").any()
    if commas and not bracketed and source.decimal is None:
        remedy = "Set the `decimal` option to comma, or to point if each cell is both players'."
        typed = cells.separator in " ,"
        if constant and typed and index.size > 3:
            raise table.error(0, 0, f"this may be two payoffs or have a decimal comma. {remedy}")
        typed &= pairs.max() <= 10 or table.row(0)[0].startswith("(")
        if index.size > 1 and (constant or typed or np.array_equal(first, second.T)):
            source.warn("cells such as 1,0 are taken as one number, not a pair of payoffs", remedy)
        return table.numbers()
    return first_player(source, pairs, " For decimal commas, set `decimal` to comma." * commas)
