"""Read .npy and .npz files of real numbers, checking each header before allocating anything."""

import math
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.archive import open_archive, reading


def read_npy(file: Path) -> NDArray[np.float64]:
    """The file's one array."""
    size = file.stat().st_size
    limits.check_size(str(file), size, limits.ARRAY_BYTES, "bytes")
    with reading(file, ".npy"), file.open("rb") as stream:
        return _read_array(str(file), stream, size, 0)


def read_npz(file: Path) -> dict[str, NDArray[np.float64]]:
    """The file's arrays by name."""
    arrays: dict[str, NDArray[np.float64]] = {}
    with reading(file, ".npz"), open_archive(file, limits.ARRAY_BYTES) as archive:
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                raise InputError(
                    f"{file}: holds {member.filename!r}, which is not a NumPy array. Write the "
                    "file with numpy.savez."
                )
            name = member.filename.removesuffix(".npy")
            held = sum(array.size for array in arrays.values())
            with archive.open(member) as stream:
                arrays[name] = _read_array(f"{file}, {name}", stream, member.file_size, held)
    return arrays


def _read_array(source: str, stream: IO[bytes], size: int, held: int) -> NDArray[np.float64]:
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.kind not in "fiub":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"{source}: holds {kind}. Save a rectangular array of real numbers.")
    entries = math.prod(shape)
    limits.check_size(source, held + entries, limits.ARRAY_ENTRIES, "entries")
    if entries == 0:
        raise InputError(f"{source}: the array of shape {list(shape)} is empty. Save it filled.")
    if entries * dtype.itemsize > size - stream.tell():
        raise InputError(
            f"{source}: cut short, with too few bytes for shape {list(shape)}. Save or download "
            "it again."
        )
    stream.seek(0)
    array = np.asarray(npy.read_array(stream, allow_pickle=False), dtype=np.float64, order="C")
    finite = np.isfinite(array)
    if not finite.all():
        index = [int(i) for i in np.unravel_index(finite.argmin(), shape)]
        raise InputError(
            f"{source}: entry {index} is {array[tuple(index)]}. Replace it with a finite number."
        )
    return array
