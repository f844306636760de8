"""Read a table of examples for classification, each with a label and a group."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from dmdtorch.io.readers import limits
from dmdtorch.io.readers.cells import NUMBER, WORD
from dmdtorch.io.readers.delimited import split_text
from dmdtorch.io.readers.formats import read_grid
from dmdtorch.io.readers.holes import complete_rows
from dmdtorch.io.readers.layout import find_table
from dmdtorch.io.readers.libsvm import Listed, read_libsvm
from dmdtorch.io.readers.names import check_spelling, distinct, is_counting, listing, quoted, span
from dmdtorch.io.readers.source import Source, read_text
from dmdtorch.io.readers.table import Table

# In a table this long, a column whose every value differs identifies rows and classifies nothing.
_IDENTIFIER_ROWS = 20
_IDENTIFIER = r"(?i:unnamed\W*0|(.*[\W_])?(uu)?id|id[\W_].*|index|idx|row\W?names?)|.*[a-z]I[dD]"
_NUMBERING = r"(?i)(.*[\W_])?(no|nr|num|key|#)\W*|.*(number|[^aeiou]id)|obs|case|row|serial"


@dataclass(frozen=True)
class Dataset:
    """Unscaled `features` `[rows, d]`, and labels and groups as positions in their sorted names.

    The features of a large LIBSVM file are a SciPy sparse matrix.
    """

    features: Any
    labels: np.ndarray
    groups: np.ndarray
    feature_names: tuple[str, ...]
    class_names: tuple[str, ...]
    group_names: tuple[str, ...]
    readings: tuple[str, ...] = ()


def read_dataset(
    path: Any, *, label: Any, group: Any, features: Any = None, missing: Any = None, **options: Any
) -> Dataset:
    """Read a row per example. Columns of text are one-hot encoded, as `column=value`."""
    source = Source(path, **options)
    text = read_text(source) if source.format == "" else ""
    if listed := read_libsvm(source, text):
        return _from_listed(listed, label, group, features, missing)
    table = find_table(source, split_text(source, text)) if text else read_grid(source)
    table = table.with_header(_has_header(table, [label, *np.ravel(group)]))
    target, members = table.find(label), table.find_all(group, "group")
    columns = _feature_columns(table, features, [target, *members])
    # Where numbers are at least as common as words, the words are the mistakes.
    numbers, words = ((table.kinds == kind).sum(0) for kind in (NUMBER, WORD))
    numeric = [i for i in columns if numbers[i] >= words[i]]
    kept, values = _complete(table, numeric, [*columns, target, *members], missing)
    table = table if len(kept) == len(table) else table.take(kept)
    return _dataset(table, target, members, *_encoded(table, columns, numeric, values))


def _from_listed(listed: Listed, label: Any, group: Any, features: Any, missing: Any) -> Dataset:
    head = listed.head
    # The format has no groups, unless it has queries.
    group = label if str(group) == "group" and "group" not in head.names else group
    taken = [head.find(label), *head.find_all(group, "group")]
    columns = _feature_columns(head, features, taken)
    # Only these columns are made dense.
    dense = list(dict.fromkeys(taken + (doubtful := listed.doubtful(columns))))
    table, (target, *members) = listed.table(dense), map(dense.index, taken)
    kept = _complete(table, [*map(dense.index, doubtful)], [target, *members], missing)[0]
    names = tuple(head.names[i] for i in columns)
    return _dataset(table.take(kept), target, members, listed.numbers(kept, columns), names)


def _complete(
    table: Table, numeric: list[int], others: list[int], missing: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The rows without holes in these columns, and their `numeric` ones."""
    numbers, words = ((table.kinds == kind).any(0) for kind in (NUMBER, WORD))
    used = list(dict.fromkeys(numeric + [i for i in others if numbers[i] and not words[i]]))
    texts, fix = sorted(set(others) - set(used)), "choose columns with the `features` option"
    kept, values = complete_rows(table, used, texts, missing, fix)
    return kept, values[:, : len(numeric)]


def _dataset(
    table: Table, target: int, members: list[int], values: Any, names: tuple[str, ...]
) -> Dataset:
    labels, class_names = _categories(table, target, "Name a column of classes as `label`")
    if len(class_names) < 2:
        cause = f"every label is {quoted(class_names[0])}"
        raise table.error(0, target, f"{cause}. Give examples of at least two classes.")
    parts = [_categories(table, i, "Name a column of groups as `group`") for i in members]
    combined = np.ravel_multi_index([c for c, _ in parts], [len(names) for _, names in parts])
    _, found, groups = np.unique(combined, return_index=True, return_inverse=True)
    group_names = tuple(" / ".join(names[codes[row]] for codes, names in parts) for row in found)
    readings = table.source.readings(
        f"{len(table):,} rows; {len(names):,} features {span(values)} ({listing(names, 4)}); "
        f"{len(class_names)} classes in {quoted(table.names[target])} ({listing(class_names, 4)}); "
        f"{len(found)} groups by {listing([table.names[i] for i in members])} "
        f"({listing(group_names, 4)})"
    )
    return Dataset(values, labels, groups, names, class_names, group_names, readings)


