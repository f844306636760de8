"""Read a history of asset returns, or of prices to turn into returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers.dates import is_date, time_order
from dmdtorch.io.readers.files import FilePath
from dmdtorch.io.readers.names import distinct, fold
from dmdtorch.io.readers.numerals import is_counting, is_missing, is_number, is_word
from dmdtorch.io.readers.table import Table, read_table

# From the coarsest unit to the finest, which is the order to sort by.
_TIME_NAMES = (
    *("year", "quarter", "month", "week", "period", "day"),
    *("date", "dates", "datum", "fecha", "datetime", "timestamp", "time"),
)
_INDEX_NAMES = ("", "index", "unnamed0")
# Evidence for `kind="auto"`: returns, even in percent, do not stay above this level...
_PRICE_LEVEL = 10.0
# ...while prices seldom move by this share in a period, and are never negative.
_PRICE_STEP = 0.2
_LOSING_SHARE = 0.05


@dataclass(frozen=True)
class Returns:
    """A history of returns.

    Attributes:
        values: `[periods, assets]`, oldest first where the file has dates.
        names: the assets, if the file has a header.
    """

    values: NDArray[np.float64]
    names: tuple[str, ...] | None = None


def read_returns(
    path: FilePath,
    *,
    kind: str = "auto",
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Returns:
    """Read a table with a row per period and a column per asset.

    Args:
        path: the table.
        kind: "returns", kept in the file's units; "prices", turned into p(t)/p(t−1) − 1; or
            "auto", which decides only where the numbers leave no doubt.
        columns: the assets to keep, in this order; by position from 1 if there is no header.
        encoding, decimal, sheet: as for `read_table`.
    """
    if kind not in ("auto", "returns", "prices"):
        raise InputError(f"{path}: the `kind` option is {kind!r}. Use returns, prices or auto.")
    table = read_table(
        path, header=False, row_labels=True, encoding=encoding, decimal=decimal, sheet=sheet
    )
    if _has_header(table):
        table = table.with_header()
    times = _time_columns(table)
    assets = _asset_columns(table, times, columns)
    _check_complete(table, assets)
    order = time_order(table, times) if times else list(range(len(table.rows)))
    values = table.numbers(assets)[order]
    if kind == "auto":
        percent = all(table.rows[0][i].endswith("%") for i in assets)
        kind = "returns" if percent else _find_kind(table.source, values)
    if kind == "prices":
        for row, i in np.argwhere(values <= 0)[:1]:
            raise InputError(
                f"{table.where(order[row], assets[i])}: {values[row, i]:g} is not a positive "
                "price. Correct it, or set the `kind` option to returns."
            )
        values = values[1:] / values[:-1] - 1
    if len(values) < 2:
        raise InputError(
            f"{table.source}: too few periods for a covariance. Give at least two rows of returns "
            "or three of prices."
        )
    header = table.header
    names = distinct([header[i] or _label(table, i) for i in assets]) if header else None
    return Returns(values, names)


def _has_header(table: Table) -> bool:
    top = table.rows[0]
    if fold(top[0]) in _TIME_NAMES or (not top[0] and is_counting(table.cells(0)[1:])):
        # The other names may be numbers, as tickers are in Tokyo.
        return True
    if top[0] and is_date(top[0]):
        return False
    words = sum(is_word(cell) and not is_date(cell) for cell in top)
    return words > sum(map(is_number, top))


def _time_columns(table: Table) -> list[int]:
    names = [fold(name) for name in table.header or [""] * table.width]
    for column, name in enumerate(names):
        cells = table.cells(column)[:50]
        # Digits alone, as in 202401, could be prices anywhere but at the left edge.
        may_be = column == 0 or name in _TIME_NAMES or not any(map(is_number, cells))
        if may_be and 2 * sum(map(is_date, cells)) > len(cells):
            clock = [i for i, other in enumerate(names) if other == "time" and i != column]
            return [column, *(i for i in clock if ":" in table.rows[0][i])]
    # DAY and TIME are also tickers, so these count only as whole numbers or text.
    named = [
        column
        for column, name in enumerate(names)
        if name in _TIME_NAMES
        and (
            name.startswith("dat")
            or all(cell.isdecimal() or not is_number(cell) for cell in table.cells(column))
        )
    ]
    return sorted(named, key=lambda column: _TIME_NAMES.index(names[column]))


def _asset_columns(table: Table, times: list[int], wanted: Sequence[str] | None) -> list[int]:
    if wanted is not None:
        numbered = table if table.header else replace(table, header=tuple(map(str, table.columns)))
        assets = numbered.find_all(wanted, "columns")
        if set(assets) & set(times):
            raise InputError(
                f"{table.source}: the `columns` option lists the dates. List only assets."
            )
        return assets
    assets = [i for i in range(table.width) if i not in times]
    if table.header and fold(table.header[0]) in _INDEX_NAMES and 0 in assets:
        cells = table.cells(0)
        if all(map(str.isdecimal, cells)):
            assets.remove(0)
    if not assets:
        raise InputError(f"{table.source}: only dates. Add a column of numbers for each asset.")
    for i in assets:
        if all(map(is_word, table.cells(i))):
            raise InputError(
                f"{table.where(0, i)}: the column holds text that is neither numbers nor dates. "
                "List the assets with the `columns` option."
            )
        if table.header and len(table.rows) > 4 and is_counting(table.cells(i)):
            raise InputError(
                f"{table.where(0, i)}: the column counts the rows. Name it 'period', or list the "
                "assets with the `columns` option."
            )
    return assets


def _label(table: Table, column: int) -> str:
    return (table.header and table.header[column]) or f"column {table.columns[column]}"


def _check_complete(table: Table, assets: list[int]) -> None:
    holes = {}
    for column in assets:
        if rows := [row for row, cell in enumerate(table.cells(column)) if is_missing(cell)]:
            holes[column] = rows
    if holes:
        found = ", ".join(
            f"{_label(table, column)} ({len(rows)}, first on line {table.lines[rows[0]]})"
            for column, rows in holes.items()
        )
        raise InputError(
            f"{table.source}: blank or missing values in {found}. Choose complete assets with the "
            "`columns` option, or delete those rows."
        )


def _find_kind(source: str, values: NDArray[np.float64]) -> str:
    high = np.median(values, axis=0) > _PRICE_LEVEL
    if not high.any() and (np.mean(values < 0) >= _LOSING_SHARE or len(values) < 2):
        return "returns"
    if high.any() and values.min() > 0:
        steps = np.abs(values[1:] / values[:-1] - 1)
        if len(steps) == 0 or np.median(steps, axis=0).max() < _PRICE_STEP:
            return "prices"
    raise InputError(
        f"{source}: numbers from {values.min():g} to {values.max():g} could be returns or prices. "
        "Set the `kind` option to returns or prices."
    )
