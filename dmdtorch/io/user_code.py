"""Importing and calling a user's factory."""

import contextlib
import functools
import importlib
import importlib.util
import sys
from collections.abc import Callable, Iterator, Mapping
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


@contextlib.contextmanager
def _blamed_on(spec: str) -> Iterator[None]:
    try:
        yield
    except DmdError:
        raise
    except Exception as error:
        raise InputError(f"{spec} failed: {with_location(error)}") from error


class UserCode:
    """Finds what "file.py:name" or "package.module:name" points at. It runs each file once."""

    def __init__(self) -> None:
        self._import = functools.cache(_import)

    def find(self, key: str, spec: str) -> Callable[..., Any]:
        """The function or class that the config's `key` names."""
        source, _, name = str(spec).rpartition(":")
        if not source or not name.isidentifier():
            raise InputError(
                f"{key} must look like my_game.py:make or package.module:make, not {spec!r}."
            )
        with _blamed_on(spec):
            function = getattr(self._import(source), name, None)
        if not callable(function):
            raise InputError(f"{source} has no function named {name!r}.")
        return function

    def call(self, key: str, spec: str, options: Mapping[str, Any] | None = None) -> Any:
        with _blamed_on(spec):
            return self.find(key, spec)(**(options or {}))
