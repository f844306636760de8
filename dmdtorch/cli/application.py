"""What every command shares: finding the configs, naming folders, and reporting failures."""

import contextlib
import os
import secrets
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hydra
import psutil
from hydra.errors import HydraException, InstantiationException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from tqdm import tqdm

from dmdtorch.engines.distributed import launched_size
from dmdtorch.errors import DmdError, DmdWarning
from dmdtorch.io import user_code
from dmdtorch.ranks import PeerError

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
"""A wheel carries the checkout's conf/ inside the package."""


def is_lead() -> bool:
    """Whether this process speaks and writes for the run."""
    return launched_size() == 1 or os.environ.get("RANK") == "0"


def launch_name() -> str:
    """A name that no other launch has, and that a worker restarted by torchrun finds again."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        launcher = psutil.Process(os.getppid())
        started, mark = launcher.create_time(), str(launcher.pid)
    else:
        started, mark = time.time(), secrets.token_hex(3)
    return f"{time.strftime('%Y-%m-%d/%H-%M-%S', time.localtime(started))}-{mark}"


def _register_resolvers() -> None:
    name = launch_name()

    def folder(root: str, resume: Any = None) -> str:
        # Hydra creates whatever this names, which only the lead of a new run should do.
        return f"{root}/{name}" if is_lead() and resume is None else "."

    OmegaConf.register_new_resolver("new_folder", folder, replace=True)


def describe(error: BaseException) -> str:
    """A failure as a short message."""
    while isinstance(error, InstantiationException) and error.__cause__ is not None:
        error = error.__cause__
    if isinstance(error, DmdError | HydraException | OmegaConfBaseException):
        text = str(error).partition("\nConfig search path:")[0].strip()
        if isinstance(error, HydraException) and not text and error.__cause__:
            return describe(error.__cause__)
        return text
    if isinstance(error, OSError) and error.filename:
        return f"cannot use {error.filename}: {error.strerror}."
    return f"{user_code.describe(error)}\nSet HYDRA_FULL_ERROR=1 for the traceback."


def complain(error: BaseException, prefix: str = "") -> None:
    """Print a failure. All ranks raise the same refusals, so only the lead prints those."""
    shared = isinstance(error, DmdError | HydraException) and not isinstance(error, PeerError)
    if is_lead() or not shared:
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


def run(task: Callable[[DictConfig], None], config_name: str) -> None:
    """Run `task` under Hydra, once or as a sweep. Any failure is a short message and exit 1."""
    _register_resolvers()
    # Names from users' files must print on any terminal.
    with contextlib.suppress(AttributeError):
        sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    asked = os.environ.get("HYDRA_FULL_ERROR", "0")

    def job(config: DictConfig) -> None:
        os.environ["HYDRA_FULL_ERROR"] = asked
        try:
            task(config)
        except Exception as error:
            if asked == "1":
                raise
            complain(error)
            sys.exit(1)
        finally:
            os.environ["HYDRA_FULL_ERROR"] = "1"

    # With this set, Hydra hands its errors on instead of printing them with a stack.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _plain_notices():
            hydra.main(version_base="1.3", config_path=str(CONFIGS), config_name=config_name)(job)()
    except KeyboardInterrupt:
        print("stopped.", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        if asked == "1":
            raise
        complain(error)
        sys.exit(1)
    finally:
        os.environ["HYDRA_FULL_ERROR"] = asked
