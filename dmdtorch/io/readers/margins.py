"""Leave out what people write beside a payoff table: margins, a solution and text."""

import re

import numpy as np

from dmdtorch.io.readers.cells import BLANK, NUMBER, PAIR, WORD, matching
from dmdtorch.io.readers.names import fold, listing, quoted
from dmdtorch.io.readers.table import Table

_MARGIN = "(row|col|column|grand)?(min|max|total|sum|summe|gesamt|mean|average|avg|all|worst|best)"
_MARGIN += "(s|imum|ima|case)?(of|per|in)?(rows?|cols?|columns?)?|maxi?min|mini?max|security.*"
_HINT = r"(?i)\b(min|max|worst|best|total|mean|average)\b|m(in|ax)im[ua]|summe"
_NOTES = "(remark|note|comment|description|explanation|bemerkung|kommentar|remarque|nota)(s|en|e)?"
# Names that are no strategy's; that are none if their numbers sum to 1; and that may be either.
_WORKED = r"prob(abilit(y|ies)|s)?\W*|expected\W(payoff|value|utility|gain|loss).*|oddments?"
_MIX = r".*(\bprob|wahrscheinlich|equilibrium|optimal).*|[pqxyσπ]\W*(\*|_?[ij])\W*|pr?\(.*\)"
_MAY_MIX = r".*(\bmix|frequenc|weight|share|odds).*|strategy|[pqxy]"
_RENAME = "Delete it if it is a margin. A strategy needs a name that no margin has."


def without_text(table: Table) -> Table:
    """Leave out the columns that are named as notes, and any last ones that hold only text."""
    top, numeric = table.row(0), 2 * (table.kinds[1:] == NUMBER).sum(0) >= len(table)
    named = [i for i in range(1, table.width) if re.fullmatch(_NOTES, fold(top[i]))]
    if notes := [i for i in named if not numeric[i]]:
        table.source.note(f"{listing([top[i] for i in notes])} left out")
        table = table.take(columns=np.delete(np.arange(table.width), notes))
    while table.width > 2 and len(table) > 1:
        name, kinds, index = table.row(0)[-1], table.kinds[1:], table.index[1:]
        worded = kinds[:, -1] == WORD
        if not (worded | (kinds[:, -1] == BLANK)).all() or table.kinds[0, -1] == NUMBER:
            break
        # A cell such as "5 pts" is a payoff that is spelled wrongly.
        texts = matching(table.cells.at(index[worded, -1]), r"^[^\pN]*\pL").all()
        payoffs = ((kinds[:, -2] == NUMBER) | matching(table.cells.at(index[:, -2]), PAIR)).all()
        if not (payoffs and texts and (worded.any() or table.kinds[0, -2] == NUMBER)):
            break
        what = f"the column {quoted(name)}" if name else "the last column"
        remedy = "If it is a strategy, write its payoffs as numbers; if not, name it 'Notes'."
        table.source.warn(f"{what} holds only text, and is left out", remedy)
        table = table.take(columns=slice(-1))
    return table


def without_solution(table: Table, labels: bool, header: bool) -> Table:
    """Leave out rows and columns that give a worked example's probabilities."""
    values = table.values(slice(header, None), slice(labels, None))
    names = table.column(0)[header:] * labels, table.row(0)[labels:] * header
    hinted = [[bool(re.fullmatch(f"{_MIX}|{_WORKED}", n.lower())) for n in own] for own in names]
    kept = [np.ones(size, dtype=bool) for size in table.index.shape]
    for axis, side in enumerate(("row", "column")):
        # Where two margins meet stands the game's value, or nothing.
        others = [
            not (hint or re.fullmatch(_MARGIN, fold(name)))
            for name, hint in zip(names[1 - axis], hinted[1 - axis], strict=True)
        ]
        lines = np.moveaxis(values, axis, 0)[:, others or slice(None)]
        # Probabilities are rounded when they are written down.
        sums = np.isclose(lines.sum(1), 1, 0.015) | np.isclose(lines.sum(1), 100, 0.015)
        sums &= (lines >= 0).all(1)
        fractions = (lines % 1 > 0).any(1)
        for at, name in enumerate(names[axis] or [""] * len(lines)) if len(lines) > 2 else ():
            what, last = (
                f"the {side} {quoted(name)}" if name else f"the last {side}",
                at == len(lines) - 1,
            )
            mix = sums[at] and name and hinted[axis][at] and not all(hinted[axis])
            odd = re.fullmatch(_MAY_MIX, name.lower()) or (last and not fractions[:-1].any())
            if mix or re.fullmatch(_WORKED, name.lower()):
                kept[axis][at + (header, labels)[axis]] = False
                table.source.warn(f"{what} is left out as part of a solution", _RENAME)
            elif (sums[at] and fractions[at] and odd) or (last and name == "EV"):
                table.source.warn(f"{what} may be part of a solution, yet is a strategy", _RENAME)
    return table if all(own.all() for own in kept) else table.take(*kept)


def without_margins(table: Table, labels: bool, header: bool) -> Table:
    """Leave out last rows and columns such as "Row min" that are worked out from the others."""
    values = table.values(slice(header, None), slice(labels, None))
    names = table.column(0)[header:] * labels, table.row(0)[labels:] * header
    shape, kept = list(values.shape), list(values.shape)
    for axis, own in enumerate(names):
        while len(own) >= shape[axis] > 1 and re.fullmatch(_MARGIN, fold(own[shape[axis] - 1])):
            shape[axis] -= 1
    for axis, side in enumerate(("row", "column")):
        lines = np.moveaxis(values, axis, 0)[:, : shape[1 - axis]]
        for at in reversed(range(len(lines))[min(shape[axis], len(lines) - 1) :]):
            rest, name = lines[: min(at, shape[axis])], names[axis][at] if names[axis] else ""
            found = _summary_of(rest, lines[at], fold(name)) if min(rest.shape) > 1 else None
            what = f"the {side} {quoted(name)}" if name else f"the last {side}"
            if fold(name) in ("total", "totals", "grandtotal", "sum") and not found:
                raise table.source.error(f"{what} looks like a total. Delete it, or rename it.")
            # Among a few small numbers, one row is the least of the others by chance.
            varied = len(set(lines[at])) > (2 if found == "sum" else 3)
            telling = re.search(_HINT, name) or (varied and not (rest == lines[at]).all(1).any())
            if found and at >= shape[axis] and at == kept[axis] - 1:
                kept[axis] = at
                table.source.warn(f"{what} is left out as the {found} of the others", _RENAME)
            elif (found and telling) or (at >= shape[axis] and re.search("row|col", fold(name))):
                table.source.warn(f"{what} may be the {found or 'margin'} of the others", _RENAME)
    return table.take(slice(header + kept[0]), slice(labels + kept[1]))


def _summary_of(rest: np.ndarray, line: np.ndarray, name: str) -> str | None:
    summaries = {"least": rest.min(0), "greatest": rest.max(0), "sum": rest.sum(0)}
    summaries.pop({"min": "greatest", "max": "least"}.get(name, ""), None)
    # A mean is rounded when it is written down.
    slack = 0.005 * (line % 1 != 0) * min(1, np.ptp(rest))
    summaries["mean"] = np.clip(line, rest.mean(0) - slack, rest.mean(0) + slack)
    return next((kind for kind, own in summaries.items() if np.allclose(own, line, 1e-9, 0)), None)
