"""A program built into a library, ready to run on any constants of the same shapes."""

import collections
import ctypes
import threading
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

from dmdtorch.engines.native import toolchain
from dmdtorch.engines.native.lower import Lowering
from dmdtorch.engines.native.program import CompileError, Program
from dmdtorch.engines.native.simplify import simplified
from dmdtorch.engines.native.source import Source

T = TypeVar("T")

MOST_CHARACTERS = 1_000_000
_UNOPTIMISED_WORK = 100_000


class Recent(Generic[T]):
    """The values most recently used, by key."""

    def __init__(self, room: int) -> None:
        self._room, self._lock = room, threading.Lock()
        self._values: collections.OrderedDict[Hashable, T] = collections.OrderedDict()

    def get(self, key: Hashable) -> T | None:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._room:
                self._values.popitem(last=False)
        return value


class Plan:
    """The first `count` inputs and outputs of `program` are its state. It holds no user's tensor.

    The pointer table has the state, the next state, the other inputs and the other outputs.
    """

    def __init__(self, program: Program, count: int) -> None:
        self.count = count
        self.inputs = [(node.shape, node.dtype) for node in program.inputs]
        self.outputs = [(node.shape, node.dtype) for node in program.outputs]
        if self.inputs[:count] != self.outputs[:count]:
            raise CompileError("a round changes the shape or dtype of its state")
        first_record = count + len(self.inputs)
        self.slots = first_record + len(self.outputs) - count
        lowering = Lowering(
            simplified(program),
            [*range(count), *range(2 * count, first_record)],
            [*range(count, 2 * count), *range(first_record, self.slots)],
        )
        self.callbacks = lowering.callbacks
        source = self.source = Source(lowering.builder, self.slots)
        if len(source.text) + len(source.seldom) > MOST_CHARACTERS:
            raise CompileError(f"a round takes more than {MOST_CHARACTERS:,} characters of C++")
        self.seldom = 0
        # Optimising takes the C++ compiler five to ten times as long as not optimising.
        with ThreadPoolExecutor(1) as helper:
            level = int(source.seldom_work > _UNOPTIMISED_WORK)
            beside = helper.submit(toolchain.build, source.seldom, level) if source.seldom else None
            self.run = toolchain.build(source.text).run
            if beside:
                self.seldom = ctypes.cast(beside.result().seldom, ctypes.c_void_p).value or 0
