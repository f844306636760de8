"""A region's methods as operators on batches of tensors."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch import arguments
from dmdtorch.geometry import operators


@functools.cache
def _blas() -> Any:
    # SciPy brings a BLAS of its own, which is found only once it is loaded.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[Any]:
    """More threads only slow products this small, and their number would change the last bits."""
    return _blas().limit(limits=1)


def _by_row(
    method: Callable[..., Any], tensors: tuple[Tensor, ...], axes: int, *more: Any
) -> Tensor:
    """`method` of each row, in float64; it returns `axes` axes of the row's length.

    A row that holds a NaN or an infinity gives NaN, as arithmetic would.
    """
    first, size = tensors[0], tensors[0].shape[-1]
    batch = torch.stack(tensors, -2).cpu().double().numpy().reshape(-1, len(tensors), size)
    results = np.full((len(batch), *[size] * axes), np.nan)
    with one_thread():
        for index in np.isfinite(batch).all((1, 2)).nonzero()[0]:
            results[index] = method(*batch[index], *more)
    return torch.from_numpy(results).reshape(first.shape[:-1] + results.shape[1:]).to(first)


def _eps(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).eps


def _step(region: int, *tensors: Tensor) -> Tensor:
    return _by_row(operators.owner(region).step, tensors, 1, _eps(tensors[0]))


def _sensitivity(region: int, *tensors: Tensor) -> Tensor:
    size = tensors[0].shape[-1]
    what = f"the derivative of a step in a polytope of {size:,} variables, which is dense,"
    arguments.fits_in_memory(what, 8 * size * (tensors[0].numel() + 16 * size))
    return _by_row(operators.owner(region).sensitivity, tensors, 2, _eps(tensors[0]))


def _minimizer(region: int, *tensors: Tensor) -> Tensor:
    return _by_row(operators.owner(region).minimizer, tensors, 1)


def _gain(region: int, *tensors: Tensor) -> Tensor:
    return _by_row(operators.owner(region).gain, tensors, 0, _eps(tensors[0]))


def _tangent(region: int, vectors: Tensor) -> Tensor:
    rows = vectors.cpu().double().reshape(-1, vectors.shape[-1])
    return operators.owner(region).tangent(rows).reshape(vectors.shape).to(vectors)


def _operator(name: str, parameters: str, function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    listed = ", ".join(f"Tensor {parameter}" for parameter in parameters.split())
    operator = operators.define(f"polytope_{name}(int region, {listed}) -> Tensor", function)

    def call(region: object, *tensors: Tensor) -> Tensor:
        alike = torch.broadcast_tensors(*(tensor.detach() for tensor in tensors))
        return operator(operators.handle(region), *alike)

    return call


step = _operator("step", "point gradient steps start", _step)
sensitivity = _operator("sensitivity", "answer steps", _sensitivity)
minimizer = _operator("minimizer", "direction low high", _minimizer)
tangent = _operator("tangent", "vectors", _tangent)
gain = _operator("gain", "point gradient low high", _gain)
