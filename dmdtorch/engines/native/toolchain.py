"""Builds C++ source with the machine's compiler, once: libraries are cached by content."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Hashable
from pathlib import Path

import psutil

from dmdtorch.arguments import seconds as env_seconds
from dmdtorch.engines.native.program import CompileError

_DEFAULT_SECONDS = "120"
_COMMON = (
    "-std=c++17",
    "-shared",
    "-fPIC",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-fwrapv",
    "-w",
)
_NATIVE = ("-march=native", "-mprefer-vector-width=512")
_VECTOR_MATH = ("-DVECTOR_MATH", "-lmvec", "-Wl,-z,defs")
# The fastest first. Vector math needs a recent glibc, threads an OpenMP library, and the width
# of vectors is an option on x86 only.
_CHOICES = (
    (*_NATIVE, "-fopenmp", *_VECTOR_MATH),
    ("-march=native", "-fopenmp"),
    ("-march=native", "-fopenmp-simd"),
    ("-fopenmp",),
    (),
)


def _words(command: str) -> list[str]:
    """A command split as a shell would, but with its backslashes, which Windows paths hold."""
    if shutil.which(command):
        return [command]
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.escape, words.commenters = True, "", ""
    try:
        return list(words)
    except ValueError as error:
        raise CompileError(f"CXX={command} is not a command ({error})") from None


def compiler() -> list[str]:
    """The command in $CXX, or else the first C++ compiler on the path."""
    named = _words(os.environ.get("CXX", ""))
    for command in [named] if named else [["g++"], ["clang++"], ["c++"]]:
        if shutil.which(command[0]):
            return command
    raise CompileError(
        f"no C++ compiler was found ({named[0] if named else 'install g++ or set CXX'})"
    )


def setting() -> Hashable:
    """What, besides the source, decides which library `build` gives and where it is kept."""
    return *compiler(), os.environ.get("DMDTORCH_CACHE")


def _cache() -> Path:
    if chosen := os.environ.get("DMDTORCH_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dmdtorch"


@functools.cache
def _processor() -> str:
    """What -march=native depends on; a cache in a shared home serves unlike machines."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return platform.node()


@functools.cache
def _headers(driver: bool) -> str:
    names = ["prelude.h", "vectors.h", "searches.h"] + ["driver.h"] * driver
    return "".join(Path(__file__).with_name(name).read_text("utf-8") for name in names)


def _run(command: list[str], seconds: float) -> str | None:
    """Run the compiler. None if it succeeds, and else its complaint."""
    # In its own session, Ctrl-C does not reach it: the run saves once it is done.
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        errors="replace",
        start_new_session=True,
    ) as process:
        try:
            said = process.communicate(timeout=seconds)[1]
        except BaseException:
            # The command is only a driver; its children do the work.
            with contextlib.suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            process.kill()
            raise
    if process.returncode == 0:
        return None
    line = next((line for line in said.splitlines() if "error" in line), said[:200])
    return line.strip() or f"exit status {process.returncode}"


def _compiled(command: list[str], source: str, folder: Path) -> tuple[Path, ctypes.CDLL]:
    """The library from the first choice of flags with which it both builds and loads."""
    limit = env_seconds("DMDTORCH_COMPILE_SECONDS", _DEFAULT_SECONDS)
    started = time.monotonic()
    text = folder / "round.cpp"
    text.write_text(source, "utf-8")
    for number, flags in enumerate(_CHOICES):
        target = folder / f"round{number}.so"
        arguments = [*command, str(text), "-o", str(target), *_COMMON, *flags]
        try:
            complaint = _run(arguments, limit - (time.monotonic() - started))
            if complaint is None:
                return target, ctypes.CDLL(str(target))
        except subprocess.TimeoutExpired:
            raise CompileError(
                f"{command[0]} did not finish within {limit:g} s (DMDTORCH_COMPILE_SECONDS)"
            ) from None
        except OSError as error:
            complaint = str(error)
    raise CompileError(f"{command[0]} failed: {complaint}")


def build(source: str, level: int = 3) -> ctypes.CDLL:
    """The loaded library for `source`, optimised at this level unless $CXX names one."""
    command = compiler()
    if not (level and any(word.startswith("-O") for word in command)):
        command = [*command, f"-O{level}"]
    source = _headers("one_round" in source) + source
    identity = repr((source, command, _COMMON, _CHOICES, platform.machine(), _processor()))
    name = f"{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    with contextlib.suppress(OSError, RuntimeError):
        return ctypes.CDLL(str(_cache().absolute() / name))
    with contextlib.ExitStack() as stack:
        # The cache is the better place to build in: the temporary folder may forbid running code.
        try:
            _cache().mkdir(mode=0o700, parents=True, exist_ok=True)
            scratch = tempfile.TemporaryDirectory(dir=_cache(), ignore_cleanup_errors=True)
        except (OSError, RuntimeError):
            scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        built, library = _compiled(command, source, Path(stack.enter_context(scratch)).absolute())
        with contextlib.suppress(OSError, RuntimeError):  # Without a cache it is only slower.
            built.replace(_cache() / name)
        return library
