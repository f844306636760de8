"""Read arrays of real numbers from NumPy, MATLAB and Matrix Market files, shapes first."""

import io
import math
import struct
import zlib
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from dmdtorch.io.readers import limits
from dmdtorch.io.readers.names import listing, quoted
from dmdtorch.io.readers.source import Source, read_text

ARRAY_FORMATS = ("npy", "npz", "mat", "mtx")
_SCIPY_NAMES = {"format", "shape", "data"}  # What `save_npz` writes for every layout.
_COMPRESSED = 15  # The type of a packed variable in a .mat file.


def read_arrays(source: Source) -> dict[str, Any]:
    """The file's arrays by name, dense or sparse as they were saved."""
    source.limit(source.size, limits.ARRAY_BYTES, "bytes")
    if source.format == "npz":
        arrays: dict[str, Any] = {}
        with source.archive(".npz", limits.ARRAY_BYTES) as archive:
            for member in archive.infolist():
                with archive.open(member) as stream:
                    array = _read_npy(source, stream, member.file_size, arrays)
                arrays[member.filename.removesuffix(".npy")] = array
        if not (arrays.keys() > _SCIPY_NAMES and arrays["format"].dtype.kind in "SU"):
            return arrays
    with source.parsing(f".{source.format}"), source.open() as stream:
        if source.format == "npy":
            return {"": _read_npy(source, stream, source.size, {})}
        if source.format == "npz":
            source.limit(int(arrays["shape"].max()), limits.NODES, "rows or columns")
            return {"": _checked(sparse.load_npz(stream))}
        import scipy.io

        if source.format == "mtx":
            # Some collections write the banner with a single percent sign.
            data = f"%%{read_text(source).lstrip().lstrip('%')}\n".encode()
            *shape, entries = scipy.io.mminfo(io.BytesIO(data))[:3]
            source.limit(entries, unit="entries")
            source.limit(max(shape), limits.NODES, "rows or columns")
            return {"": scipy.io.mmread(io.BytesIO(data))}
        return _read_mat(source, stream)


def _checked(array: Any) -> Any:
    """SciPy trusts a stored matrix's indices, and would write outside its memory for bad ones."""
    if hasattr(array, "check_format"):
        array.check_format()
    return array


def _read_mat(source: Source, stream: IO[bytes]) -> dict[str, Any]:
    import scipy.io

    others = ("char", "cell", "struct", "object", "function", "opaque")
    listed = scipy.io.whosmat(stream)
    found = [entry for entry in listed if entry[2] not in others]
    # A logical matrix does not say whether it is sparse, so it counts by its bytes alone.
    entries = sum(math.prod(shape) for _, shape, kind in found if kind not in ("sparse", "logical"))
    source.limit(entries, limits.ARRAY_ENTRIES, "entries")
    stream.seek(0)
    source.limit(_unpacked_size(stream), limits.ARRAY_BYTES, "bytes once unpacked")
    asked = (source.table, "team1", "team2")
    cells = [name for name, _, kind in listed if kind == "cell" and (name in asked or not found)]
    variables = scipy.io.loadmat(stream, variable_names=[name for name, *_ in found] + cells)
    arrays = {name: _checked(variables[name]) for name, *_ in found}
    # MATLAB has no sparse array of three axes, so a stack is saved as a cell array.
    for name in cells:
        parts = list(map(_checked, variables[name].flat))
        if parts and all(sparse.issparse(own) and own.shape == parts[0].shape for own in parts):
            stack = sparse.coo_array(sparse.vstack(parts))
            arrays[name] = stack.reshape(len(parts), *parts[0].shape)
    return arrays


