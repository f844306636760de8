"""The one reader of tables: CSV, TSV, whitespace-separated text and .xlsx."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import numerals
from dmdtorch.io.readers.delimited import Row, split_text
from dmdtorch.io.readers.files import ZIP_MAGIC, FilePath, locate, read_bytes, read_text
from dmdtorch.io.readers.layout import find_layout
from dmdtorch.io.readers.names import choices, matches, quoted
from dmdtorch.io.readers.workbook import read_sheet

_NOT_PLAIN = re.compile(r"[^0-9eE+.-]")


@dataclass(frozen=True)
class Table:
    """A rectangle of trimmed text cells that remembers where in its file each one stands.

    Attributes:
        source: the file, as messages name it.
        header: the columns' names, or None.
        rows: the cells below the header.
        lines: each row's line in the file, from 1.
        columns: each column's number in the file, from 1.
        titles: the rows above the table.
        separator: what stood between cells; empty for a workbook.
        decimal: the decimal mark if it was given; otherwise the numbers decide.
    """

    source: str
    header: tuple[str, ...] | None
    rows: tuple[Sequence[str], ...]
    lines: tuple[int, ...]
    columns: tuple[int, ...]
    titles: tuple[Row, ...] = ()
    separator: str = ""
    decimal: str | None = None

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.columns)

    def with_header(self) -> "Table":
        """This table with its first row as the header."""
        if len(self.rows) < 2:
            raise InputError(
                f"{self.source}, line {self.lines[0]}: a header with no rows of data below it. "
                "Check that the whole table was saved."
            )
        header = tuple(" ".join(name.split()) for name in self.rows[0])
        return replace(self, header=header, rows=self.rows[1:], lines=self.lines[1:])

    def find(self, name: str) -> int:
        """The position of the column of this name, in any letter case."""
        if self.header is None:
            raise InputError(
                f"{self.source}: no header, so no column is named {name!r}. Add a row of names."
            )
        found = matches(str(name), self.header)
        if not found:
            raise InputError(
                f"{self.source}: no column is named {name!r}. {choices(str(name), self.header)}"
            )
        if len(found) > 1:
            first, second = (self.columns[i] for i in found[:2])
            raise InputError(
                f"{self.source}: columns {first} and {second} are both named {name!r}. Rename one."
            )
        return found[0]

    def find_all(self, names: Sequence[str], option: str) -> list[int]:
        """The positions of the columns that an option lists, each once."""
        found = [self.find(name) for name in ([names] if isinstance(names, str) else names)]
        if not found or len(set(found)) < len(found):
            raise InputError(
                f"{self.source}: the `{option}` option is {list(names)}. List at least one "
                "column, and each only once."
            )
        return found

    def where(self, row: int, column: int) -> str:
        """A cell's place, for the start of a message."""
        name = f" ({quoted(self.header[column])})" if self.header and self.header[column] else ""
        return f"{self.source}, line {self.lines[row]}, column {self.columns[column]}{name}"

    def cells(self, column: int) -> list[str]:
        """One column as it stands."""
        return [row[column] for row in self.rows]

    def texts(self, column: int) -> list[str]:
        """One column, which must have no blanks."""
        cells = self.cells(column)
        if "" in cells:
            raise self._not_a_value(cells.index(""), column)
        return [" ".join(cell.split()) for cell in cells]

    def numbers(self, columns: Sequence[int] | None = None) -> NDArray[np.float64]:
        """The columns (all by default) as finite numbers, `[rows, columns]`."""
        columns = range(self.width) if columns is None else columns
        cells = [row[i] for row in self.rows for i in columns]
        shape = (len(self.rows), len(columns))
        values = self._plain_numbers(cells)
        if values is None:
            decimal = self.decimal or self._find_decimal(cells, columns)
            parsed = [numerals.parse_number(cell, decimal) for cell in cells]
            if None in parsed:
                row, i = divmod(parsed.index(None), len(columns))
                raise self._not_a_value(row, columns[i])
            values = np.array(parsed, dtype=np.float64)
        return values.reshape(shape)

    def _plain_numbers(self, cells: list[str]) -> NDArray[np.float64] | None:
        """The quick way through a large file written by a program."""
        if self.decimal == "," or self.separator == ";" or _NOT_PLAIN.search("".join(cells)):
            return None
        if self.separator != "," and any("," in cell for row in self.rows for cell in row):
            return None
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    def _find_decimal(self, cells: list[str], columns: Sequence[int]) -> str:
        def place(cell: str) -> str:
            row, i = divmod(cells.index(cell), len(columns))
            return self.where(row, columns[i])

        found = numerals.decimal_evidence(cells)
        if "." in found and "," in found:
            first, second = sorted((found["."], found[","]), key=cells.index)
            raise InputError(
                f"{place(second)}: {quoted(second)} and the earlier {quoted(first)} have "
                "different decimal marks. Use one throughout."
            )
        if list(found) != ["?"]:
            return "," if "," in found else "."
        marks = numerals.decimal_evidence(chain.from_iterable(self.rows)).keys() - {"?"}
        if len(marks) == 1:
            return marks.pop()
        # Semicolons are the custom of the places that write decimal commas.
        usual = "," if self.separator == ";" else "."
        if usual in found["?"]:
            return usual
        raise InputError(
            f"{place(found['?'])}: {quoted(found['?'])} may have a decimal mark or a thousands "
            "separator. Set the `decimal` option to point or comma."
        )

    def _not_a_value(self, row: int, column: int) -> InputError:
        cell = self.rows[row][column]
        if not cell:
            cause = "the cell is blank. Fill it in, or delete the row."
        elif numerals.is_number(cell):
            cause = f"{quoted(cell)} has the other decimal mark. Check the `decimal` option."
        else:
            cause = f"{quoted(cell)} is not a finite number. Correct it, or delete the row."
        return InputError(f"{self.where(row, column)}: {cause}")


def read_table(
    path: FilePath,
    *,
    header: bool | None = None,
    row_labels: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Table:
    """Read a table, without its title, comments and empty rows.

    Args:
        path: CSV, TSV, whitespace-separated text or .xlsx; the content decides which.
        header: whether the first row names the columns. By default it does if it has no numbers.
        row_labels: allow a header without a cell above the rows' labels, as R writes it.
        encoding: the text's encoding, where it is not UTF-8, UTF-16 or Windows-1252.
        decimal: "point" or "comma" (or the mark itself), where the numbers leave it open.
        sheet: a workbook's sheet, by name or by position from 1.
    """
    file = locate(path)
    source = str(file)
    decimal = numerals.check_decimal(source, decimal)
    if read_bytes(file, len(ZIP_MAGIC)) == ZIP_MAGIC:
        rows, separator = read_sheet(file, sheet), ""
    elif sheet is not None:
        raise InputError(f"{file}: not an .xlsx workbook. Leave out the `sheet` option.")
    else:
        rows, separator = split_text(source, read_text(file, encoding), decimal)
    rows, columns, titles = find_layout(source, rows, separator, row_labels=row_labels)
    table = Table(
        source,
        None,
        tuple(row.cells for row in rows),
        tuple(row.line for row in rows),
        tuple(columns),
        tuple(titles),
        separator,
        decimal,
    )
    if header is None:
        top = rows[0].cells
        header = any(map(numerals.is_word, top)) and not any(map(numerals.is_number, top))
    return table.with_header() if header else table
