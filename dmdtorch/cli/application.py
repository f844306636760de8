"""What every command shares: finding the configs, naming folders, and reporting failures."""

import contextlib
import functools
import gc
import os
import re
import secrets
import sys
import tempfile
import time
import traceback
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import hydra
import psutil
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from dmdtorch.cli import assembly, overrides, resuming, sweeps
from dmdtorch.distributed.group import launched_size
from dmdtorch.distributed.ranks import PeerError
from dmdtorch.errors import DmdError, DmdWarning, with_location

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel carries the checkout's conf/ inside the package."""


def is_lead() -> bool:
    """Whether this process speaks and writes for the run."""
    return launched_size() == 1 or os.environ.get("RANK") == "0"


def _torchrun() -> psutil.Process:
    """The nearest ancestor that is not itself a worker, as a wrapping shell script would be."""
    process = psutil.Process(os.getppid())
    with contextlib.suppress(psutil.Error):
        while "TORCHELASTIC_RUN_ID" in process.environ() and (parent := process.parent()):
            process = parent
    return process


def launch_name() -> str:
    """A name that no other launch has, and that a worker restarted by torchrun finds again."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        launcher = _torchrun()
        started = launcher.create_time()
        mark = f"{zlib.crc32(ascii((launcher.pid, sys.argv)).encode()):08x}"
    else:
        started, mark = time.time(), secrets.token_hex(4)
    return f"{time.strftime('%Y-%m-%d/%H-%M-%S', time.localtime(started))}-{mark}"


@contextlib.contextmanager
def _folder_names() -> Iterator[None]:
    """Let the configs ask for a new folder. Hydra creates whatever they name, on every rank."""
    name = launch_name()
    with contextlib.ExitStack() as stack:
        scratch = None if is_lead() else stack.enter_context(tempfile.TemporaryDirectory())

        def folder(root: str, resume: Any = None) -> str:
            return "." if resume is not None else scratch or f"{root}/{name}"

        OmegaConf.register_new_resolver("new_folder", folder, replace=True)
        yield


def describe(error: BaseException) -> str:
    """A failure as a short message."""
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, DmdError | HydraException | OmegaConfBaseException):
        text = str(error).partition("\nConfig search path:")[0].strip()
        if absent := re.search(r"To append to your config use \+([\w.]+)", text):
            return overrides.unknown_key(absent[1])
        if isinstance(error, HydraException) and not text and error.__cause__:
            return describe(error.__cause__)
        return text
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename}: {error.strerror}."
    return f"{with_location(error)}\nSet HYDRA_FULL_ERROR=1 for the traceback."


def complain(error: BaseException, prefix: str = "") -> None:
    """Print a failure. All ranks raise the same refusals, so one on each host prints those."""
    shared = isinstance(error, DmdError | HydraException) and not isinstance(error, PeerError)
    if is_lead() or os.environ.get("LOCAL_RANK") == "0" or not shared:
        print(f"error: {prefix}{describe(error)}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def _plain_notices() -> Iterator[None]:
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
        if issubclass(category, DmdWarning):
            tqdm.write(f"warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DmdWarning)
        warnings.showwarning = show
        yield


def remove_if_empty(path: Path) -> None:
    """Hydra makes a job's folder before anything is checked."""
    if is_lead() and path != assembly.launch_folder():
        with contextlib.suppress(OSError):
            path.rmdir()


def complete_arguments() -> None:
    """Add the quotes and the group choices that Hydra needs, and that a user would leave out."""
    arguments = sys.argv[1:] = [overrides.quoted(argument) for argument in sys.argv[1:]]
    if implied := resuming.implied_choices(arguments, CONFIGS):
        # Hydra wants all overrides side by side.
        anchor = next(i for i, a in enumerate(arguments) if "=" in a and not a.startswith("-"))
        sys.argv[1 + anchor : 1 + anchor] = implied


@functools.cache
def _freeze_imports() -> None:
    # Each full collection, and the one at exit, would walk through all of torch's objects again.
    gc.freeze()


def run(task: Callable[[DictConfig], Any], config_name: str) -> None:
    """Run `task` under Hydra, once or as a sweep. Any failure is a short message and exit 1.

    In a sweep, a failing job does not stop the others.
    """
    _freeze_imports()
    asked = os.environ.get("HYDRA_FULL_ERROR", "0")
    failed: list[str] = []

    def fail(error: Exception) -> NoReturn:
        if asked == "1":
            raise error
        complain(error)
        sys.exit(1)

    # A launcher may send this to another process, which must then be set up like this one.
    def job(config: DictConfig) -> Any:
        # Names from users' files must print on any terminal.
        with contextlib.suppress(AttributeError):
            sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
        os.environ["HYDRA_FULL_ERROR"] = asked
        label = sweeps.job_label()
        try:
            if label and is_lead():
                print(f"\n{label}", flush=True)
            with _plain_notices():
                return task(config)
        except BrokenPipeError:
            # The reader, such as `head`, has seen enough. Python's last flush would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(141)
        except Exception as error:  # Hydra would print a line of its own first.
            if label is None or isinstance(error, PeerError):
                fail(error)
            if asked == "1":
                traceback.print_exc()
            complain(error, f"{label}: ")
            if sweeps.run_by_plugin():
                raise sweeps.JobFailed(f"the sweep's {label} failed.") from None
            failed.append(label)
            return None
        finally:
            os.environ["HYDRA_FULL_ERROR"] = "1"

    # With this set, Hydra hands its errors on instead of printing them with a stack.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _folder_names():
            hydra.main(version_base="1.3", config_path=str(CONFIGS), config_name=config_name)(job)()
    except KeyboardInterrupt:
        print("stopped.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        fail(error)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = asked
    if failed:
        complain(DmdError(f"{len(failed)} of the sweep's jobs failed: {'; '.join(failed)}"))
        sys.exit(1)
