"""A result as a few readable lines."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from dmdtorch.run.record.result import Result

_SHOWN = 8


def _printable(name: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= 48 else f"{text[:23]}…{text[-23:]}"


def _action(point: Tensor, names: Sequence[str] | None) -> str:
    values = point.flatten().tolist()
    if len(values) <= _SHOWN and not names:
        return "  ".join(f"{value:.6f}" if abs(value) < 1e6 else f"{value:.6g}" for value in values)
    shown = list(range(len(values)))
    if len(values) > _SHOWN:
        shown = sorted(shown, key=lambda i: -abs(values[i]))[:_SHOWN]
        shown = [i for i in shown if abs(values[i]) >= 1e-4 * abs(values[shown[0]])]
    parts = [f"{_printable(names[i]) if names else f'[{i}]'} {values[i]:.4f}" for i in shown]
    if len(shown) < len(values):
        parts.append(f"({len(values) - len(shown)} smaller)")
    return (", " if sum(map(len, parts)) < 160 else "\n" + " " * 9).join(parts)


def short_path(path: Path) -> str:
    """A path to copy into a shell."""
    return shlex.quote(
        str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    )


def result_text(result: Result) -> str:
    certified = result.gap_kind == "certificate"
    meaning = "certified" if certified else "stationarity only: the game is not convex-concave"
    source = "last estimates" if result.answer == "last" else "averages"
    when = "" if result.answer_round == result.steps else f" at round {result.answer_round:,}"
    ending = {None: "", True: ", converged", False: ", NOT converged"}[result.converged]
    lines = {
        "rounds": f"{result.steps:,} ({result.engine}){ending}",
        "value": f"{result.value:.10g}",
        "gap": f"{result.gap:.3g} ({meaning}; mean of the {source}{when})",
        "x": _action(result.x, result.game.x_names),
        "y": _action(result.y, result.game.y_names),
    }
    regrets = [
        f"team {team[-1]} {'≤ ' if result.regret_kind[team] != 'exact' else ''}{max(values):.3g}"
        for team, values in result.average_regret.items()
        if values
    ]
    if regrets:
        lines["regret"] = f"{', '.join(regrets)} (a round, for the worst tracked agent)"
    text = [f"{name:<9}{line}" for name, line in lines.items()]
    text += [f"{_printable(name)}: {value:.6g}" for name, value in result.report.items()]
    if result.folder:
        text.append(f"\ntensorboard --logdir {short_path(result.folder)}")
    return "\n".join(text)
