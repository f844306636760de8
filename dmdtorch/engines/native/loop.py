"""A compiled scan: many calls of a pure step function in one call of C++."""

import ctypes
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dmdtorch.engines.native import toolchain
from dmdtorch.engines.native.constants import Recipe
from dmdtorch.engines.native.description import describe
from dmdtorch.engines.native.lower import WAIT, Callback
from dmdtorch.engines.native.plan import Plan, Recent
from dmdtorch.engines.native.program import CompileError, Constant, Shape, leaves, mapped
from dmdtorch.engines.native.trace import trace
from dmdtorch.engines.native.values import Buffer
from dmdtorch.errors import DmdError, first_line

Step = Callable[..., Sequence[Tensor]]

_CALL_BACK = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int)
_HUGE = 2**22
_PRODUCTS = (torch.ops.aten.mm.default, torch.ops.aten.bmm.default)

_PLANS: Recent[Plan] = Recent(64)
_RECIPES: Recent[tuple[Plan, Recipe]] = Recent(64)


def _memory(size: int) -> np.ndarray:
    """Zeroed bytes that start on a pair of cache lines, which processors fetch together.

    NumPy asks the system for huge pages, and torch does not.
    """
    memory = np.zeros(size + 128, np.uint8)
    return memory[-memory.ctypes.data % 128 :][:size]


def _tensor_in(memory: np.ndarray, shape: Shape, dtype: torch.dtype, offset: int = 0) -> Tensor:
    if 0 in shape:
        return torch.empty(shape, dtype=dtype)
    return torch.frombuffer(memory, dtype=dtype, count=math.prod(shape), offset=offset).view(shape)


def _empty(shape: Shape, dtype: torch.dtype) -> Tensor:
    size = math.prod(shape) * dtype.itemsize
    if size < _HUGE:
        return torch.empty(shape, dtype=dtype)
    return _tensor_in(_memory(size), shape, dtype)


def _same(first: Any, second: Any) -> bool:
    if not isinstance(first, Tensor) or first.layout != torch.strided or first is second:
        return True
    return bool(((first == second) | (first.isnan() & second.isnan())).all())


