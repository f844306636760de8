"""Read a table of examples for classification, each with a label and a group."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.files import FilePath
from dmdtorch.io.readers.names import check_spelling, distinct, fold, quoted
from dmdtorch.io.readers.numerals import is_missing, is_number
from dmdtorch.io.readers.table import Table, read_table

# In a table this long, a column whose every value differs identifies rows and classifies nothing.
_IDENTIFIER_ROWS = 20


@dataclass(frozen=True)
class Dataset:
    """Examples for classification.

    Attributes:
        features: `[rows, d]`, unscaled.
        labels: positions in `class_names`, `[rows]`.
        groups: positions in `group_names`, `[rows]`.
        feature_names: a column's name, or `column=value` for a one-hot feature.
        class_names: the labels' values, sorted.
        group_names: the groups' values, sorted.
    """

    features: NDArray[np.float64]
    labels: NDArray[np.int64]
    groups: NDArray[np.int64]
    feature_names: tuple[str, ...]
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]


def read_dataset(
    path: FilePath,
    *,
    label: str,
    group: str,
    features: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
) -> Dataset:
    """Read a table with a header and a row per example.

    Args:
        path: the table.
        label: the column of classes.
        group: the column of groups; it may be the label's.
        features: the columns to learn from; by default all others but an unnamed row index.
            Columns of text are one-hot encoded.
        encoding, decimal, sheet: as for `read_table`.
    """
    table = read_table(path, header=True, encoding=encoding, decimal=decimal, sheet=sheet)
    label_column, group_column = table.find(label), table.find(group)
    columns = _feature_columns(table, features, label_column, group_column)
    labels, class_names = _categories(table, label_column, "Name a column of classes")
    groups, group_names = _categories(table, group_column, "Name a column of groups")
    if len(class_names) < 2:
        raise InputError(
            f"{table.where(0, label_column)}: every label is {quoted(class_names[0])}. Give "
            "examples of at least two classes."
        )
    values, names = _features(table, columns)
    return Dataset(values, labels, groups, names, class_names, group_names)


def _feature_columns(
    table: Table, wanted: Sequence[str] | None, label: int, group: int
) -> list[int]:
    if wanted is not None:
        columns = table.find_all(wanted, "features")
        if label in columns:
            raise InputError(f"{table.source}: the `features` option lists the label. Remove it.")
        return columns
    columns = [i for i in range(table.width) if i not in (label, group)]
    unnamed = table.header and fold(table.header[0]) in ("", "unnamed0")
    if unnamed and 0 in columns and len(set(table.cells(0))) == len(table.rows):
        columns.remove(0)
    if not columns:
        raise InputError(f"{table.source}: only the label and the group. Add feature columns.")
    return columns


def _is_numeric(cells: list[str]) -> bool:
    """Whether numbers are at least as common as words, so that the words are the mistakes."""
    counts = Counter(cell for cell in cells if not is_missing(cell))
    return 2 * sum(count for cell, count in counts.items() if is_number(cell)) >= counts.total()


def _features(table: Table, columns: list[int]) -> tuple[NDArray[np.float64], tuple[str, ...]]:
    numeric = [i for i in columns if _is_numeric(table.cells(i))]
    blocks = dict(zip(numeric, table.numbers(numeric).T, strict=True))
    fix = "Leave it out with the `features` option"
    texts = {i: _categories(table, i, fix) for i in columns if i not in blocks}
    width = len(numeric) + sum(len(values) for _, values in texts.values())
    limits.check_size(table.source, width * len(table.rows), limits.ARRAY_ENTRIES, "feature values")
    features, names = np.zeros((len(table.rows), width)), list[str]()
    for i in columns:
        name = (table.header and table.header[i]) or f"column {table.columns[i]}"
        if i in blocks:
            features[:, len(names)] = blocks[i]
            names.append(name)
        else:
            codes, values = texts[i]
            features[np.arange(len(codes)), len(names) + codes] = 1.0
            names.extend(f"{name}={value}" for value in values)
    return features, distinct(names)


def _categories(table: Table, column: int, fix: str) -> tuple[NDArray[np.int64], tuple[str, ...]]:
    """Each row's category and the sorted categories. Numbers sort by value, and 1.0 is 1."""
    cells = table.texts(column)
    present = {cell for cell in cells if not is_missing(cell)}
    if present and all(map(is_number, present)):
        values, codes = np.unique(table.numbers([column])[:, 0], return_inverse=True)
        names = tuple(repr(value).removesuffix(".0") for value in values.tolist())
    else:
        check_spelling(table.source, cells, table.lines)
        names = tuple(sorted(set(cells)))
        index = {name: i for i, name in enumerate(names)}
        codes = np.array([index[cell] for cell in cells])
    if len(names) > limits.CATEGORIES or len(names) == len(cells) >= _IDENTIFIER_ROWS:
        raise InputError(
            f"{table.where(0, column)}: {len(names):,} different values in {len(cells):,} rows "
            f"are too many for categories. {fix}."
        )
    return codes.astype(np.int64), names
