"""Checkpoint files: atomic, versioned, checked, and loadable with `weights_only=True`."""

import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from dmdtorch.errors import DmdWarning, StorageError
from dmdtorch.io.writing import atomic, writing_to

FORMAT = 1
_KEPT = 2


def _read(path: Path) -> dict[str, Any]:
    # torch.load does not look at the archive's checksums.
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
    checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    if not isinstance(checkpoint["format"], int) or (
        checkpoint["format"] == FORMAT and "teams" not in checkpoint
    ):
        raise ValueError("it is not a checkpoint")
    return checkpoint


class Checkpoints:
    """The newest two checkpoints of a run, in one folder."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def files(self) -> list[Path]:
        """Oldest first."""
        found = [
            file for file in self.path.glob("round-*.pt") if re.fullmatch(r"round-\d+", file.stem)
        ]
        return sorted(found, key=lambda file: int(file.stem.removeprefix("round-")))

    def save(self, checkpoint: dict[str, Any]) -> None:
        with writing_to(self.path):
            self.path.mkdir(exist_ok=True)
        with atomic(self.path / f"round-{checkpoint['round']:09d}.pt") as stream:
            torch.save({"format": FORMAT, **checkpoint}, stream)
        with writing_to(self.path):
            # The new name must be on disk before an old file goes.
            if os.name == "posix":
                descriptor = os.open(self.path, os.O_RDONLY)
                os.fsync(descriptor)
                os.close(descriptor)
            for stale in [*self.files()[:-_KEPT], *self.path.glob(".*.partial")]:
                stale.unlink()

    def load(self) -> dict[str, Any] | None:
        """The newest sound checkpoint; None if the run never got to write one."""
        damaged: list[tuple[Path, str]] = []
        for file in reversed(self.files()):
            try:
                checkpoint = _read(file)
            except (MemoryError, PermissionError) as error:
                raise StorageError(f"cannot read {file}: {type(error).__name__}.") from error
            except Exception as error:  # A broken archive fails in many ways.
                damaged.append((file, (str(error) or type(error).__name__).splitlines()[0][:80]))
                continue
            if checkpoint["format"] > FORMAT:
                raise StorageError(
                    f"{file} has format {checkpoint['format']}, and this release reads up to "
                    f"{FORMAT}. Upgrade dmdtorch."
                )
            for bad, reason in damaged:
                warnings.warn(
                    f"{bad} is damaged ({reason}); resuming from {file.name}.",
                    DmdWarning,
                    stacklevel=2,
                )
                with writing_to(bad):
                    bad.replace(bad.with_suffix(".damaged"))
            return checkpoint
        if damaged:
            raise StorageError(f"every checkpoint in {self.path} is damaged ({damaged[0][1]}).")
        return None
