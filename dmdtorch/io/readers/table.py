"""A rectangle of cells that remembers where in its file each one stands."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute as pc

from dmdtorch.errors import InputError
from dmdtorch.io.readers.cells import BLANK, NUMBER, WORD, Cells, strings
from dmdtorch.io.readers.names import check_spelling, choices, listing, matches, quoted
from dmdtorch.io.readers.source import Source


@dataclass
class Table:
    """Rows and columns as an `index` into the file's cells, so that cutting copies no text.

    `lines` and `columns` number them as the file does; a column numbered 0 is a graph's attribute.
    `titles` are the cells of the lines above the table, and `units` those under the header.
    """

    source: Source
    cells: Cells
    index: np.ndarray
    lines: np.ndarray
    columns: np.ndarray
    header: tuple[str, ...] | None = None
    titles: dict[int, list[str]] = field(default_factory=dict)
    units: dict[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, source: Source, header: list[str], texts: list[str], lines: Any) -> "Table":
        """Named attributes, from their texts row by row."""
        index = np.arange(len(texts)).reshape(len(lines), len(header))
        cells, columns = Cells(strings([*texts, ""])), np.zeros(len(header), dtype=int)
        return cls(source, cells, index, np.asarray(lines), columns, tuple(header))

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.columns)

    @cached_property
    def kinds(self) -> np.ndarray:
        return self.cells.kinds[self.index]

    @cached_property
    def names(self) -> list[str]:
        header = self.header or [""] * self.width
        return [name or f"column {at}" for name, at in zip(header, self.columns, strict=True)]

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> "Table":
        header = self.header and tuple(np.array(self.header, dtype=object)[columns])
        index, lines, at = self.index[rows][:, columns], self.lines[rows], self.columns[columns]
        return replace(self, index=index, lines=lines, columns=at, header=header)

    def row(self, row: int) -> list[str]:
        # numpy.savetxt writes its header as a comment.
        texts = self.cells.at(self.index[row]).to_pylist()
        return [" ".join(text.removeprefix("# ").split()) for text in texts]

    def column(self, column: int, rows: Any = slice(None)) -> list[str]:
        return self.cells.at(self.index[rows, column]).to_pylist()

    def values(self, rows: Any = slice(None), columns: Any = slice(None)) -> np.ndarray:
        """A first look at the numbers, for guessing: under either decimal mark, NaN for others."""
        point = self.cells.point[index := self.index[rows, columns]]
        return np.fmin(point, self.cells.comma[index]) if self.cells.has_commas else point

    def with_header(self, header: bool = True) -> "Table":
        """This table with its first row as the header, if it is one."""
        self.source.note(f"line {self.lines[0]} is the header" if header else "no header")
        if not header:
            return self
        if len(self) < 2:
            raise self.source.error("a header with no rows of data below it.", self.lines[0])
        top, unnumbered = self.row(0), np.flatnonzero((self.kinds != NUMBER).all(1))
        last = self.cells.at(self.index[unnumbered, -1])
        for row in unnumbered[np.asarray(pc.equal(last, top[-1]))]:
            if row and self.width > 1 and self.row(row) == top:
                raise self.source.error("the header again. Delete it.", self.lines[row])
        return replace(self.take(slice(1, None)), header=tuple(top))

    def find(self, name: str | int) -> int:
        """The column of this name, in any letter case, or else at this position from 1."""
        found = matches(str(name), self.names)
        if not found and str(name).isdecimal() and 1 <= int(name) <= self.width:
            return int(name) - 1
        if not found:
            hint = choices(str(name), self.names) if self.header else "There is no header."
            raise self.source.error(f"no column is named {name!r}. {hint} Or give its position.")
        if len(found) > 1:
            at = self.columns[found]
            raise self.source.error(f"columns {at[0]} and {at[1]} are both named {name!r}.")
        return found[0]

    def find_all(self, names: Any, option: str) -> list[int]:
        found = [self.find(name) for name in np.ravel(names).tolist()]
        self.source.check(option, 0 < len(found) == len(set(found)), "columns, each listed once")
        return found

    def where(self, row: int, column: int) -> str:
        name = quoted(self.header[column]) if self.header and self.header[column] else ""
        at = self.columns[column]
        place = f"column {at}{name and f' ({name})'}" if at else f"attribute {name}"
        return f"{self.source.name}, line {self.lines[row]}, {place}"

    def error(self, row: Any, column: Any, message: str) -> InputError:
        return InputError(f"{self.where(row, column)}: {message}")

    def levels(self, columns: Any) -> tuple[np.ndarray, list[str]]:
        """Each cell's position among the different texts, and those in order of appearance."""
        for row, i in np.argwhere(self.kinds[:, np.ravel(columns)] == BLANK)[:1]:
            raise self._not_a_value(row, np.ravel(columns)[i])
        found = self.cells.at(index := self.index[:, columns]).dictionary_encode()
        names: dict[str, int] = {}
        texts = (" ".join(text.split()) for text in found.dictionary.to_pylist())
        merged = np.array([names.setdefault(text, len(names)) for text in texts], dtype=np.int64)
        return merged[np.asarray(found.indices)].reshape(index.shape), list(names)

    def texts(self, column: int) -> list[str]:
        codes, names = self.levels(column)
        return [names[code] for code in codes.tolist()]

    def numbers(self, columns: Any = None, *, holes: bool = False) -> np.ndarray:
        """The columns (all by default) as finite numbers; with `holes`, NaN for a missing one."""
        columns = np.arange(self.width) if columns is None else np.asarray(columns, dtype=int)
        index = self.index.take(columns, axis=1)
        comma = (self.source.decimal or self._find_decimal(index, columns)) == ","
        if comma or self.cells.has_commas:
            self.source.note("decimal commas" if comma else "commas part thousands")
        values = (self.cells.comma if comma else self.cells.point)[index]
        wrong = np.isnan(values)
        if wrong.any() and (wrong := wrong & (self.kinds[:, columns] >= WORD * holes)).any():
            row, i = np.argwhere(wrong)[0]
            raise self._not_a_value(row, columns[i])
        return values

    def _find_decimal(self, index: np.ndarray, columns: np.ndarray) -> str:
        if not self.cells.has_commas and self.cells.separator != ";":
            return "."
        for scope in (index, self.index):
            point, comma = self.cells.point[scope], self.cells.comma[scope]
            needs = [np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)]
            if scope is index and needs[0].any() and needs[1].any():
                row, i = divmod(max(int(cells.argmax()) for cells in needs), len(columns))
                cause = "this number and an earlier one have different decimal marks"
                raise self.error(row, columns[i], f"{cause}. Use one throughout.")
            if needs[0].any() != needs[1].any():
                return "." if needs[0].any() else ","
            if scope is index and not len(unclear := np.argwhere(abs(point - comma) > 0)):
                return "."
        row, i = unclear[0]
        # Semicolons are the custom of the places that write decimal commas.
        cell, usual = self.row(row)[columns[i]], "," if self.cells.separator == ";" else "."
        if usual in cell:
            return usual
        cause = f"{quoted(cell)} may have a decimal mark or a thousands separator"
        raise self.error(row, columns[i], f"{cause}. Set the `decimal` option to point or comma.")

    def _not_a_value(self, row: int, column: int) -> InputError:
        cell, kind = quoted(self.row(row)[column]), self.kinds[row, column]
        cause = f"{cell} is not a finite number. Correct it, or delete the row."
        if kind == BLANK:
            cause = "the cell is blank. Fill it in, or delete the row."
        elif kind == NUMBER:
            cause = f"{cell} has the other decimal mark. Check the `decimal` option."
        elif 0 in (row, column):
            cause += " If it is a name, set the `header` or `labels` option to true."
        return self.error(row, column, cause)

    def pivot(self, keys: list[int], column: int) -> tuple[np.ndarray, list[list[str]]]:
        """A long table's row for each combination of the keys (-1 for none), and their values."""
        codes, names = zip(*map(self.levels, keys), strict=True)
        for own, axis in zip(codes, names, strict=True):
            check_spelling(self.source, axis, own, self.lines)
        self.source.limit(np.prod(shape := list(map(len, names)), dtype=object))
        rows = np.full(shape, -1)
        rows[codes] = np.arange(len(self))
        for row in np.flatnonzero(rows[codes] != np.arange(len(self)))[:1]:
            cause = f"{listing([self.row(row)[key] for key in keys])} is listed twice"
            raise self.error(row, column, f"{cause}. Keep one row for each combination.")
        self.source.note(f"a long table, with the values in {quoted(self.names[column])}")
        return rows, list(names)
