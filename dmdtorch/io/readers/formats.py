"""From any format that holds rows and columns to a `Table`."""

import datetime
import json
import math
import unicodedata
from typing import Any

import numpy as np
import pyarrow.parquet

from dmdtorch.io.readers import limits
from dmdtorch.io.readers.arrays import ARRAY_FORMATS, choose, matrices, read_arrays
from dmdtorch.io.readers.cells import NUMBER, WORD, Cells, strings
from dmdtorch.io.readers.delimited import split_text
from dmdtorch.io.readers.layout import Rows, find_table
from dmdtorch.io.readers.names import listing
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.table import Table
from dmdtorch.io.readers.workbook import read_sheet

_AXES = dict.fromkeys(("index", "rows", "row_names"), "index")
_AXES |= dict.fromkeys(("columns", "cols", "column_names"), "columns")


def read_table(path: Any, **options: Any) -> Table:
    """A table whose first row is its header if it has words and no numbers."""
    return with_names(read_grid(Source(path, **options)))


def with_names(table: Table) -> Table:
    worded = WORD in table.kinds[0] and NUMBER not in table.kinds[0]
    return table.with_header(worded if table.source.header is None else table.source.header)


def read_grid(source: Source, prepare: Any = str) -> Table:
    """All rows, the header among them. A format that knows its header sets `source.header`."""
    if source.format in ("zip", "xls"):
        return find_table(source, as_rows(read_sheet(source)))
    if source.format == "":
        return find_table(source, split_text(source, prepare(read_text(source))))
    if source.format == "json":
        return from_json(source, read_json(source))
    import pandas

    if source.format in ARRAY_FORMATS:
        name = choose(source, arrays := read_arrays(source))
        source.check("table", arrays[name].ndim == 2, "the name of an array with two axes")
        source.limit(math.prod(arrays[name].shape), unit="cells as a dense table")
        return _from_frame(source, pandas.DataFrame(matrices(source, name, arrays[name])))
    if source.format == "parquet":
        with source.parsing("Parquet"), source.open() as stream:
            stated = pyarrow.parquet.read_metadata(stream)
            source.limit(stated.num_rows * stated.num_columns)
            size = sum(stated.row_group(i).total_byte_size for i in range(stated.num_row_groups))
            source.limit(size, limits.WORKBOOK_BYTES, "bytes once unpacked")
            return _from_frame(source, pandas.read_parquet(stream))
    if source.format != "frame":
        raise source.error(f"this is {source.format.upper()}, but a table is needed here.")
    return _from_frame(source, pandas.DataFrame(source.origin))


def as_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    text = "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
    return text.removesuffix(".0") if isinstance(value, float) else text


def as_rows(rows: list[list[Any]]) -> Rows:
    rows = [row or [None] for row in [*rows, []]]
    values = [value for row in rows for value in row]
    cells = Cells(strings(list(map(as_text, values))), [isinstance(v, float) for v in values])
    return Rows(cells, np.array(list(map(len, rows))), np.arange(1, len(rows) + 1))


def _from_frame(source: Source, frame: Any) -> Table:
    import pandas

    source.limit(frame.size)
    if frame.empty:
        raise source.error("there are no rows of data.")
    index, names = frame.index, joined(list(zip(*frame.columns.to_frame().values, strict=True)))
    counted = [isinstance(a, pandas.RangeIndex) and a.name is None for a in (index, frame.columns)]
    columns = [column for _, column in frame.items()]
    if not counted[0]:
        names = [*map(as_text, index.names), *names]
        columns = [*(index.get_level_values(i).to_series() for i in range(index.nlevels)), *columns]
        source.labels = True if source.labels is None and index.name else source.labels
    stored = [column.dtype.kind in "fiu" for column in columns]
    texts = pyarrow.concat_arrays([*map(_texts, columns), strings([*names, ""])])
    cells = Cells(texts, np.r_[np.repeat(stored, len(frame)), [False] * (len(names) + 1)])
    grid = np.arange(len(frame) * len(names)).reshape(len(names), -1).T
    if not all(counted):
        grid, source.header = np.vstack([grid.size + np.arange(len(names)), grid]), True
    source.header = bool(source.header)
    return Table(source, cells, grid, np.arange(len(grid)) + 1, np.arange(len(names)) + 1)


def _texts(column: Any) -> Any:
    if column.dtype.kind in "fiu":
        return pyarrow.array(column.to_numpy(), from_pandas=True).cast("string").fill_null("")
    return strings(list(map(as_text, column.astype(object).where(column.notna(), None))))


def joined(levels: list[Any]) -> list[str]:
    """One name for each column from several rows of them, less the rows that never vary."""
    rows = [list(map(as_text, level)) for level in levels]
    rows = [row for row in rows if len(set(row)) > 1] or [row for row in rows if any(row)][-1:]
    return [" ".join(filter(None, parts)) for parts in zip(*rows or levels, strict=True)]


def read_json(source: Source) -> Any:
    with source.parsing("JSON"):
        try:
            return json.loads(text := read_text(source))
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return [json.loads(line) for line in text.split("\n") if line.strip()]


def from_json(source: Source, data: Any) -> Table:
    """A list of rows or of records, perhaps under a key beside its names, or columns by name."""
    import pandas

    names: dict[str, Any] = {}
    if isinstance(data, dict) and (nested := [k for k, v in data.items() if depth(v) > 1]):
        key = nested[0] if len(nested) == 1 else source.table
        source.check("table", key in nested, f"one of {listing(nested)}")
        names = {_AXES[k]: v for k, v in data.items() if k in _AXES and k != key and depth(v)}
        data, source.table = data[key], None
    if depth(data) > 1 and not names and all(isinstance(row, list) for row in data):
        source.limit(sum(map(len, data)))
        return find_table(source, as_rows(data))
    with source.parsing("JSON table"):
        return _from_frame(source, pandas.DataFrame(data, **names))


def depth(value: Any) -> int:
    """How deep lists are nested. A record counts as a row."""
    inner = value[0] if isinstance(value, list) and value else None
    return 0 if inner is None else 2 if isinstance(inner, dict) else 1 + depth(inner)
