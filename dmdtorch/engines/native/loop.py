"""A compiled scan: many calls of a pure step function in one call of C++."""

import ctypes
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dmdtorch.engines.native import source, toolchain
from dmdtorch.engines.native.lower import lower
from dmdtorch.engines.native.simplify import simplified
from dmdtorch.engines.native.trace import CompileError, trace

_CALL_BACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)


def _pointers(tensors: Sequence[Tensor]) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))


class Loop:
    """Compiles `step(*carried, *scanned) -> (*carried, *recorded)` for the examples' shapes.

    Tensors that `step` closes over are read in place.

    >>> loop = Loop(lambda total, k: (total + k, total), [torch.tensor(0)], [torch.tensor(0)])
    >>> loop([torch.tensor(0)], [torch.arange(5)], record=True)
    ([tensor(10)], [tensor([0, 0, 1, 3, 6])])
    """

    def __init__(
        self,
        step: Callable[..., Sequence[Tensor]],
        carried: Sequence[Tensor],
        scanned: Sequence[Tensor],
    ) -> None:
        toolchain.compiler()
        if any(tensor.device.type != "cpu" for tensor in carried):
            raise CompileError("it runs on the CPU only")
        traced = simplified(trace(step, [*carried, *scanned]))
        self._kinds = [(tuple(out.shape), out.dtype) for out in traced.outputs]
        self._scanned = [(tuple(t.shape), t.dtype) for t in scanned]
        count = self._count = len(carried)
        if self._kinds[:count] != [(tuple(t.shape), t.dtype) for t in carried]:
            raise CompileError("a round changes the shape or dtype of its state")
        first_record = 2 * count + len(scanned)
        slots = first_record + len(traced.outputs) - count
        builder = lower(
            traced,
            [*range(count), *range(2 * count, first_record)],
            [*range(count, 2 * count), *range(first_record, slots)],
        )
        self._callbacks = builder.callbacks
        self.source, self._tensors = source.write(builder, slots)
        self._run = toolchain.build(self.source).run
        self._sets: list[list[Tensor]] = []
        self._failure: BaseException | None = None

    def _call_back(self, number: int) -> int:
        try:
            self._callbacks[number]()
        except BaseException as error:  # An exception cannot cross the C++ frames.
            self._failure = error
            return 1
        return 0

    def _spare(self, carried: Sequence[Tensor]) -> list[list[Tensor]]:
        """Two sets of buffers that `carried` does not occupy; fresh pages would cost a round."""
        used = {tensor.data_ptr() for tensor in carried}
        free = [s for s in self._sets if not any(tensor.data_ptr() in used for tensor in s)]
        while len(free) < 2:
            free.append(
                [torch.empty(shape, dtype=dtype) for shape, dtype in self._kinds[: self._count]]
            )
            self._sets.append(free[-1])
        return free[:2]

    def __call__(
        self, carried: Sequence[Tensor], scanned: Sequence[Tensor], record: bool = False
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Run one step for each leading entry of `scanned`; with `record`, stack the recordings.

        `carried` is left as it is. The tensors returned for it are reused by later calls that do
        not get them as input.
        """
        rounds = len(scanned[0])
        given = (
            [(tuple(t.shape), t.dtype) for t in carried],
            [(tuple(t.shape[1:]), t.dtype) for t in scanned],
        )
        if (
            given != (self._kinds[: self._count], self._scanned)
            or {len(t) for t in scanned} != {rounds}
            or not rounds
        ):
            raise ValueError("the loop was compiled for other shapes or dtypes")
        carried = [tensor.contiguous() for tensor in carried]
        tapes = [
            torch.empty((rounds if record else 1, *shape), dtype=dtype)
            for shape, dtype in self._kinds[self._count :]
        ]
        moving = [*(tensor.contiguous() for tensor in scanned), *tapes]
        strides = [tensor[0].nbytes if len(tensor) > 1 else 0 for tensor in moving]
        spare = self._spare(carried)
        with torch.no_grad():
            failed = self._run(
                _pointers([*carried, *carried, *moving, *self._tensors]),
                _pointers([*spare[0], *spare[1]]),
                (ctypes.c_longlong * len(strides))(*strides),
                self._count,
                len(moving),
                ctypes.c_longlong(rounds),
                torch.get_num_threads(),
                _CALL_BACK(self._call_back),
            )
        if failed:
            failure, self._failure = self._failure, None
            raise failure or IndexError("an index is out of range in the compiled round")
        return list(spare[(rounds - 1) % 2]), tapes if record else []