class Loop:
    """Compiles `step(*carried, *scanned) -> (*carried, *recorded)` for the examples' shapes.

    Tensors that `step` closes over are read in place. A step that traces to a program seen before
    reuses its library. Even tracing is skipped if `reads`, which must hold all that `step` reads,
    has the description of an earlier one that was given `trust`. Such a loop is `trusted`.

    >>> loop = Loop(lambda total, k: (total + k, total), [torch.tensor(0)], [torch.tensor(0)])
    >>> loop([torch.tensor(0)], [torch.arange(5)], record=True)
    ([tensor(10)], [tensor([0, 0, 1, 3, 6])])
    """

    def __init__(
        self, step: Step, carried: Sequence[Tensor], scanned: Sequence[Tensor], reads: Any = None
    ) -> None:
        if not all(tensor.is_cpu for tensor in carried):
            raise CompileError("it runs on the CPU only")
        self.trusted = False
        self._recipe: tuple[Hashable, Recipe] | None = None
        try:
            self.plan, self._constants = self._planned(step, [*carried, *scanned], carried, reads)
            self._bind()
        except DmdError:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {first_line(error)}"
            raise CompileError(f"it could not be traced or translated ({cause})") from error

    def _planned(
        self, step: Step, inputs: list[Tensor], carried: Sequence[Tensor], reads: Any
    ) -> tuple[Plan, list[Any]]:
        setting = (toolchain.setting(), len(carried))
        described = None if reads is None else describe(reads)
        key = described and (setting, described.key, *((t.shape, t.dtype) for t in inputs))
        if described and (known := _RECIPES.get(key)):
            with torch.no_grad():
                if (constants := known[1].constants(described.tensors)) is not None:
                    self.trusted = True
                    return known[0], constants
        traced = trace(step, inputs, described and described.tensors)
        self._signature = traced.signature
        plan = _PLANS.get((setting, traced.signature))
        plan = plan or _PLANS.put((setting, traced.signature), Plan(traced.program, len(carried)))
        self._recipe = (key, traced.recipe) if traced.recipe else None
        return plan, traced.constants

    def trust(self) -> None:
        """Once it has been checked, let later loops with the same description skip tracing."""
        if self._recipe:
            _RECIPES.put(self._recipe[0], (self.plan, self._recipe[1]))

    def _bind(self) -> None:
        """Give the plan memory of its own, and this loop's constants."""
        plan, source = self.plan, self.plan.source
        self._arena, self._workspace = _memory(source.arena), _memory(0)
        self._fixed = [buffer.fetch(self._constants) for buffer in source.constants if buffer.fetch]
        addresses = [self._arena.ctypes.data, 0, plan.seldom, *(t.data_ptr() for t in self._fixed)]
        self._table: Any = (ctypes.c_void_p * (plan.slots + len(addresses)))(
            *[0] * plan.slots, *addresses
        )
        self._sets: list[tuple[list[Tensor], list[int]]] = []
        under_way: list[Any] = []
        callbacks, failures = [self._callback(own, under_way) for own in plan.callbacks], []

        # It must not refer to the loop, whose memory would then wait for the garbage collector.
        def call_back(number: int) -> int:
            try:
                callbacks[number]()
            except BaseException as error:  # An exception cannot cross the C++ frames.
                failures.append(error)
                return 1
            return 0

        self._call_back, self._failures = _CALL_BACK(call_back), failures

    def _callback(self, callback: Callback, under_way: list[Any]) -> Callable[[], Any]:
        if callback is WAIT:
            return lambda: (wait := under_way.pop()) and wait()

        def tensor(leaf: Buffer | Constant) -> Any:
            if isinstance(leaf, Constant):
                return self._constants[leaf.index]
            return _tensor_in(self._arena, leaf.shape, leaf.dtype, self.plan.source.offsets[leaf])

        args, kwargs = mapped((Buffer, Constant), tensor, (callback.args, callback.kwargs))
        op, targets = callback.op, {i: tensor(buffer) for i, buffer in callback.targets.items()}
        if op is None:
            return lambda: under_way.append(args[0](args[1], list(targets.values())))
        if targets and op in _PRODUCTS and all(arg.layout == torch.strided for arg in args):
            return lambda: torch.matmul(*args, out=targets[0])

        def run() -> None:
            results = leaves(op(*args, **kwargs))
            for index, target in targets.items():
                target.copy_(results[index])

        return run

    def traces_alike(self, step: Step, inputs: Sequence[Tensor]) -> bool:
        """Whether `step` does at `inputs` exactly what it did when it was traced for this loop."""
        again = trace(step, inputs)
        return again.signature == self._signature and all(
            map(_same, again.constants, self._constants)
        )

    def _spare(self, used: Sequence[int]) -> list[tuple[list[Tensor], list[int]]]:
        """Two sets of buffers at none of these addresses; fresh pages would cost a round."""
        taken = set(used)
        free = [own for own in self._sets if taken.isdisjoint(own[1])]
        while len(free) < 2:
            tensors = [_empty(*kind) for kind in self.plan.inputs[: self.plan.count]]
            free.append((tensors, [tensor.data_ptr() or 1 for tensor in tensors]))
            self._sets.append(free[-1])
        return free[:2]

    def __call__(
        self, carried: Sequence[Tensor], scanned: Sequence[Tensor], record: bool = False
    ) -> tuple[list[Tensor], list[Tensor]]:
        """Run one step for each leading entry of `scanned`; with `record`, stack the recordings.

        `carried` is left as it is. The tensors returned for it are reused by later calls that do
        not get them as input.
        """
        plan, rounds, threads = self.plan, scanned[0].shape[0], torch.get_num_threads()
        # A state of many small tensors takes longer to inspect than to play, so its own is not.
        state = next((at for own, at in self._sets if all(map(operator.is_, own, carried))), None)
        given = plan.inputs[: len(carried)] if state else [(t.shape, t.dtype) for t in carried]
        given += [(t.shape[1:], t.dtype) for t in scanned]
        if given != plan.inputs or {t.shape[0] for t in scanned} != {rounds} or not rounds:
            raise ValueError("the loop was compiled for other shapes or dtypes")
        if not state:
            carried = [tensor.contiguous() for tensor in carried]
            state = [tensor.data_ptr() for tensor in carried]
        tapes = [
            torch.empty((rounds if record else 1, *shape), dtype=dtype)
            for shape, dtype in plan.outputs[plan.count :]
        ]
        moving = [*(tensor.contiguous() for tensor in scanned), *tapes]
        strides = [t.nbytes // rounds if t.shape[0] > 1 else 0 for t in moving]
        spare = self._spare(state)
        if len(self._workspace) < threads * plan.source.workspace:
            self._workspace = _memory(threads * plan.source.workspace)
            self._table[plan.slots + 1] = self._workspace.ctypes.data
        self._table[: plan.slots] = [*state, *state, *(tensor.data_ptr() for tensor in moving)]
        outputs = (ctypes.c_void_p * (2 * plan.count))(*spare[0][1], *spare[1][1])
        with torch.no_grad():
            failed = plan.run(
                self._table,
                outputs,
                (ctypes.c_longlong * len(strides))(*strides),
                plan.count,
                len(moving),
                ctypes.c_longlong(rounds),
                threads,
                self._call_back,
            )
        if failed:
            raise self._failures.pop() if self._failures else IndexError("an index is out of range")
        return list(spare[(rounds - 1) % 2][0]), tapes if record else []
