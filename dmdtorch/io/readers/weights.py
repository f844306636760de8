"""Read a network's mixing weights from an .npz file."""

import math

import numpy as np
from numpy.typing import NDArray

from dmdtorch.errors import InputError
from dmdtorch.io.readers import limits
from dmdtorch.io.readers.arrays import read_npz
from dmdtorch.io.readers.files import FilePath, locate
from dmdtorch.io.readers.names import listing

_SHAPES = {
    "team1": "[K, n1, n1]",
    "team2": "[K, n2, n2]",
    "cross1": "[K, n1, n2]",
    "cross2": "[K, n2, n1]",
}


def read_weights(path: FilePath) -> dict[str, NDArray[np.float64]]:
    """Read `team1`, `team2`, `cross1` and `cross2`, each as `[K, listeners, speakers]`.

    A single matrix counts as K = 1, and is repeated if the other arrays have a longer period.
    Whether the weights are stochastic is left to the network that is built from them.
    """
    file = locate(path)
    arrays = read_npz(file)
    if arrays.keys() != _SHAPES.keys():
        raise InputError(
            f"{file}: holds {listing(list(arrays))}. Save exactly the arrays "
            f"{listing(list(_SHAPES))}."
        )
    for key, array in arrays.items():
        if array.ndim not in (2, 3):
            raise InputError(
                f"{file}: {key} has shape {list(array.shape)}. Save it as {_SHAPES[key]}, or as "
                "one matrix."
            )
    period = max(len(array) if array.ndim == 3 else 1 for array in arrays.values())
    n1, n2 = arrays["team1"].shape[-2], arrays["team2"].shape[-2]
    weights = {}
    for key, matrix in zip(_SHAPES, [(n1, n1), (n2, n2), (n1, n2), (n2, n1)], strict=True):
        array, shape = arrays[key], (period, *matrix)
        if array.shape not in (matrix, (1, *matrix), shape):
            raise InputError(
                f"{file}: {key} has shape {list(array.shape)}. Save it as {_SHAPES[key]} = "
                f"{list(shape)}."
            )
        limits.check_size(f"{file}, {key}", math.prod(shape), limits.ARRAY_ENTRIES, "entries")
        weights[key] = array if array.shape == shape else np.broadcast_to(array, shape).copy()
    return weights
