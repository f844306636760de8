"""Everything that this package's own objects could put into a trace, but for tensors' values.

Two objects with one description trace to the same program. Nothing of the kind can be known of a
user's code, which may read anything, so an object that holds some has no description.
"""

import functools
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dmdtorch.engines.native.constants import layout_of, storage_of

_PLAIN = {type(None), bool, int, str, bytes, range, torch.dtype, torch.device, torch.Size}
_KNOWN = ("dmdtorch.", "torch.nn.modules.", "scipy.sparse.")
# Beyond these, describing would take longer than it saves.
_MOST_PARTS, _MOST_BYTES = 50_000, 2**18


class Description(NamedTuple):
    """`tensors` are those that the object holds, in an order that `key` fixes."""

    key: Hashable
    tensors: list[Tensor]


class _UnknownError(Exception):
    pass


class _Describer:
    def __init__(self) -> None:
        self.parts: list[Any] = []
        self.tensors: list[Tensor] = []
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}
        self._storages: dict[int, int] = {}
        self._classes: set[type] = set()

    def add(self, value: Any) -> None:
        kind, parts = type(value), self.parts
        parts.append(kind)
        if kind in _PLAIN:
            parts.append(value)
        elif kind is float or isinstance(value, np.number | np.bool):
            parts.append(repr(value))
        elif kind in (tuple, list, set) or (isinstance(value, tuple) and _known(kind)):
            parts.append(len(value))
            for item in value:
                self.add(item)
        elif id(value) in self._seen:
            parts.append(self._seen[id(value)][0])
        elif len(parts) > _MOST_PARTS:
            raise _UnknownError
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_object(value, kind)

    def _add_methods(self, kind: type) -> None:
        """A user may have replaced one."""
        for owner in kind.__mro__:
            if owner not in self._classes and owner.__module__.startswith(_KNOWN[0]):
                self._classes.add(owner)
                self.parts += [m for m in vars(owner).values() if type(m) is types.FunctionType]

    def _add_object(self, value: Any, kind: type) -> None:
        if kind in (Tensor, torch.nn.Parameter):
            self.parts.append((layout_of(value), value.requires_grad))
            if value.layout == torch.strided:
                storage = self._storages.setdefault(storage_of(value), len(self._storages))
                self.parts.append((storage, value.storage_offset(), value.is_neg()))
                self.tensors.append(value)
        elif kind is np.ndarray and value.nbytes <= _MOST_BYTES and not value.dtype.hasobject:
            self.parts.append((value.shape, value.dtype, value.tobytes()))
        elif isinstance(value, dict) and kind.__module__ in ("builtins", "collections"):
            self.add([*value, *value.values()])
        elif kind is slice:
            self.add((value.start, value.stop, value.step))
        elif kind is functools.partial:
            self.add((value.func, value.args, value.keywords))
        elif kind is types.MethodType:
            self.add((value.__func__, value.__self__))
        elif kind is types.FunctionType and _known(value):
            self.parts.append(value.__code__)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            self.add((cells, value.__defaults__, value.__kwdefaults__))
        elif _known(kind) and hasattr(value, "__dict__") and not getattr(kind, "__slots__", ()):
            self._add_methods(kind)
            self.add(vars(value))
        else:
            raise _UnknownError


def _known(definition: Any) -> bool:
    if isinstance(definition, type):
        return definition.__module__.startswith(_KNOWN)
    # A wrapper may have borrowed its function's `__module__`, but has its own globals.
    return definition.__globals__.get("__name__", "").startswith(_KNOWN)


def describe(subject: Any) -> Description | None:
    describer = _Describer()
    try:
        describer.add(subject)
    except (_UnknownError, RecursionError, ValueError):
        return None
    return Description((torch.get_default_dtype(), *describer.parts), describer.tensors)
