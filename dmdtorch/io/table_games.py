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
from dmdtorch.io import readers
from dmdtorch.io.loaders import DEFAULT_AGENTS, Agents, FilePath
from dmdtorch.problem.game import Game

_READING = ("encoding", "decimal", "sheet")


def _file_options(file: FilePath | None, settings: dict[str, Any], **own: Any) -> dict[str, Any]:
    """The reader's options that are set, moved out of `settings`. They need a file."""
    options = own | {name: settings.pop(name, None) for name in _READING}
    given = {name: value for name, value in options.items() if value is not None}
    if file is None and given:
        raise InputError(f"`{next(iter(given))}` describes a table in a file. Give the file.")
    return given


def load_portfolio(
    file: FilePath | None,
    *,
    kind: str | None = None,
    columns: Sequence[str] | None = None,
    agents: Agents = None,
    seed: int = 0,
    **settings: Any,
) -> Game:
    """The robust portfolio on a file of returns or prices; with no file, on generated returns.

    `settings` are those of `games.portfolio`, and `encoding`, `decimal` and `sheet`.

    >>> load_portfolio(None).x_names[:2]
    ('asset 1', 'asset 2')
    """
    options = _file_options(file, settings, kind=kind, columns=columns)
    if file is None:
        found = readers.Returns(generated_returns(seed).numpy())
    else:
        found = readers.read_returns(file, **options)
    sizes = DEFAULT_AGENTS if agents is None else agents
    settings.setdefault("names", found.names)
    return games.portfolio(found.values, agents=sizes, **settings)


def load_robust_learning(
    file: FilePath | None,
    *,
    label: str | None = None,
    group: str | None = None,
    features: Sequence[str] | None = None,
    agents: Agents = None,
    seed: int = 0,
    **settings: Any,
) -> Game:
    """Robust learning on a file of examples; with no file, on generated ones.

    `label` and `group` name columns, by default "label" and "group". `settings` are those of
    `games.robust_learning`, and `encoding`, `decimal` and `sheet`.

    >>> load_robust_learning(None).y_names[2]
    'below with false cue'
    """
    options = _file_options(file, settings, label=label, group=group, features=features)
    if file is None:
        table = vars(generated_examples(seed))
    else:
        table = vars(readers.read_dataset(file, **{"label": "label", "group": "group"} | options))
    sizes = DEFAULT_AGENTS if agents is None else agents
    return games.robust_learning(agents=sizes, seed=seed, **table | settings)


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