def _has_header(table: Table, wanted: list[Any]) -> bool:
    """Columns that are asked for by name need one. By position, the first row decides."""
    if table.source.header is not None:
        return table.source.header
    if not all(str(name).isdecimal() and int(name) <= table.width for name in wanted):
        return True
    top, numeric = table.kinds[0], (table.kinds[1:] == NUMBER).any(0)
    if numeric.any():
        counted = table.width > 2 and is_counting(table.values(0, slice(int(not top[0]), None)))
        return counted or WORD in top[numeric]
    return not any(name in table.column(i)[1:] for i, name in enumerate(table.row(0)))


def _feature_columns(table: Table, wanted: Any, taken: list[int]) -> list[int]:
    source = table.source
    if wanted is not None:
        if taken[0] in (columns := table.find_all(wanted, "features")):
            raise source.error("the `features` option lists the label. Remove it.")
        return columns
    columns = [i for i in range(table.width) if i not in taken]
    for i in columns[:] if len(table) else ():
        name, values = table.header[i] if table.header else "?", table.values(slice(1000), i)
        whole, steps = not (values % 1 > 0).any(), set(np.diff(values))
        counted = is_counting(values) or (values[0] >= 100 and len(steps) == 1 and min(steps) >= 1)
        named = (whole and re.fullmatch(_IDENTIFIER, name)) or not (i or name)
        index = not (i or name) and not (values % 1).any()
        varied = index or (named and 2 * len(set(table.column(i, slice(1000)))) > len(values))
        numbering = re.fullmatch(_NUMBERING, name) and len(np.unique(values // 1)) == len(values)
        stated = None if i else source.labels
        if stated or (stated is None and (varied or (counted and numbering))):
            columns.remove(i)
            source.note(f"{quoted(table.names[i])} left out as an identifier")
        elif stated is None and (counted or numbering) and len(table) >= _IDENTIFIER_ROWS:
            remedy = "List the columns to learn from with the `features` option."
            source.warn(f"{quoted(table.names[i])} may identify the rows, yet is a feature", remedy)
    if not columns:
        raise source.error("no feature is left. Add a column, or set the `features` option.")
    return columns


def _encoded(table: Table, columns: list[int], numeric: list[int], values: Any) -> tuple[Any, Any]:
    fix = "Leave it out with the `features` option"
    texts = {i: _categories(table, i, fix) for i in sorted(set(columns) - set(numeric))}
    names, starts = list[str](), {}
    for i in columns:
        starts[i], name = len(names), table.names[i]
        names += [f"{name}={value}" for value in texts[i][1]] if i in texts else [name]
    table.source.limit(len(names) * len(table), limits.ARRAY_ENTRIES, "feature values")
    if texts:
        table.source.note(f"{listing([table.names[i] for i in texts])} one-hot encoded")
        numbers, values = values, np.zeros((len(table), len(names)))
        values[:, [starts[i] for i in numeric]] = numbers
        for i, (codes, _) in texts.items():
            values[np.arange(len(table)), starts[i] + codes] = 1
    return values, distinct(names)


def _categories(table: Table, column: int, fix: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's category and the sorted categories. Numbers sort by value, and 1.0 is 1."""
    if numeric := (table.kinds[:, column] == NUMBER).all():
        values, codes = np.unique(table.numbers([column])[:, 0], return_inverse=True)
        names = [repr(value).removesuffix(".0") for value in values.tolist()]
    else:
        codes, names = table.levels(column)
        check_spelling(table.source, names, codes, table.lines)
        codes, names = np.argsort(np.argsort(names))[codes], sorted(names)
    count = f"{len(names):,} different values in {len(table):,} rows"
    if len(names) > limits.CATEGORIES or len(names) == len(table) >= _IDENTIFIER_ROWS:
        raise table.error(0, column, f"{count} are too many for categories. {fix}.")
    if numeric and len(names) > 5:
        rare = np.bincount(codes).min() < 3 and not is_counting(values)
        many = len(names) > (10 if (values % 1).any() else 20)
        if 2 * len(names) > len(table) or (rare and many):
            cause = f"{quoted(table.names[column])} has {count}, like a measurement"
            table.source.warn(f"{cause}, and each is taken as a category", f"{fix}.")
    return codes, tuple(names)
