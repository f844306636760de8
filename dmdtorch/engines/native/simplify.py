"""Makes a program shorter: each value is computed once, and only if it is needed."""

from collections.abc import Hashable

from dmdtorch.engines.native.products import swept_constant
from dmdtorch.engines.native.program import Call, CompileError, Constant, Node, Program, mapped

# With as many entries out as in, these keep the entries' order.
_RESHAPES = {
    *("_unsafe_view", "alias", "clone", "detach", "expand"),
    *("slice", "squeeze", "unsqueeze", "view"),
}


def _merged(
    calls: list[Call],
    same: dict[Node, Node],
    earlier: dict[Hashable, Call],
    shaped: dict[Node, Node],
) -> list[Call]:
    """Drop repeated calls, and chains of reshapes that end where they began."""

    def renamed(node: Node) -> Node:
        return same.get(node, node)

    kept = []
    for call in calls:
        call.args, call.kwargs = mapped(Node, renamed, (call.args, call.kwargs))
        call.inputs = list(map(renamed, call.inputs))
        if call.op is None:
            _merge_inside(call, same, earlier, shaped)
            kept.append(call)
            continue
        if call.name in _RESHAPES and call.outputs and call.args[0].size == call.outputs[0].size:
            out, origin = call.outputs[0], shaped.get(call.args[0], call.args[0])
            if (origin.shape, origin.dtype) == (out.shape, out.dtype):
                same[out] = origin
                continue
            if origin.dtype == out.dtype:
                shaped[out] = origin
        twin = earlier.setdefault((call.op, repr((call.args, call.kwargs))), call)
        if twin is call:
            kept.append(call)
        else:
            same.update(zip(call.outputs, twin.outputs, strict=True))
    return kept


def _merge_inside(
    call: Call, same: dict[Node, Node], earlier: dict[Hashable, Call], shaped: dict[Node, Node]
) -> None:
    """Merge a branch's or a loop's calls, and take out of it what it only passes through."""
    # What a body computes is not there for the calls that follow it.
    call.body = _merged(call.body, same, dict(earlier), shaped)
    call.results = [same.get(node, node) for node in call.results]
    if call.name == "outside":
        return
    given, results = call.args[1], call.results[len(call.results) - len(call.outputs) :]
    inside = list(call.carried or given)
    for i in reversed(range(len(given))):
        if results[i] is inside[i]:
            same[call.outputs.pop(i)] = given[i]
            del call.results[i - len(call.args[1])]
            call.args = (call.args[0], call.args[1][:i] + call.args[1][i + 1 :])
            if call.carried:
                same[call.carried.pop(i)] = given[i]
    if call.name == "repeat_until" and len(call.args[1]) < len(given):
        _merge_inside(call, same, earlier, {})


def _pruned(calls: list[Call], needed: set[Node]) -> list[Call]:
    """The calls that `needed` takes. Afterwards it holds what they read from elsewhere."""
    kept = []
    for call in reversed(calls):
        if needed.isdisjoint(call.outputs) and not call.has_effect:
            continue
        if call.name == "when":
            used = [i for i, node in enumerate(call.outputs) if node in needed]
            call.args = (call.args[0], tuple(call.args[1][i] for i in used))
            call.results = [call.results[i] for i in used]
            call.outputs = [call.outputs[i] for i in used]
        if call.op is None:
            read = set(call.results)
            call.body = _paired(_pruned(call.body, read))
            mapped(Node, read.add, call.args)
            call.inputs = sorted(read - set(call.carried), key=lambda node: node.number)
        needed.difference_update(call.outputs)
        needed.update(call.inputs)
        kept.append(call)
    return kept[::-1]


def _paired(calls: list[Call]) -> list[Call]:
    """Make one call of two products with one large matrix, so that it is read once for both."""
    ordered: list[Call] = []
    waiting: dict[Hashable, Call] = {}
    for call in calls:
        matrix = swept_constant(call)
        first = waiting.pop(matrix, None)
        if first is not None:
            start, dependent = ordered.index(first), set(first.outputs)
            before, after = [], []
            for between in ordered[start + 1 :]:
                if dependent.isdisjoint(between.inputs):
                    before.append(between)
                else:
                    after.append(between)
                    dependent.update(between.outputs)
            if dependent.isdisjoint(call.inputs) and not any(c.has_effect for c in after):
                inputs, outputs = first.inputs + call.inputs, first.outputs + call.outputs
                both = Call("products", call.op, (first.args, call.args), {}, inputs, outputs)
                ordered[start:] = [*before, both, *after]
                continue
        if matrix is not None:
            waiting[matrix] = call
        ordered.append(call)
    return ordered


def simplified(program: Program) -> Program:
    """An equivalent program. The calls of the one given are reused, and changed."""
    same: dict[Node, Node] = {}
    calls = _merged(program.calls, same, {}, {})
    outputs = [same.get(node, node) for node in program.outputs]
    needed = set(outputs)
    calls = _paired(_pruned(calls, needed))
    if any(not isinstance(node, Constant) for node in needed - set(program.inputs)):
        raise CompileError("a tensor made inside a branch or a loop is used after it")
    return Program(program.inputs, calls, outputs)
