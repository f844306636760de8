"""Read a history of asset returns, or of prices to turn into returns."""

import re
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from dmdtorch.io.readers.cells import NUMBER, WORD, matching
from dmdtorch.io.readers.dates import is_date, time_order
from dmdtorch.io.readers.formats import joined, read_grid
from dmdtorch.io.readers.holes import complete_rows
from dmdtorch.io.readers.names import distinct, fold, is_counting, listing, matches, quoted, span
from dmdtorch.io.readers.prices import returns_from_prices
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

# Returns, even in percent, do not stay above this level and are negative in this share of periods.
# Prices are never negative, and seldom move by this much in a period.
_PRICE_LEVEL, _LOSING_SHARE, _PRICE_STEP = 10.0, 0.05, 0.2
# From the coarsest unit to the finest, which is the order to sort by.
_TIMES = ["year", "quarter", "month", "week", "period", "day"]
_TIMES += ["date", "dates", "datum", "fecha", "datetime", "timestamp", "time"]
_INDEXES = ("", "index", "unnamed0", "obs", "id", "no", "row", "rownames")
_NO_ASSET = r"(?i)(.*[\W_])?volumen?(\W.*)?|(row |grand )?(total|sum|mean|average|avg)"
_TICKER = re.compile("(ticker|symbol|tic|permno|asset|stock|code|name|variable|security)s?(id)?")
# The fields of a quote: first those that can stand for the asset, the best first.
_FIELDS = ["ret(?:urns?)?", r"adj\w*[ ._]*close|adjusted", "close(?:/last)?|last|schluss|cierre"]
_FIELDS += ["price|prc", "open", "high", "low", "vol", "volumen?"]
_FIELD = re.compile(f"(?i)(?<![a-z])(?:({')|('.join(_FIELDS)}))(?![a-z])")


@dataclass(frozen=True)
class Returns:
    """`values` `[periods, assets]`, oldest first, and the assets' names if there is a header."""

    values: np.ndarray
    names: tuple[str, ...] | None = None
    readings: tuple[str, ...] = ()


def read_returns(
    path: Any,
    *,
    kind: str = "auto",
    columns: Any = None,
    missing: Any = None,
    jumps: str | None = None,
    **options: Any,
) -> Returns:
    """Read a row per period and a column per asset, or a row for each period and asset."""
    source = Source(path, **options)
    source.check("kind", kind in ("auto", "returns", "prices"), "returns, prices or auto")
    source.check("jumps", jumps in (None, "keep", "drop"), "keep or drop")
    table = with_header(read_grid(source))
    _check_decimal_commas(table)
    times, labels = time_columns(table)
    if (spread := wide(table, times, labels)) is not None:
        table, times, labels = spread, [0], [0]
    assets = asset_columns(table, labels, columns)
    if unused := [name for i, name in enumerate(table.names) if i not in assets and i not in times]:
        source.note(f"{listing(unused, 6)} left out")
    fix = "choose complete assets with the `columns` option"
    kept, values = complete_rows(table, list(assets), [], missing, fix)
    rows = time_order(table, times) if times else kept
    rows = rows[np.isin(rows, kept)]
    values = values[np.searchsorted(kept, rows)]
    if kind == "auto":
        percent = all(cell.endswith("%") for cell in np.take(table.row(rows[0]), list(assets)))
        kind = "returns" if percent else _find_kind(source, values)
    prices = "prices, turned into returns" + " with the first row as the oldest" * (not times)
    source.note(prices if kind == "prices" else "returns, as written")
    if kind == "prices":
        four = np.sort(values[:, :4])
        bars = len(assets) > 3 and np.array_equal(four[:, [3, 0]], values[:, 1:3])
        if bars and columns is None and np.median(four[:, 3] / four[:, 0].clip(1e-300)) < 1.1:
            remedy = "List the assets with the `columns` option."
            source.warn("the first four assets look like one's open, high, low and close", remedy)
        for row, i in np.argwhere(values <= 0)[:1]:
            cause = f"{values[row, i]:g} is not a positive price"
            raise table.error(rows[row], [*assets][i], f"{cause}. Correct it, or set `kind`.")
        dates = table.take(rows, times)
        values = returns_from_prices(dates, values, list(assets.values()), jumps)
    if len(values) < 2:
        raise source.error("too few periods. Give at least two rows of returns or three of prices.")
    names = distinct(list(assets.values()))
    summary = f"{len(values):,} periods of {len(names):,} assets ({listing(names, 6)})"
    readings = source.readings(f"{summary}; returns {span(values)}")
    return Returns(values, names if table.header else None, readings)


