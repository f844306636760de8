"""From a table of returns or of examples to a `Game`, and from a run back to its classifier."""

import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from dmdtorch import games
from dmdtorch.errors import InputError
from dmdtorch.games.classifier import Classifier
from dmdtorch.games.portfolio import generated_returns
from dmdtorch.games.shards import generated_examples
from dmdtorch.io.loaders import DEFAULT_AGENTS, Agents, FilePath, Tabular
from dmdtorch.problem.game import Game

_READING = ("encoding", "decimal", "sheet", "table", "header", "labels", "comments", "missing")


def file_options(file: object, settings: dict[str, Any], **own: Any) -> dict[str, Any]:
    """The reader's options that are set, moved out of `settings`. They need a file."""
    options = own | {name: settings.pop(name, None) for name in _READING}
    given = {name: value for name, value in options.items() if value is not None}
    if file is None and given:
        raise InputError(f"`{next(iter(given))}` describes a table in a file. Give the file.")
    return given


def load_portfolio(
    file: "Tabular | None",
    *,
    kind: str | None = None,
    columns: Sequence[str | int] | None = None,
    jumps: str | None = None,
    agents: Agents = None,
    seed: int = 0,
    **settings: Any,
) -> Game:
    """The robust portfolio on a file of returns or prices; with no file, on generated returns.

    `settings` are those of `games.portfolio`, and the readers' options in docs/files.md.

    >>> load_portfolio(None).x_names[:2]
    ('asset 1', 'asset 2')
    """
    options = file_options(file, settings, kind=kind, columns=columns, jumps=jumps)
    sizes = DEFAULT_AGENTS if agents is None else agents
    if file is None:
        return games.portfolio(generated_returns(seed), agents=sizes, **settings)
    from dmdtorch.io import readers

    found = readers.read_returns(file, **options)
    settings.setdefault("names", found.names)
    game = games.portfolio(found.values, agents=sizes, **settings)
    game.readings = found.readings
    return game


def load_robust_learning(
    file: "Tabular | None",
    *,
    label: str | int | None = None,
    group: str | int | Sequence[str | int] | None = None,
    features: Sequence[str | int] | None = None,
    agents: Agents = None,
    seed: int = 0,
    **settings: Any,
) -> Game:
    """Robust learning on a file of examples; with no file, on generated ones.

    `label` and `group` are columns, by name or by position from 1; by default "label" and "group".
    Several group columns give a group for each combination that occurs. `settings` are those of
    `games.robust_learning`, and the readers' options in docs/files.md.

    >>> load_robust_learning(None).y_names[2]
    'below with false cue'
    """
    options = file_options(file, settings, label=label, group=group, features=features)
    if file is None:
        table = vars(generated_examples(seed))
    else:
        from dmdtorch.io import readers

        table = vars(readers.read_dataset(file, **{"label": "label", "group": "group"} | options))
    readings = table.pop("readings", ())
    sizes = DEFAULT_AGENTS if agents is None else agents
    game = games.robust_learning(agents=sizes, seed=seed, **table | settings)
    game.readings = readings
    return game


def load_classifier(path: FilePath) -> Classifier:
    """The logistic model or MLP of a robust learning run, from its folder or its module.pt.

    Only tensors and plain data are read from the file.
    """
    file = Path(path).expanduser()
    file = file / "module.pt" if file.is_dir() else file
    if not file.is_file():
        raise InputError(f"{file}: no such file.")
    try:
        return Classifier.restored(torch.load(file, map_location="cpu", weights_only=True))
    except (
        pickle.UnpicklingError,
        AttributeError,
        EOFError,
        LookupError,
        OSError,
        RuntimeError,
        TypeError,
    ) as error:
        raise InputError(
            f"{file} is not the module.pt of a robust_learning run with model=logistic or mlp."
        ) from error
