"""Read LIBSVM text, whose lines are a label and then index:value for each feature that is not 0."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmdtorch.io.readers.cells import Cells, matching, strings
from dmdtorch.io.readers.source import Source
from dmdtorch.io.readers.table import Table

_ENTRY = r"[0-9]{1,18}:[^\s:]+"
_LINE = rf"^[-+.0-9][^\s:]*(\s+qid:[0-9]+)?(\s+{_ENTRY})*$"


def libsvm_table(source: Source, text: str) -> Table | None:
    """The columns "label", "feature 1" and so on, then "group" for a qid; None for other text."""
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
    source.limit(len(numbers) * width, unit=f"cells once {last - first + 1:,} features are dense")
    places = np.where(labels, 0, width - 1)
    places[~labels & ~queries] = features - first + 1
    index = np.full((len(numbers), width), len(parts), dtype=np.int32)
    index[:, width - 1] = -1 if queries.any() else len(parts)
    index[rows, places] = offsets[1:] - 1
    for row in rows[index[rows, places] != offsets[1:] - 1][:1]:
        raise source.error("a feature is listed twice. Keep one value.", numbers[row])
    names = ["label", *(f"feature {i}" for i in range(first, last + 1)), "group"][:width]
    cells = Cells(pa.concat_arrays([parts, strings(["0", ""])]))
    source.note("LIBSVM text, in which a feature that is not listed is 0")
    return Table(source, cells, index, numbers, np.zeros(width, dtype=int), tuple(names))
