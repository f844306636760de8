"""Sparse matrices: taking in SciPy's and torch's, and multiplying by them.

Torch's own sparse tensors have no rule for `torch.vmap`, lack second derivatives in most layouts,
and transpose themselves anew in every backward pass. `SparseMatrix` lends their kernel all three.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch._C import _are_functorch_transforms_active
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import forward_ad
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from dmdtorch import arguments
from dmdtorch.errors import InputError
from dmdtorch.linear_map import LinearMap
from dmdtorch.precision import without_autocast


def is_sparse(value: object) -> TypeGuard[Any]:
    """Whether this is a sparse array of SciPy, of torch or of this module, in any layout."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return isinstance(value, SparseMatrix) or sparse.issparse(value)


def _from_torch(tensor: Tensor) -> sparse.coo_array:
    entries = tensor.detach().cpu().to_sparse()
    # Duplicates are added up in float64, so `coalesce` must not be called.
    places, values = entries._indices(), entries._values()
    if entries.dense_dim():
        inner = values.nonzero().T
        places, values = torch.cat([places[:, inner[0]], inner[1:]]), values[tuple(inner)]
    values = values if values.is_complex() or values.dtype == torch.bool else values.double()
    return sparse.coo_array((values.numpy(), tuple(places.numpy())), tuple(tensor.shape))


def unstacked(stack: Any) -> list[sparse.csr_array]:
    """The matrices of a sparse `[count, rows, columns]`, unchecked."""
    entries = _from_torch(stack) if isinstance(stack, Tensor) else stack
    count, rows, columns = entries.shape
    kind = bool if entries.dtype == bool else np.result_type(entries.dtype, np.float64)
    tall = entries.reshape(count * rows, columns)
    tall = sparse.csr_array((tall.data.astype(kind), tall.coords), tall.shape)
    return [tall[start : start + rows] for start in range(0, count * rows, rows)]


def finite_csr(name: str, value: Any) -> sparse.csr_array:
    """A float64 copy of a sparse or dense matrix, sorted, with no duplicates and no stored zeros.

    Equal matrices therefore give equal arrays, whatever their layouts were.
    """
    if isinstance(value, SparseMatrix):
        value = value.scipy()
    elif not is_sparse(value):
        value = arguments.finite_tensor(name, value).numpy()
    if value.ndim != 2:
        raise InputError(f"{name} has shape {tuple(value.shape)}, not [rows, columns].")
    arguments.fits_in_memory(f"{name}, of shape {tuple(value.shape)},", 16 * sum(value.shape))
    try:
        value = _from_torch(value) if isinstance(value, Tensor) else value.copy()
        if hasattr(value, "check_format"):
            value.check_format()
        entries = sparse.coo_array(value)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not a valid sparse matrix: {error}") from None
    if entries.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {entries.dtype}.")
    # Small integers would overflow as duplicates add up, whereas True and True make True.
    values = entries.data if entries.dtype == bool else entries.data.astype(np.float64)
    matrix = sparse.csr_array((values, entries.coords), entries.shape).astype(np.float64)
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row, column = matrix.indptr.searchsorted(bad[0], "right") - 1, matrix.indices[bad[0]]
        raise InputError(f"{name} holds a NaN or an infinity, at row {row}, column {column}.")
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class _Rows:
    """A matrix in compressed sparse row form."""

    offsets: Tensor
    columns: Tensor
    values: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "_Rows":
        index = torch.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else torch.int64
        offsets, columns = (torch.tensor(a, dtype=index) for a in (matrix.indptr, matrix.indices))
        return cls(offsets, columns, torch.tensor(matrix.data), matrix.shape)

    def to(self, *args: Any, **kwargs: Any) -> "_Rows":
        values = self.values.to(*args, **kwargs)
        offsets, columns = (part.to(values.device) for part in (self.offsets, self.columns))
        return _Rows(offsets, columns, values, self.shape)

    @cached_property
    def _tensor(self) -> Tensor | None:
        """Torch's own form, where it multiplies faster than the gather."""
        kernel = self.values.is_cuda or (self.values.is_cpu and torch.backends.mkl.is_available())
        if not kernel or self.values.itemsize < 4:
            return None
        with warnings.catch_warnings(action="ignore"):  # Torch calls CSR tensors a beta.
            parts = (self.offsets, self.columns, self.values)
            return torch.sparse_csr_tensor(*parts, self.shape, check_invariants=False)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_tensor"}

    def times(self, vectors: Tensor) -> Tensor:
        """The matrix times each vector along the last axis."""
        shape = (*vectors.shape[:-1], self.shape[0])
        if not (len(self.values) and vectors.numel()):
            return vectors.new_zeros(shape)
        table = vectors.reshape(-1, self.shape[1]).t().contiguous()
        traced = is_in_torch_dispatch_mode() or torch.compiler.is_compiling()
        with without_autocast(table):
            if traced or is_legacy_batchedtensor(table) or self._tensor is None:
                bags = (self.columns, self.offsets, False, 0, False, self.values, True)
                product = torch.embedding_bag(table, *bags)[0]
            elif table.shape[1] == 1:
                product = self._tensor.mv(table[:, 0])
            else:
                product = self._tensor.mm(table)
        return product.t().contiguous().view(shape)