def read_structs(source: Source) -> dict[str, dict[str, np.ndarray]]:
    """The matrices in each struct of a .mat file, and under "" those that stand alone."""
    import scipy.io

    source.limit(source.size, limits.ARRAY_BYTES, "bytes")
    with source.parsing(".mat"), source.open() as stream:
        source.limit(_unpacked_size(stream), limits.ARRAY_BYTES, "bytes once unpacked")
        stream.seek(0)
        variables = scipy.io.loadmat(stream)
    structs = {"": variables}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            structs[name] = {key: value[key].item() for key in value.dtype.names}
    return {
        name: {key: _numbers(value) for key, value in own.items() if hasattr(value, "dtype")}
        for name, own in structs.items()
    }


def _numbers(value: Any) -> np.ndarray:
    """A dense matrix of real numbers. Of anything else, only whether it holds data is kept."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim == 2:
        return value.astype(np.float64)
    return np.full((int(value.size > 0 and value.dtype.kind not in "US"), 1), np.nan)


def _unpacked_size(stream: IO[bytes]) -> int:
    """The size that a .mat file's variables declare. A struct's does not show in its shape."""
    order, total = {b"IM": "<II", b"MI": ">II"}.get(stream.read(128)[126:]), 0
    while order and len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(order, tag)
        end = stream.tell() + size
        if kind == _COMPRESSED:
            size = struct.unpack(order, zlib.decompressobj().decompress(stream.read(1024), 8))[1]
        total += size
        stream.seek(end)
    return total


def _read_npy(source: Source, stream: IO[bytes], size: int, held: dict[str, Any]) -> np.ndarray:
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise source.error("holds pickled objects, which are never loaded. Save real numbers.")
    entries = math.prod(shape)
    source.limit(entries + sum(a.size for a in held.values()), limits.ARRAY_ENTRIES, "entries")
    if entries * dtype.itemsize > size - stream.tell():
        raise source.error(f"cut short, with too few bytes for shape {list(shape)}. Save it again.")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def choose(source: Source, arrays: dict[str, Any]) -> str:
    """The name of the array that the `table` option picks, or of the only matrix."""
    names = [name for name, array in arrays.items() if sum(n > 1 for n in array.shape) > 1]
    names = (names or list(arrays)) if source.table is None else [str(source.table)]
    if len(names) != 1 or names[0] not in arrays:
        fix = "Name one with the `table` option, or save payoffs as 'team1' and 'team2'."
        raise source.error(f"holds {listing(list(arrays))} as arrays of numbers. {fix}")
    if names[0]:
        source.note(f"the array {quoted(names[0])}")
    return names[0]


def matrices(source: Source, name: str, array: Any, *, keep_sparse: bool = False) -> Any:
    """One finite matrix or a stack of them, dense unless a sparse one may be kept so."""
    name, shape, saved_sparse = name or "the array", list(array.shape), sparse.issparse(array)
    if saved_sparse and keep_sparse:
        source.limit(math.prod(shape[:-2]) * max(shape[-2:]), limits.NODES, "rows or columns")
    else:
        unit = "entries once dense" if saved_sparse else "entries"
        source.limit(math.prod(shape), limits.ARRAY_ENTRIES, unit)
    if array.dtype.kind not in "fiub":
        raise source.error(f"{name} holds {array.dtype} values. Save real numbers.")
    if len(shape) not in (2, 3) or 0 in shape:
        cause = f"{name} has shape {shape}{' and is empty' * (0 in shape)}"
        raise source.error(f"{cause}. Save one matrix, or a stack [count, rows, columns].")
    if saved_sparse and keep_sparse:
        array = sparse.coo_array(array, dtype=np.float64)
        bad = ~np.isfinite(array.data)
        places, values = np.transpose([axis[bad] for axis in array.coords]), array.data[bad]
    else:
        array = np.ascontiguousarray(array.toarray() if saved_sparse else array, np.float64)
        places, values = np.argwhere(bad := ~np.isfinite(array)), array[bad]
    if len(values):
        cause = f"{name}: entry {places[0].tolist()} is {values[0]}"
        raise source.error(f"{cause}. Replace it with a finite number.")
    return array
