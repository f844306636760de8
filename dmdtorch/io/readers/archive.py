"""Open the zip archives behind .npz and .xlsx, checking first what they expand to."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits


@contextmanager
def reading(file: Path, kind: str) -> Iterator[None]:
    """Report whatever goes wrong inside as a damaged file of this kind."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    # zipfile, zlib, NumPy and openpyxl each fail on damage in many undocumented ways.
    except Exception as error:
        raise InputError(
            f"{file}: not a readable {kind} file; it is damaged, cut short or of another format. "
            "Save or download it again."
        ) from error


def open_archive(file: Path, limit: int) -> zipfile.ZipFile:
    """The archive, if its members fit in `limit` bytes. zipfile holds them to their stated size."""
    limits.check_size(str(file), file.stat().st_size, limit, "bytes")
    archive = zipfile.ZipFile(file)
    try:
        expanded = sum(member.file_size for member in archive.infolist())
        limits.check_size(str(file), expanded, limit, "bytes once unpacked")
    except InputError:
        archive.close()
        raise
    return archive
