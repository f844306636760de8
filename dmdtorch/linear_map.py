"""A matrix that is known by its products, which is how an objective sees sparse data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from dmdtorch import arguments

Product = Callable[[Tensor], Tensor]

USES = (
    "A sparse matrix A has A @ v, v @ A, A.T, A.shape, len, sum, mean and to_dense. It can be "
    "sliced, and scaled or shifted by a number, a row or a column."
)
# Torch's names for Python's operators.
_BINARY = {name: name for name in ("add", "sub", "mul")} | {"div": "truediv"}
_BINARY |= dict.fromkeys(("matmul", "mm", "mv", "_sparse_mm"), "matmul")


def summed_at(terms: Tensor, places: Tensor, size: int) -> Tensor:
    """`[…, size]`, with each term along the last axis added in at its place."""
    sums = terms.new_zeros(*terms.shape[:-1], size)
    return sums.scatter_add(-1, places.expand_as(terms), terms)


class LinearMap:
    """All that can be done with a matrix without writing it out. Subclasses give the products."""

    ndim = 2
    # NumPy's numbers then leave their arithmetic to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> torch.Size:
        raise NotImplementedError

    @property
    def dtype(self) -> torch.dtype:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    @property
    def T(self) -> "LinearMap":
        raise NotImplementedError

    def times(self, vectors: Tensor) -> Tensor:
        """Av for each v along the last axis: `[…, columns]` gives `[…, rows]`."""
        raise NotImplementedError

    def t(self) -> "LinearMap":
        return self.T

    mT = property(t)

    def __len__(self) -> int:
        return self.shape[0]

    def size(self, dim: int | None = None) -> Any:
        return self.shape if dim is None else self.shape[dim]

    def sum(self, dim: int | None = None, keepdim: bool = False) -> Tensor:
        if dim is None:
            return self.sum(1).sum()
        sums = (self.T, self)[dim].times(self._tensor(1).expand(self.shape[dim]))
        return sums.unsqueeze(dim) if keepdim else sums

    def mean(self, dim: int | None = None, keepdim: bool = False) -> Tensor:
        return self.sum(dim, keepdim) / (self.shape.numel() if dim is None else self.shape[dim])

    def to(self, *args: Any, **kwargs: Any) -> "LinearMap":
        like = self._tensor(0)
        if like.to(*args, **kwargs) is not like:
            raise RuntimeError(f"sparse data stays in the run's dtype, {self.dtype}")
        return self

    def double(self) -> "LinearMap":
        return self.to(torch.float64)

    def __getitem__(self, key: Any) -> "LinearMap":
        """Rows, or rows and columns, by slices or by lists of positions."""
        if isinstance(key, tuple):
            rows, columns = key
            if not (isinstance(rows, slice) or isinstance(columns, slice)):
                raise TypeError(f"a sparse matrix gives no single entries. {USES}")
            return self[rows].T[columns].T
        rows = torch.arange(len(self), device=self.device)[key]
        if rows.ndim != 1:
            raise TypeError(f"a sparse matrix gives no single row; A[i : i + 1] is one. {USES}")
        return self.derived(
            (len(rows), self.shape[1]),
            lambda v: self.times(v)[..., rows],
            lambda r: summed_at(r, rows, len(self)) @ self,
        )

    def to_dense(self) -> Tensor:
        what = f"a dense copy of a sparse matrix of shape {tuple(self.shape)}"
        arguments.fits_in_memory(what, 4 * self.shape.numel() * self.dtype.itemsize)
        units = torch.eye(min(self.shape), dtype=self.dtype, device=self.device)
        return units @ self if len(units) == len(self) else self @ units

    def derived(self, shape: tuple[int, int], ahead: Product, back: Product) -> "LinearMap":
        """A matrix of this dtype and device with `ahead` as `times` and `back` as `T.times`."""
        return _SparseView(self, shape, ahead, back)

    def _check(self, vectors: Tensor) -> None:
        if vectors.shape[-1:] != self.shape[1:]:
            raise RuntimeError(
                f"a sparse matrix of shape {tuple(self.shape)} cannot multiply vectors of "
                f"{vectors.shape[-1] if vectors.ndim else 'no'} entries"
            )

    def _tensor(self, value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def _broadcast(self, other: Any, adds: bool) -> "LinearMap":
        """The matrix plus, or times, what broadcasts along its rows or along its columns."""
        if isinstance(other, LinearMap):
            return NotImplemented
        row, shape = self._tensor(other), (self.shape[0], self.shape[1])
        if row.shape == (len(self), 1) and len(self) > 1:
            return self.T._broadcast(row[:, 0], adds).T
        if row.shape not in ((), (1,), (1, 1), shape[1:], (1, shape[1])):
            raise RuntimeError(f"shapes {shape} and {tuple(row.shape)} do not go together. {USES}")
        row = row.reshape(-1)
        if not adds:
            return self.derived(shape, lambda v: self.times(v * row), lambda r: r @ self * row)
        return self.derived(
            shape,
            lambda v: self.times(v) + (v * row).sum(-1, keepdim=True),
            lambda r: r @ self + r.sum(-1, keepdim=True) * row,
        )

    def __mul__(self, factor: Any) -> "LinearMap":
        return self._broadcast(factor, adds=False)

    def __add__(self, shift: Any) -> "LinearMap":
        return self._broadcast(shift, adds=True)

    __rmul__, __radd__ = __mul__, __add__

    def __truediv__(self, divisor: Any) -> "LinearMap":
        return self * (1 / self._tensor(divisor))

    def __sub__(self, shift: Any) -> "LinearMap":
        return self + -shift

    def __rsub__(self, shift: Any) -> "LinearMap":
        return -self + shift

    def __neg__(self) -> "LinearMap":
        return self * -1

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearMap):
            shape = len(self), other.shape[1]
            return self.derived(
                shape, lambda v: self.times(other.times(v)), lambda r: r @ self @ other
            )
        if not isinstance(other, Tensor):
            return NotImplemented
        return self.times(other) if other.ndim < 2 else self.times(other.mT).mT

    mm = mv = matmul = __matmul__

    def __rmatmul__(self, dense: Tensor) -> Tensor:
        return self.T.times(dense) if isinstance(dense, Tensor) else NotImplemented

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").replace("__", "")
        if name == "linear":
            rows, weight, *bias = [*args, *(kwargs or {}).values()][:3]
            product = rows @ weight.t()
            return product + bias[0] if bias and bias[0] is not None else product
        first = bool(args) and isinstance(args[0], LinearMap)
        if first and name in ("sum", "mean", "t"):
            return getattr(args[0], name)(*args[1:], **(kwargs or {}))
        if name in _BINARY and len(args) == 2 and not kwargs:
            own, other = args if first else args[::-1]
            if method := getattr(own, f"__{'r' * (not first)}{_BINARY[name]}__", None):
                return method(other)
        raise TypeError(f"torch's {name} does not take a sparse matrix. {USES}")


@dataclass(frozen=True, eq=False)
class _SparseView(LinearMap):
    _like: LinearMap
    _shape: tuple[int, int]
    _ahead: Product
    _back: Product

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self._shape)

    @property
    def dtype(self) -> torch.dtype:
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        return self._like.device

    @property
    def T(self) -> LinearMap:
        return _SparseView(self._like, self._shape[::-1], self._back, self._ahead)

    def times(self, vectors: Tensor) -> Tensor:
        self._check(vectors)
        return self._ahead(vectors)
