"""Importing and calling a user's factory."""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from dmdtorch.errors import DmdError, InputError, with_location


def _search(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        _search(Path.cwd())
        return importlib.import_module(source)
    path = Path(source).expanduser().absolute()
    if not path.is_file():
        raise InputError(f"{source}: no such file.")
    _search(path.parent)
    # The prefix keeps a file called random.py from replacing the standard module.
    spec = importlib.util.spec_from_file_location(f"dmdtorch_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def call(factory: str, options: Mapping[str, Any]) -> Any:
    """Call the function that "file.py:name" or "package.module:name" points at."""
    source, _, name = str(factory).rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(
            f"game.factory must look like my_game.py:make or package.module:make, not {factory!r}."
        )
    try:
        function = getattr(_import(source), name, None)
        if not callable(function):
            raise InputError(f"{source} has no function named {name!r}.")
        return function(**options)
    except DmdError:
        raise
    except Exception as error:
        raise InputError(f"{factory} failed: {with_location(error)}") from error
