"""Elementwise operators, as C++ expressions that fuse into whatever reads them."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from dmdtorch.engines.native.index import Ix
from dmdtorch.engines.native.program import Node
from dmdtorch.engines.native.values import CTYPES, Builder, Value

LIBM = ("exp", "log", "log1p", "expm1", "sin", "cos", "tanh", "erf")
_ROUNDINGS = ("round", "floor", "ceil")

# Each operand appears once in a template, so that an inlined expression is computed once.
_ARITHMETIC = {name: f"m_{name}({{0}})" for name in (*LIBM, "sqrt", "abs", *_ROUNDINGS)} | {
    "_to_copy": "{0}",
    "copy": "{1}",
    "fill": "{1}",
    "zero": "0",
    "lerp": "lerp({0}, {1}, {2})",
    "xlogy": "xlogy({0}, {1})",
    "logaddexp": "logaddexp({0}, {1})",
    "fmax": "larger_number({0}, {1})",
    "fmin": "smaller_number({0}, {1})",
    "logical_xor": "{0} ^ {1}",
    "neg": "-{0}",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "rsub": "{1} - {0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / m_sqrt({0})",
    "pow": "m_pow({0}, {1})",
    "sgn": "sign({0})",
    "sign": "sign({0})",
    "maximum": "larger({0}, {1})",
    "minimum": "smaller({0}, {1})",
    "clamp_min": "larger({0}, {1})",
    "clamp_max": "smaller({0}, {1})",
    "clamp": "smaller(larger({0}, {1}), {2})",
    "relu": "relu({0})",
    "sigmoid": "1 / (1 + m_exp(-{0}))",
    "softplus": "softplus({0}, {1}, {2})",
    "softplus_backward": "{0} * softplus_slope({1}, {2}, {3})",
    "sigmoid_backward": "{0} * sigmoid_slope({1})",
    "tanh_backward": "{0} * (1 - square({1}))",
    "threshold_backward": "unless({1} <= {2}, {0})",
    "where": "pick({0}, {1}, {2})",
    "masked_fill": "pick({1}, {2}, {0})",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
    "bitwise_not": "invert({0})",
    "logical_and": "{0} & {1}",
    "logical_or": "{0} | {1}",
    "logical_not": "!{0}",
    "__rshift__": "{0} >> {1}",
    "remainder": "modulo({0}, {1})",
}
_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_CONDITIONS = {"where": 0, "masked_fill": 1}
_TESTS = {"isnan": "is_nan({0})", "isinf": "is_infinite({0})"}
_POWERS = {1: "{0}", 2: "square({0})", 3: "cube({0})", 0.5: "m_sqrt({0})", -1: "1 / {0}"}
NAMES = {*_ARITHMETIC, *_COMPARISONS, *_TESTS}


def _template(name: str, args: list[Any], kwargs: dict[str, Any], out: Node) -> str | None:
    """The expression for a call, with `args` completed to match; None if there is none."""
    if name in _COMPARISONS:
        return f"{{0}} {_COMPARISONS[name]} {{1}}"
    if name in _TESTS:
        return _TESTS[name]
    if name in ("add", "sub", "rsub"):
        args[2:] = args[2:] or [kwargs.pop("alpha", 1)]
        scaled = "{0}" if name == "rsub" else "{1}"
        return _ARITHMETIC[name].replace(scaled, scaled if args[2] == 1 else f"{{2}} * {scaled}")
    if name == "pow" and isinstance(args[1], int | float) and args[1] in _POWERS:
        return _POWERS[args[1]]
    if name == "clamp":
        args += [None] * (3 - len(args))
        if args[1] is None or args[2] is None:
            return "smaller({0}, {2})" if args[1] is None else "larger({0}, {1})"
    if name == "softplus":
        args += [1, 20][len(args) - 1 :]
    floats = out.dtype.is_floating_point
    if (kwargs and name != "_to_copy") or (name == "remainder" and floats):
        return None
    return _ARITHMETIC.get(name) if floats or name not in ("pow", "abs", *_ROUNDINGS) else None


def _cast(kind: str, text: str) -> str:
    # Written as kind(text), two nested casts could be read as the type of a function.
    return f"(({kind}){text})" if kind else text


@functools.cache
def _probe(dtype: torch.dtype, has_axes: bool) -> torch.Tensor:
    return torch.empty([1] * has_axes, dtype=dtype)


def lower(
    builder: Builder, name: str, out: Node, args: Any, kwargs: dict[str, Any]
) -> Value | None:
    """The value of an elementwise call; None if `name` is not one that is known."""
    args = list(args)
    template = _template(name, args, dict(kwargs), out)
    if template is None:
        return None
    dtype = out.dtype
    if name in _COMPARISONS or name in _TESTS:
        probes = [_probe(a.dtype, bool(a.shape)) if isinstance(a, Value) else a for a in args]
        dtype = torch.result_type(probes[0], probes[-1])
    operands = {
        i: builder.broadcast(
            arg if isinstance(arg, Value) else builder.scalar(arg, dtype), out.shape
        )
        for i, arg in enumerate(args)
        if f"{{{i}}}" in template
    }
    # Casts cost the C++ compiler time, and floats need none to stay what they are.
    floats = dtype.is_floating_point
    casts = {i: "" if floats and v.dtype == dtype else CTYPES[dtype] for i, v in operands.items()}
    if name in _CONDITIONS:
        casts[_CONDITIONS[name]] = ""
    outer = "" if floats and dtype == out.dtype and name != "zero" else CTYPES[out.dtype]

    def load(index: Sequence[Ix]) -> str:
        texts = [""] * len(args)
        for i, operand in operands.items():
            texts[i] = _cast(casts[i], operand.load(index))
        return _cast(outer, f"({template.format(*texts)})")

    return Value(out.shape, out.dtype, load)