def is_followed(dense: Tensor) -> bool:
    """Whether autograd or torch.func follows this tensor, which torch's sparse kernels hinder."""
    return (
        dense.requires_grad or _are_functorch_transforms_active() or forward_ad._current_level >= 0
    )


def _times(vectors: Tensor, rows: _Rows, columns: _Rows) -> Tensor:
    """`rows.times`, for autograd and torch.func to follow. `columns` is the transpose."""
    if is_followed(vectors):
        return _Product.apply(vectors, rows, columns)
    return rows.times(vectors)


class _Product(torch.autograd.Function):
    """The product is linear, so each of its derivatives is such a product again."""

    @staticmethod
    def forward(vectors: Tensor, rows: _Rows, columns: _Rows) -> Tensor:
        # Autograd would forbid writing to the result while it is a view.
        return rows.times(vectors).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.rows, ctx.columns = inputs

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        return _times(slope, ctx.columns, ctx.rows), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _times(tangent, ctx.rows, ctx.columns)

    @staticmethod
    def vmap(info: Any, axes: Any, vectors: Tensor, *matrix: _Rows) -> tuple[Tensor, int]:
        return _times(vectors.movedim(axes[0], 0), *matrix), 0


@dataclass(frozen=True, eq=False, repr=False)
class SparseMatrix(LinearMap):
    """A constant matrix A for `A @ v`, `v @ A` and `A.T @ v`, with v dense as in `torch.matmul`.

    >>> A = SparseMatrix.of("A", sparse.eye_array(2, 3) * 2)
    >>> (torch.ones(2, dtype=A.dtype) @ A).tolist()
    [2.0, 2.0, 0.0]
    """

    _rows: _Rows
    _columns: _Rows

    @classmethod
    @torch.inference_mode(False)
    def of(cls, name: str, value: Any) -> "SparseMatrix":
        """`finite_csr` of `value`, in float64 on the CPU."""
        matrix = finite_csr(name, value)
        return cls(_Rows.of(matrix), _Rows.of(matrix.T.tocsr()))

    @classmethod
    def along_diagonal(cls, name: str, matrices: Sequence["SparseMatrix"]) -> "SparseMatrix":
        """`of` the matrix that has these as its blocks, so that one product serves them all."""
        return cls.of(name, sparse.block_diag([matrix.scipy() for matrix in matrices], "csr"))

    @property
    def shape(self) -> torch.Size:
        return torch.Size(self._rows.shape)

    @property
    def dtype(self) -> torch.dtype:
        return self._rows.values.dtype

    @property
    def device(self) -> torch.device:
        return self._rows.values.device

    @property
    def nnz(self) -> int:
        """How many entries are stored."""
        return len(self._rows.values)

    @property
    def T(self) -> "SparseMatrix":
        """The transpose, which shares this matrix's memory."""
        return SparseMatrix(self._columns, self._rows)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={tuple(self.shape)}, nnz={self.nnz}, dtype={self.dtype})"

    def to(self, *args: Any, **kwargs: Any) -> "SparseMatrix":
        """The matrix in another dtype or on another device, as `Tensor.to` takes them."""
        return SparseMatrix(self._rows.to(*args, **kwargs), self._columns.to(*args, **kwargs))

    def scipy(self) -> sparse.csr_array:
        """The matrix in float64. It may share this one's memory, so it must not be written to."""
        rows = self._rows.to("cpu").to(torch.float64)
        parts = (rows.values.numpy(), rows.columns.numpy(), rows.offsets.numpy())
        return sparse.csr_array(parts, rows.shape)

    def times(self, vectors: Tensor) -> Tensor:
        self._check(vectors)
        return _times(vectors, self._rows, self._columns)
