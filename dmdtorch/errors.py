"""The errors and the warning that the package raises on purpose."""

import sys
import traceback
from pathlib import Path

__all__ = ["DmdError", "DmdWarning", "InputError", "NumericalError", "StorageError"]


class DmdError(Exception):
    """A failure whose message names its cause; the commands print it without a traceback."""


class InputError(DmdError, ValueError):
    """A setting, file, game or network that cannot be used as given."""


class NumericalError(DmdError, ArithmeticError):
    """A NaN or infinity in a run, or a reference solve that failed."""


class StorageError(DmdError, OSError):
    """A run folder or checkpoint that cannot be written or read."""


class DmdWarning(UserWarning):
    """The run goes on, but its speed or the meaning of its numbers is not what was asked for."""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    return str(error).partition("\n")[0] or type(error).__name__


def with_location(error: BaseException) -> str:
    """An exception in one line, with the innermost place outside the installed libraries."""
    libraries = (str(Path(__file__).parent), sys.base_prefix, sys.prefix, "<")
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(libraries)
    ]
    where = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return " ".join([f"{type(error).__name__}: {error}{where}", *getattr(error, "__notes__", ())])
