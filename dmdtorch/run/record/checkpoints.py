"""Checkpoint files: atomic, versioned, checked, and loadable with `weights_only=True`."""

import contextlib
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from dmdtorch.errors import DmdWarning, StorageError, first_line
from dmdtorch.run.record import upgrade
from dmdtorch.run.record.writing import atomic, writing_to

FORMAT = upgrade.FORMAT
_KEPT = 2


def _read(path: Path) -> dict[str, Any]:
    # torch.load does not look at the archive's checksums, and reads garbage for an entry whose
    # attributes have come to say that it is a folder.
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        # Release 0.1 wrote no checksums at all if the program had switched torch's off.
        checked = any(entry.CRC for entry in entries)
        if (checked and archive.testzip() is not None) or any(e.external_attr for e in entries):
            raise ValueError("a checksum is wrong")
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    version = checkpoint.get("format") if isinstance(checkpoint, dict) else None
    if not isinstance(version, int) or (version <= FORMAT and "teams" not in checkpoint):
        raise ValueError("it is not a checkpoint")
    return checkpoint


def _portable(value: Any) -> Any:
    """`value` as any machine can load it, which one GPU tensor or NumPy number would prevent."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu()
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


@contextlib.contextmanager
def _with_checksums() -> Iterator[None]:
    """A program may have switched them off for its own files, but damage is found by them."""
    chosen = torch.serialization.get_crc32_options()
    torch.serialization.set_crc32_options(True)
    try:
        yield
    finally:
        torch.serialization.set_crc32_options(chosen)


def _flush_names(folder: Path) -> None:
    # Windows and some network file systems cannot do this for a folder.
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Checkpoints:
    """The newest two checkpoints of a run, in one folder."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._damaged: dict[Path, str] = {}

    def files(self) -> list[Path]:
        """Oldest first."""
        found = [f for f in self.path.glob("round-*.pt") if re.fullmatch(r"round-\d+", f.stem)]
        return sorted(found, key=lambda file: int(file.stem.removeprefix("round-")))

    def save(self, checkpoint: dict[str, Any]) -> None:
        with writing_to(self.path):
            self.path.mkdir(exist_ok=True)
            # Left under their names, damaged files would count as the newest and evict sound ones.
            while self._damaged:
                file, _ = self._damaged.popitem()
                file.replace(file.with_suffix(".damaged"))
            for leftover in self.path.glob(".*.partial"):
                leftover.unlink()
        with atomic(self.path / f"round-{checkpoint['round']:09d}.pt") as stream, _with_checksums():
            torch.save({"format": FORMAT, **_portable(checkpoint)}, stream)
        # The new name must be on disk before an old file goes.
        _flush_names(self.path)
        with writing_to(self.path):
            for stale in self.files()[:-_KEPT]:
                stale.unlink()

    def load(self) -> dict[str, Any] | None:
        """The newest sound checkpoint; None if there is no file. It changes nothing on disk."""
        for file in reversed(self.files()):
            try:
                checkpoint = _read(file)
            except (MemoryError, PermissionError) as error:
                raise StorageError(f"cannot read {file}: {type(error).__name__}.") from error
            except Exception as error:  # A broken archive fails in many ways.
                self._damaged[file] = first_line(error)[:80]
                continue
            if checkpoint["format"] > FORMAT:
                raise StorageError(
                    f"{file} has format {checkpoint['format']}, and this release reads up to "
                    f"{FORMAT}. Upgrade dmdtorch."
                )
            for damaged, reason in self._damaged.items():
                message = f"{damaged} is damaged ({reason}); resuming from {file.name}."
                warnings.warn(message, DmdWarning, stacklevel=2)
            return checkpoint
        if self._damaged:
            reason = next(iter(self._damaged.values()))
            raise StorageError(f"every checkpoint in {self.path} is damaged ({reason}).")
        return None