def _check_decimal_commas(table: Table) -> None:
    """One asset's 1,5 and -2,25 read as two assets of whole numbers, the second never negative."""
    if table.cells.separator != "," or table.source.decimal or table.header or table.width != 2:
        return
    digits = matching(table.cells.at(table.index[:, 1]), r"^\d+%?$").all()
    if digits and not (table.values(columns=0) % 1).any():
        remedy = "Set the `decimal` option to comma if they are one, or to point if not."
        table.source.warn("cells such as 1,5 are taken as two columns", remedy)


def _find_kind(source: Source, values: np.ndarray) -> str:
    high = np.median(values[:: len(values) // 10_000 + 1], axis=0) > _PRICE_LEVEL
    if not high.any() and (np.mean(values < 0) >= _LOSING_SHARE or len(values) < 2):
        return "returns"
    if high.any() and values.min() > 0:
        steps = np.abs(values[1:] / values[:-1] - 1)
        if len(steps) == 0 or np.median(steps[:10_000], axis=0).max() < _PRICE_STEP:
            return "prices"
    cause = f"numbers {span(values)} could be returns or prices"
    raise source.error(f"{cause}. Set the `kind` option to returns or prices.")


def with_header(table: Table) -> Table:
    """Take off the header, which has several rows in what yfinance writes."""
    if not (_has_header(table) if table.source.header is None else table.source.header):
        return table.with_header(False)
    dated = [is_date(cell) for cell in table.column(0, slice(5))]
    depth = dated.index(True) if True in dated else 1
    rows = [table.row(row) for row in range(depth)]
    tickers = [_TICKER.match(fold(row[0])) for row in rows]
    if depth < 2 or any(NUMBER in table.kinds[i] and not tickers[i] for i in range(1, depth)):
        return table.with_header()
    table.source.note(f"lines {table.lines[0]} to {table.lines[depth - 1]} are the header")
    # A merged cell names the blank ones to its right.
    for row, i in product(rows, range(2, table.width)):
        row[i] = row[i] or row[i - 1]
    return replace(table.take(slice(depth, None)), header=("Date", *joined([r[1:] for r in rows])))


def _has_header(table: Table) -> bool:
    top, kinds, values = table.row(0), table.kinds, table.values(slice(1000))
    dates = (kinds[0] == WORD) & list(map(is_date, top))
    whole, dated = not (values[0] % 1 > 0).any(), len(table) > 1 and is_date(table.row(1)[0])
    if dates.sum() > 2 and not dated:
        raise table.source.error("the dates run along a row. Give each period a row of its own.")
    # Beside such a corner the names may be numbers, as tickers are in Tokyo.
    corner = kinds[0, 0] != NUMBER and not dates[0] and whole and (dated or not top[0])
    worded = (kinds[0] == WORD).sum() - dates.sum() > (kinds[0] == NUMBER).sum()
    if fold(top[0]) in _TIMES or corner or (worded and not is_date(top[0])):
        return True
    if whole and len(values) > 2 and len(set(values[0])) == table.width and not dated:
        steps, fractions = abs(np.diff(values, axis=0)), np.mean(values[1:] % 1 > 0) > 0.5
        jumps = np.mean((steps[0] > 10 * steps[1:].max(0)) & (values[0] > 99)) > 0.5
        coded = is_counting(values[0]) or min(map(len, top)) > 3
        if jumps or (fractions and coded and len(top) > 1 and all(map(str.isdecimal, top))):
            cause = f"{listing(top, 3)} may be the assets' names or a row of data"
            raise table.source.error(f"{cause}. Set the `header` option.", table.lines[0])
    return False


def time_columns(table: Table) -> tuple[list[int], list[int]]:
    """The columns to sort by, and all those that label the rows and so are no assets."""
    source, names = table.source, [fold(name) for name in table.header or ["?"] * table.width]
    dated, named, others = list[int](), list[int](), list[int]()
    sample = slice(0, 1000, min(len(table) // 50, 19) + 1)
    for i in range(int(source.labels is False), table.width):
        values = table.values(slice(1000), i)
        whole, steps = not (values % 1 > 0).any(), np.diff(values)
        timed = i == 0 or names[i] in _TIMES or re.search("unix|epoch|time|^ts$", names[i])
        # Seconds since 1970, or their thousandths, millionths or billionths, from 1979 to 2100.
        unix = any(values.min() > 3e8 * 1000**k > values.max() / 13.6 for k in range(4))
        years = (values > 1800) & (values < 2200) & (whole and i == 0)
        # Digits alone, as in 202401, could be prices anywhere but at the left edge.
        dates = [*map(is_date, table.column(i, sample))] if timed or np.isnan(values).all() else []
        spelled = any(dates) and np.mean(dates | years[sample]) > 0.5
        annual = years.all() and len(steps) > 1 and (abs(steps) == 1).all()
        if spelled or annual or (timed and unix and (whole or (steps > 0).all())):
            dated.append(i)
        # DAY and TIME are also tickers, so these count only as whole numbers or text.
        elif names[i] in _TIMES and (whole or names[i].startswith("dat")):
            named.append(i)
        elif not i and (source.labels or (names[i] in _INDEXES and not (values % 1).any())):
            others.append(i)
    named.sort(key=lambda i: _TIMES.index(names[i]))
    clock = [i for i in named if names[i] == "time" and ":" in table.row(0)[i]]
    counter = others if source.labels and (table.kinds[:, 0] == NUMBER).all() else []
    named = [i for i in named if not dated or i in clock or table.names[i] not in ("DAY", "TIME")]
    return dated[:1] + clock if dated else named or counter, dated + named + others


def wide(table: Table, times: list[int], labels: list[int]) -> Table | None:
    """A column for each asset, if the table has a row for each date and asset."""
    others = [i for i in range(table.width) if i not in labels]
    tickers = [i for i in others if _TICKER.fullmatch(fold(table.names[i]))]
    tickers += [i for i in others if (table.kinds[:1000, i] == WORD).all()]
    if len(times) != 1 or not tickers or len(set(table.column(times[0]))) == len(table):
        return None
    numeric = [i for i in others if i not in tickers]
    fields = sorted((rank, i) for i in numeric if (rank := _field(table.names[i])[0]) < 4)
    if not fields and len(numeric) != 1:
        raise table.source.error("a long table needs one column named 'return' or 'close'.")
    column = fields[0][1] if fields else numeric[0]
    table.numbers([column], holes=True)
    rows, (_, assets) = table.pivot([times[0], tickers[0]], column)
    dates = table.take(rows.max(1), times + [column] * len(assets))
    index = np.c_[dates.index[:, 0], np.where(rows < 0, -1, table.index[rows, column])]
    return replace(dates, index=index, header=(dates.names[0], *assets))


def _field(name: str) -> tuple[int, str]:
    """The rank of the field in a name such as "Close AAPL", and the asset."""
    # LOW and OPEN are also tickers.
    match = min(_FIELD.finditer(name), key=lambda match: match[0].isupper(), default=None)
    if not match or not match.lastindex:
        return len(_FIELDS), name
    rest = re.sub(r"^\d\. ", "", name[: match.start()]) + name[match.end() :]
    return match.lastindex - 1, rest.strip(" _.,-/:()'\"*")


def asset_columns(table: Table, labels: list[int], wanted: Any) -> dict[int, str]:
    """The assets' columns and names. Of several fields for each asset, the best one is taken."""
    source = table.source
    assets = {i: name for i, name in enumerate(table.names) if i not in labels}
    fields = {i: field for i in assets if (field := _field(assets[i]))[0] < len(_FIELDS)}
    owners = [asset for _, asset in set(fields.values())]
    best = min((rank for rank, asset in fields.values() if owners.count(asset) > 1), default=4)
    quotes = {i: asset for i, (rank, asset) in fields.items() if rank == best < 4}
    if wanted is not None:
        found = [matches(str(name), list(quotes.values())) for name in np.ravel(wanted)]
        if found and all(found):
            return dict(list(quotes.items())[own[0]] for own in found)
        columns = table.find_all(wanted, "columns")
        source.check("columns", not set(columns) & set(labels), "only assets, not the dates")
        return {i: assets[i] for i in columns}
    if len(quotes) == 1:
        cause = f"{listing(list(assets.values()))} are one stock's fields, not {len(assets)} assets"
        fix = f"set the `columns` option to [{assets[min(quotes)]!r}] for this one alone"
        raise source.error(f"{cause}. Give a column for each asset, or {fix}.")
    fix = "List the assets with the `columns` option."
    for i, name in (assets := quotes or assets).items():
        steps = abs(np.diff(values := table.values(slice(1000), i)))
        if (table.kinds[:1000, i] == WORD).all():
            raise table.error(0, i, f"the column holds text that is no number or date. {fix}")
        if table.header and len(table) > 4 and is_counting(values):
            raise table.error(0, i, f"the column counts the rows. {fix}")
        # Spreadsheets count days from 1900.
        days = 2e4 < values[0] < 6e4 and not (values % 1).any() and steps.sum() == np.ptp(values)
        if not i and source.labels is None and len(table) > 4 and (is_counting(values) or days):
            source.warn(f"{quoted(name)} may be dates, yet is an asset", "Set the `labels` option.")
        elif re.fullmatch(_NO_ASSET, name) and len(assets) > 1 + (i not in fields):
            source.warn(f"{quoted(name)} is taken as an asset", fix)
    if not assets:
        raise source.error("only dates. Add a column of numbers for each asset.")
    return assets
