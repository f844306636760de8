"""The errors and the warning that the package raises on purpose."""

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
