"""Compilers that lack something, as scripts round the real one."""

import shlex

import psutil
import pytest

from dmdtorch.engines.native import CompileError, toolchain
from dmdtorch.errors import InputError

SOURCE = "static int one_round(void**, int, int (*)(int)) { return 0; }"


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    """Makes $CXX a script that runs these lines first, and gives the file that logs its calls."""
    real, script, log = shlex.join(toolchain.compiler()), tmp_path / "c ++", tmp_path / "log"
    monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / "cache"))

    def install(lines):
        script.write_text(f'#!/bin/sh\necho "$*" >> "{log}"\n{lines}\nexec {real} "$@"\n')
        script.chmod(0o700)
        monkeypatch.setenv("CXX", str(script))
        return log

    return install


def test_without_openmp_the_processor_is_still_used(compiler):
    log = compiler('for word; do [ "$word" = -fopenmp ] && exit 1; done')
    assert toolchain.build(SOURCE).run
    assert "-march=native" in log.read_text().splitlines()[-1]


def test_a_library_that_does_not_load_is_built_again_with_plainer_flags(compiler):
    log = compiler('case "$*" in *-lmvec*) echo junk > "$4"; exit 0;; esac')
    assert toolchain.build(SOURCE).run
    assert ["-lmvec" in line for line in log.read_text().splitlines()] == [True, False]


def test_a_compiler_that_takes_too_long_is_ended(compiler, monkeypatch):
    compiler("sleep 600")
    monkeypatch.setenv("DMDTORCH_COMPILE_SECONDS", "0.3")
    before = set(psutil.Process().children(recursive=True))
    with pytest.raises(CompileError, match=r"within 0\.3 s"):
        toolchain.build(SOURCE)
    assert set(psutil.Process().children(recursive=True)) <= before
    monkeypatch.setenv("DMDTORCH_COMPILE_SECONDS", "soon")
    with pytest.raises(InputError, match="DMDTORCH_COMPILE_SECONDS"):
        toolchain.build(SOURCE)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\tools\g++.exe -m64", [r"C:\tools\g++.exe", "-m64"]),
        (r'"C:\Program Files\clang++.exe" -DA=#', [r"C:\Program Files\clang++.exe", "-DA=#"]),
    ],
)
def test_backslashes_in_the_command_are_kept(text, words, monkeypatch):
    monkeypatch.setenv("CXX", text)
    monkeypatch.setattr("shutil.which", lambda name: name.endswith(".exe"))
    assert toolchain.compiler() == words


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for cache in ("file/cache", "first"):
        monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / cache))
        assert toolchain.build(SOURCE).run
    (kept,) = (tmp_path / "first").iterdir()
    (tmp_path / "second").mkdir()
    (tmp_path / "second" / kept.name).write_bytes(b"junk")
    monkeypatch.setenv("DMDTORCH_CACHE", str(tmp_path / "second"))
    assert toolchain.build(SOURCE).run
