"""Read LIBSVM text, whose lines are a label and then index:value for each feature that is not 0."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from dmdtorch.io.readers import limits
from dmdtorch.io.readers.cells import NUMBER, Cells, matching, strings
from dmdtorch.io.readers.holes import CODES
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

_SMALL = 2**20
_ENTRY = r"[0-9]{1,18}:[^\s:]+"
_LINE = rf"^[-+.0-9][^\s:]*(\s+qid:[0-9]+)?(\s+{_ENTRY})*$"


@dataclass(frozen=True)
class Listed:
    """A table of which only some cells are listed: "label", "feature 1", …, and "group" for a qid.

    Attributes:
        head: the table's cells and its header, without rows.
        lines: each row's line in the file.
        index: for each listed cell, its place in `head.cells`, counted from 1.
    """

    head: Table
    lines: np.ndarray
    index: sparse.csr_array

    def table(self, columns: list[int]) -> Table:
        """These columns with all their cells."""
        self.head.source.limit(len(self.lines) * len(columns))
        head, index = self.head.take(columns=columns), self.index[:, columns].toarray() - 1
        # The last cell is blank, and the one before it is 0.
        index[(index < 0) & np.not_equal(head.names, "group")] = len(head.cells.texts) - 2
        return replace(head, index=index, lines=self.lines)

    def doubtful(self, columns: list[int]) -> list[int]:
        """Those of the columns that hold something other than a number, or a code for a hole."""
        cells, at = self.head.cells, self.index.data - 1
        odd = (cells.kinds[at] != NUMBER) | np.isin(cells.point[at], CODES)
        return np.intersect1d(self.index.indices[odd], columns).tolist()

    def numbers(self, rows: np.ndarray, columns: list[int]) -> Any:
        """A sparse matrix; or an array, where that is small or takes hardly more room."""
        part = self.index[rows][:, columns]
        lines = self.lines[rows].repeat(np.diff(part.indptr))
        head = Table(self.head.source, self.head.cells, part.data[:, None] - 1, lines, np.zeros(1))
        values = replace(head, header=("value",)).numbers()[:, 0]
        matrix = sparse.csr_array((values, part.indices, part.indptr), part.shape)
        cells = len(rows) * len(columns)
        if cells <= max(_SMALL, 4 * part.nnz):
            return matrix.toarray()
        self.head.source.note(f"kept sparse, with {part.nnz:,} of {cells:,} values listed")
        return matrix


def read_libsvm(source: Source, text: str) -> Listed | None:
    """None if the text is of another format."""
    sample = [line.partition("#")[0].strip() for line in text[: 2**20].split("\n", 50)[:50]]
    fitting = [bool(re.match(_LINE, line)) for line in sample if ":" in line]
    if 2 * sum(fitting) <= len(fitting) or source.header or not any(fitting):
        return None
    lines = pc.utf8_trim_whitespace(strings(re.sub("#.*", "", text).split("\n")))
    valid, filled = matching(lines, _LINE), np.asarray(pc.binary_length(lines)) > 0
    if filled[: valid.argmax()].any():
        # A title may stand above the examples, but a damaged example may not.
        filled[: valid.argmax()] &= matching(lines, "^[-+.0-9].*[0-9]:")[: valid.argmax()]
        source.note(f"the text above line {valid.argmax() + 1} left out")
    for row in np.flatnonzero(filled & ~valid)[:1]:
        raise source.error("not a label followed by index:value pairs. Correct it.", row + 1)
    numbers, words = np.flatnonzero(valid) + 1, pc.ascii_split_whitespace(lines.filter(valid))
    parts = pc.split_pattern(words.flatten(), ":")
    offsets, parts = np.asarray(parts.offsets), parts.flatten()
    rows = np.repeat(np.arange(len(numbers)), np.diff(np.asarray(words.offsets)))
    keys, labels = parts.take(offsets[:-1]), np.diff(offsets) == 1
    for row in rows[labels & matching(keys, ",")][:1]:
        raise source.error("several labels. Give each example one.", numbers[row])
    queries = np.asarray(pc.equal(keys, "qid"))
    features = np.asarray(keys.filter(~labels & ~queries).cast("int64"))
    # scikit-learn counts features from 0, and LIBSVM from 1.
    first, last = int(features.min(initial=1)), int(features.max(initial=0))
    width = last - first + 2 + int(queries.any())
    source.limit(last - first + 1, limits.FEATURES, "features")
    places = np.where(labels, 0, width - 1)
    places[~labels & ~queries] = features - first + 1
    index = sparse.csr_array((offsets[1:], (rows, places)), (len(numbers), width))
    for row in np.flatnonzero(np.diff(index.indptr) < np.bincount(rows))[:1]:
        raise source.error("a feature is listed twice. Keep one value.", numbers[row])
    names = ["label", *(f"feature {i}" for i in range(first, last + 1)), "group"][:width]
    cells = Cells(pa.concat_arrays([parts, strings(["0", ""])]))
    source.note("LIBSVM text, in which a feature that is not listed is 0")
    empty = np.zeros((0, width), dtype=int)
    head = Table(source, cells, empty, numbers[:0], np.zeros(width, dtype=int), tuple(names))
    return Listed(head, numbers, index)
