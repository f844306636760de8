"""Records the ATen operators that a function runs, autograd's included.

Whatever does not depend on the function's inputs is computed once, here, and becomes a constant.
A write to a tensor is recorded as the making of a new one.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from dmdtorch import control
from dmdtorch.engines.native.constants import Constants, Recipe, RecipeWriter, storage_of
from dmdtorch.engines.native.program import (
    Call,
    CompileError,
    Constant,
    Node,
    Program,
    every_call,
    leaves,
    mapped,
)
from dmdtorch.engines.native.rewrites import rewrite_of, sparse_product

aten = torch.ops.aten

MOST_CALLS = 20_000
# These read only their argument's shape and dtype.
_FACTORIES = {
    *("empty_like", "full_like", "ones_like", "zeros_like"),
    *("new_empty", "new_empty_strided", "new_full", "new_ones", "new_zeros"),
}


class _Facts(NamedTuple):
    name: str
    writes: bool
    dynamic: bool
    rewrite: Callable[..., Any] | None


@functools.cache
def _facts(op: Any) -> _Facts:
    name = op.overloadpacket.__name__
    if torch.Tag.nondeterministic_seeded in op.tags:
        raise CompileError(f"it draws random numbers ({name})")
    dynamic = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(op.tags)
    # Another library's operator must not be taken for ATen's of the same name.
    name = name if op.namespace in ("aten", "dmdtorch") else f"{op.namespace}.{name}"
    return _Facts(name, op._schema.is_mutable, bool(dynamic), rewrite_of(op))


def _tensors(args: Sequence[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    found = []
    for arg in (*args, *kwargs.values()):
        if isinstance(arg, Tensor):
            found.append(arg)
        elif isinstance(arg, list | tuple):
            found += [item for item in arg if isinstance(item, Tensor)]
    return found


class _Owner(NamedTuple):
    """The tensor whose memory some views share. One that came from outside has no node."""

    node: Node | None
    strides: tuple[int, ...] = ()


class _Mark(NamedTuple):
    """What is pinned on a traced tensor. It has no `owner` while it shares its memory with none."""

    token: object
    node: Node
    owner: _Owner | None


class _Recorder(TorchDispatchMode):
    def __init__(self, writer: RecipeWriter | None) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.constants, self.writer = Constants(), writer
        self._token, self._count, self._recorded = object(), 0, 0
        # The memory of constants made during the trace, which may be written to.
        self._made: set[int] = set()
        # Shared memory that has been written to: all of it as one node, and a tensor in it.
        self._written: dict[int, tuple[Node, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports TorchDynamo, which takes longer than the whole compilation.
        return False

    def _mark(self, tensor: Tensor) -> _Mark | None:
        mark = tensor.__dict__.get("_traced")
        mark = mark if mark and mark.token is self._token else None
        if self._written and (written := self._written.get(storage_of(tensor))):
            whole = written[0]
            if tensor.numel() and (mark is None or mark.node.number < whole.number):
                place = (tuple(tensor.shape), tensor.stride(), tensor.storage_offset())
                view = self._emit(aten.as_strided.default, (whole, *place), place[0], whole.dtype)
                return self._pin(tensor, view, _Owner(whole))
        return mark

    def _pin(self, tensor: Tensor, node: Node, owner: _Owner | None) -> _Mark:
        mark = tensor.__dict__["_traced"] = _Mark(self._token, node, owner)
        return mark

    def _new_node(self, shape: Sequence[int], dtype: torch.dtype, index: int = 0) -> Node:
        self._count += 1
        return Node(self._count, tuple(shape), dtype, index)

    def _emit(self, op: Any, args: tuple[Any, ...], shape: Sequence[int], dtype: Any) -> Node:
        inputs, out = [arg for arg in args if isinstance(arg, Node)], self._new_node(shape, dtype)
        self.calls.append(Call(_facts(op).name, op, args, {}, inputs, [out]))
        return out

    def node(self, tensor: Tensor) -> Node:
        mark = self._mark(tensor)
        return mark.node if mark else self.constants.node(tensor)

    def given(self, tensors: Sequence[Tensor]) -> tuple[list[Tensor], list[Node]]:
        """Stand-ins for `tensors` that the trace takes as they come, and may not write to."""
        with _disable_current_modes():
            copies = [tensor.detach() for tensor in tensors]
        nodes = [self._new_node(t.shape, t.dtype, i) for i, t in enumerate(copies)]
        for tensor, node in zip(copies, nodes, strict=True):
            self._pin(tensor, node, _Owner(None))
        return copies, nodes

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, facts = kwargs or {}, _facts(func)
        tensors = _tensors(args, kwargs)
        varies = facts.name not in _FACTORIES and any(map(self._mark, tensors))
        if self.writer and func.namespace == "dmdtorch" and int in map(type, args):
            self.writer.complete = False  # It is the handle of one Python object.
        if facts.writes:
            return self._write(func, args, kwargs, varies)
        if not varies:
            return self._fold(func, args, kwargs, tensors)
        self._refuse_dynamic(facts, args)
        rewrite = self._product if func is aten.mm.default else facts.rewrite
        if rewrite is not None:
            with self:
                if (result := rewrite(*args, **kwargs)) is not NotImplemented:
                    return result
        return self._record(func, args, kwargs, func)

    def _fold(self, func: Any, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
        result = func(*args, **kwargs)
        if not func.is_view:
            made = {storage_of(t) for t in leaves(result) if isinstance(t, Tensor)}
            self._made |= made - set(map(storage_of, tensors))
        # A tensor made from Python's numbers is new, and one in NumPy's memory cannot be resized.
        elif func is aten.lift_fresh.default and result.untyped_storage().resizable():
            self._made.add(storage_of(result))
            tensors = []
        if self.writer:
            read = [] if _facts(func).name in _FACTORIES else tensors
            self.writer.note(func, args, kwargs, read, result)
        return result

    def _record(self, op: Any, args: Any, kwargs: Any, run: Any) -> Any:
        """Note a call of `op`, and get its result from `run`."""
        self._recorded += 1
        if self._recorded > MOST_CALLS:
            raise CompileError(f"a round has more than {MOST_CALLS:,} operations")
        inputs: list[Node] = []

        def noted(tensor: Tensor) -> Node:
            inputs.append(self.node(tensor))
            return inputs[-1]

        named = mapped(Tensor, noted, kwargs) if kwargs else kwargs
        call = Call(_facts(op).name, op, mapped(Tensor, noted, args), named, inputs)
        owner = None
        if op.is_view and (base := self._mark(args[0])):
            owner = base.owner or _Owner(base.node, args[0].stride())
            self._pin(args[0], base.node, owner)
        result = run(*args, **kwargs)
        for index, tensor in enumerate(leaves(result)):
            # An empty tensor holds nothing that could vary.
            if isinstance(tensor, Tensor) and tensor.numel():
                if tensor.layout != torch.strided:
                    raise CompileError("it makes a sparse tensor that changes from round to round")
                call.outputs.append(self._new_node(tensor.shape, tensor.dtype, index))
                self._pin(tensor, call.outputs[-1], owner)
        self.calls.append(call)
        return result

    def _product(self, left: Tensor, right: Tensor) -> Any:
        if not self._mark(left):
            return sparse_product(left, right)
        if self._mark(right) or (found := sparse_product(right.t(), left.t())) is NotImplemented:
            return NotImplemented
        return found.t().contiguous()

    def _refuse_dynamic(self, facts: _Facts, args: Any) -> None:
        dynamic = facts.dynamic
        if facts.name == "index":
            masks = (i for i in args[1] if i is not None and i.dtype in (torch.bool, torch.uint8))
            dynamic = any(map(self._mark, masks))
        if dynamic:
            raise CompileError(f"Python or a shape depends on a tensor's values ({facts.name})")
        # Compiled tensors are all contiguous, each in storage of its own.
        if facts.name.startswith("as_strided") and not (
            args[0].is_contiguous() and args[0].nbytes == args[0].untyped_storage().nbytes()
        ):
            raise CompileError("it depends on a tensor's memory layout (as_strided)")

    def _write(self, func: Any, args: Any, kwargs: dict[str, Any], varies: bool) -> Tensor:
        name, others = _facts(func).name, {k: v for k, v in kwargs.items() if k != "out"}
        target = kwargs.get("out", args[0] if args else None)
        twin = func.overloadpacket if "out" in kwargs else getattr(aten, name[:-1], None)
        if not (twin and isinstance(target, Tensor) and (name[-1] == "_" or "out" in kwargs)):
            raise CompileError(f"it writes to a tensor in a way that cannot be followed ({name})")
        mark = self._mark(target)
        if torch.Tag.inplace_view in func.tags and mark:
            self._record(getattr(twin, func._overloadname), args, kwargs, func)
            self._pin(target, self.calls[-1].outputs[0], mark.owner)
            return target
        if not (storage_of(target) in self._made if mark is None else (mark.owner or mark).node):
            raise CompileError(f"it writes to a tensor that it does not own ({name})")
        if varies:
            with self:
                value = twin(*args, **others).to(target.dtype)
            self._assign(target, value)
        if mark is None and self.constants.preserve(target) | varies and self.writer:
            self.writer.complete = False
        if not varies:
            return self._fold(func, args, kwargs, _tensors(args, kwargs))
        return target.copy_(value)

    def _assign(self, target: Tensor, value: Tensor) -> None:
        """From now on `target` stands for `value`, and so does its part of each view of it."""
        if value.shape != target.shape:
            raise CompileError("it resizes a tensor")
        mark, storage = self._mark(target), storage_of(target)
        if mark and mark.owner is None:
            self._pin(target, self.node(value), None)
            return
        size, scatter = (
            target.untyped_storage().nbytes() // target.itemsize,
            aten.as_strided_scatter,
        )
        if storage in self._written:
            whole = self._written[storage][0]
        else:
            whole = self.constants.node(target.as_strided([size], [1], 0).clone())
            if mark and mark.owner and (first := mark.owner.node):
                # The owner's node takes the place of the values that it happens to have now.
                self.constants.values[whole.index].zero_()
                owned = (first.shape, mark.owner.strides, 0)
                whole = self._emit(scatter.default, (whole, first, *owned), [size], first.dtype)
        place = (tuple(target.shape), target.stride(), target.storage_offset())
        whole = self._emit(scatter.default, (whole, self.node(value), *place), [size], value.dtype)
        self._written[storage] = whole, target

    @contextlib.contextmanager
    def _inside(self, name: str, args: tuple[Any, ...]) -> Iterator[Call]:
        outer, call = self.calls, Call(name, None, args, {}, [])
        self.calls = call.body
        yield call
        self.calls = outer
        outer.append(call)

    def _like(self, name: str, found: Sequence[Tensor], wanted: Sequence[Node]) -> list[Node]:
        kinds = [(tuple(t.shape), t.dtype) for t in found], [(n.shape, n.dtype) for n in wanted]
        if kinds[0] != kinds[1]:
            raise CompileError(f"`{name}` gives {kinds[0]} in place of {kinds[1]}")
        return list(map(self.node, found))

    def when(
        self, flag: Tensor, function: Callable[[], Sequence[Tensor]], otherwise: Sequence[Tensor]
    ) -> control.Tensors:
        if not self._mark(flag):
            return tuple(function() if flag else otherwise)
        with self._inside("when", (self.node(flag), tuple(map(self.node, otherwise)))) as call:
            results = function()
            call.results = self._like("when", results, call.args[1])
        with _disable_current_modes():
            taken = results if flag else otherwise
        results, call.outputs = self.given(taken)
        return tuple(results)

    def repeat_until(
        self, step: control.Step, state: Sequence[Tensor], limit: int
    ) -> control.Tensors:
        with self._inside("repeat_until", (limit, tuple(map(self.node, state)))) as call:
            state, call.carried = self.given(state)
            done, state = step(*state)
            call.results = [self.node(done), *self._like("repeat_until", state, call.carried)]
        state, call.outputs = self.given(state)
        return tuple(state)

    def outside(
        self, exchange: control.Exchange, given: Sequence[Tensor], blanks: Sequence[Tensor]
    ) -> control.Tensors:
        args = (self.constants.node(exchange), tuple(map(self.node, given)))
        with self._inside("outside", args) as call, _disable_current_modes():
            zeros = list(map(torch.zeros_like, blanks))
        zeros, call.outputs = self.given(zeros)
        return tuple(zeros)


class _Peeks(TorchFunctionMode):
    """Spoils the recipe if Python reads a tensor in one of the ways that reach no operator."""

    def __init__(self, writer: RecipeWriter) -> None:
        super().__init__()
        self._writer = writer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (Tensor.tolist, Tensor.numpy, Tensor.__array__):
            self._writer.complete = False
        return func(*args, **(kwargs or {}))


@dataclass
class Trace:
    """A program and the values of its constants.

    Attributes:
        signature: equal for two traces only if their programs are.
        recipe: how the constants follow from the tensors that the function holds, if that is known.
    """

    program: Program
    constants: list[Any]
    signature: Hashable
    recipe: Recipe | None


def _signature(program: Program, constants: Sequence[Constant]) -> Hashable:
    calls = list(every_call(program.calls))
    # The text tells 1 from 1.0 and 0.0 from −0.0.
    parts = [(c.name, c.args, c.kwargs, c.outputs, len(c.body), c.results) for c in calls]
    return (
        repr((parts, program.outputs)),
        tuple(call.op for call in calls),
        tuple((n.shape, n.dtype) for c in calls for n in c.outputs),
        tuple((node.shape, node.dtype) for node in program.inputs),
        tuple((c.shape, c.dtype, c.strides, c.origin, c.counts) for c in constants),
    )


def trace(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    held: Sequence[Tensor] | None = None,
) -> Trace:
    """Run `function` once. With `held`, all the other tensors that it reads, write a recipe too."""
    writer = None if held is None else RecipeWriter(held)
    recorder = _Recorder(writer)
    inputs, sources = recorder.given(inputs)
    token = control.TRACER.set(recorder)
    try:
        with recorder, _Peeks(writer) if writer else contextlib.nullcontext():
            results = function(*inputs)
    finally:
        control.TRACER.reset(token)
    program = Program(sources, recorder.calls, list(map(recorder.node, results)))
    constants = recorder.constants
    recipe = writer.recipe(constants.values) if writer else None
    return Trace(program, constants.values, _signature(program, constants.nodes), recipe)
