"""Builds C++ source with the machine's compiler, once: libraries are cached by content."""

import contextlib
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from dmdtorch.engines.native.trace import CompileError

_COMMON = (
    "-std=c++17",
    "-O3",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fwrapv",
    "-w",
)
# The fastest first: GCC with a recent glibc, then any compiler with OpenMP, then any at all.
_CHOICES = (
    (
        "-march=native",
        "-mprefer-vector-width=512",
        "-fopenmp",
        "-DVECTOR_MATH",
        "-lmvec",
        "-Wl,-z,defs",
    ),
    ("-march=native", "-fopenmp"),
    (),
)


def compiler() -> list[str]:
    """The command in $CXX, or else the first C++ compiler on the path."""
    named = shlex.split(os.environ.get("CXX", ""))
    for command in [named] if named else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    raise CompileError(
        f"no C++ compiler was found ({named[0] if named else 'install g++ or set CXX'})"
    )


def _cache() -> Path:
    if chosen := os.environ.get("DMDTORCH_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dmdtorch"


def _processor() -> str:
    """What -march=native depends on; a cache in a shared home serves unlike machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


def _compile(command: list[str], source: str, target: Path) -> None:
    text = target.with_suffix(".cpp")
    text.write_text(source)
    for flags in _CHOICES:
        # In its own session, Ctrl-C does not reach it: the run saves once it is done.
        done = subprocess.run(
            [*command, str(text), "-o", str(target), *_COMMON, *flags],
            capture_output=True,
            text=True,
            start_new_session=True,
        )
        if done.returncode == 0:
            return
    said = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr[:200])
    raise CompileError(f"{command[0]} failed: {said.strip() or f'exit status {done.returncode}'}")


def build(source: str) -> ctypes.CDLL:
    """The loaded library for `source`."""
    command = compiler()
    source = Path(__file__).with_name("prelude.h").read_text() + source
    identity = repr((source, command, _COMMON, _CHOICES, platform.machine(), _processor()))
    name = f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    with contextlib.suppress(OSError, RuntimeError):
        return ctypes.CDLL(str(_cache().absolute() / name))
    try:
        with tempfile.TemporaryDirectory() as scratch:
            built = Path(scratch) / name
            _compile(command, source, built)
            with contextlib.suppress(OSError, RuntimeError):  # Without a cache it is only slower.
                _cache().mkdir(mode=0o700, parents=True, exist_ok=True)
                partial = _cache() / f"{name}.{os.getpid()}"
                shutil.copy(built, partial)
                return ctypes.CDLL(str(partial.replace(_cache() / name).absolute()))
            return ctypes.CDLL(str(built))
    except OSError as error:
        raise CompileError(f"the compiled round could not be built or loaded: {error}") from error
