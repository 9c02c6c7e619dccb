"""Sparse matrices in a layout that XLA multiplies quickly."""

import contextlib
import dataclasses
import hashlib
import sys
import weakref
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jcg._core.arguments import as_columns
from jcg._core.operators.sparse_kernels import (
    add_to_rows,
    banded_terms,
    gathered_terms,
    stored,
    total,
)
from jcg._core.operators.sparse_layout import WIDEST, is_wide, plan
from jcg._core.optional import is_instance
from jcg._core.tracing.placement import (
    automatically,
    explicit_sharding,
    is_traced,
    replicated,
)

Shape = tuple[int, int]


class Pattern:
    """Where each entry is, in the matrix and in its layout. Never traced."""

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, slots: np.ndarray, shape: Shape
    ):
        self.rows, self.columns, self.slots, self.shape = rows, columns, slots, shape
        digest = hashlib.sha256(rows.tobytes() + columns.tobytes()).digest()
        self._key: tuple[Any, ...] = shape, digest

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key


class SparseOperator(eqx.Module):
    """A sparse matrix as a pytree. Make one with `sparse_operator`.

    Multiply with `A @ v` or `A(v)`, where `v` has shape (n,) or (n, k). The gradient
    that `eqx.filter_grad` returns for it has `values` too. The leaves are a private
    layout: to store a matrix, store its `values`.
    """

    _bands: Array
    _head: Array
    _tail: Array
    _band_mask: Array
    _head_columns: Array
    _tail_columns: Array
    _tail_rows: Array
    _offsets: tuple[int, ...] = eqx.field(static=True)
    _pattern: Pattern = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.shape

    @property
    def dtype(self) -> np.dtype:
        return self._head.dtype

    @property
    def rows(self) -> np.ndarray:
        """The row of each entry: a NumPy array, even under jit."""
        return self._pattern.rows

    @property
    def columns(self) -> np.ndarray:
        """The column of each entry: a NumPy array, even under jit."""
        return self._pattern.columns

    @property
    def values(self) -> Array:
        """The value of each entry, in the order of the original matrix's `data`.

        The padding and the zeros of a DIA matrix are no entries.
        """
        return _collect(self._parts, self._pattern.slots)

    @property
    def T(self) -> "SparseOperator":
        """The transpose, laid out for its own product."""
        return transposed(self, WIDEST)

    def conj(self) -> "SparseOperator":
        """The complex conjugate."""
        return self.with_values(self.values.conj()) if self.dtype.kind == "c" else self

    def with_values(self, values: Any) -> "SparseOperator":
        """The same pattern with new values. Differentiable, and works under jit."""
        if np.shape(values) != self.rows.shape:
            raise ValueError(
                f"values must have shape {self.rows.shape}, one for each stored "
                f"entry; got {np.shape(values)}."
            )
        like = (self._band_mask, self._head_columns, self._tail_columns)
        return self._with_parts(*_fill(values, self._pattern.slots, like))

    def diagonal(self) -> Array:
        """The main diagonal."""
        return _diagonal(self)

    def todense(self) -> Array:
        """The matrix as a dense array."""
        zeros = jnp.zeros(self.shape, self.dtype)
        return zeros.at[self.rows, self.columns].add(self.values)

    def __matmul__(self, v: Any) -> Array:
        v = as_columns(v, self.shape, "sparse")
        out = explicit_sharding(v) if len(v) == self.shape[0] else None
        out = out or replicated((self, v))
        return automatically(SparseOperator._multiply, out, self, v)

    __call__ = __matmul__

    def __repr__(self) -> str:
        return f"SparseOperator(shape={self.shape}, entries={len(self.rows)})"

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self._bands, self._head, self._tail

    def _with_parts(self, bands: Array, head: Array, tail: Array) -> "SparseOperator":
        return dataclasses.replace(self, _bands=bands, _head=head, _tail=tail)

    def _at(self, slots: Any) -> Array:
        """The values in some slots, with zero for a slot past the last."""
        # Known values are copied now, since the compiler would do it very slowly.
        is_known = not is_traced(self._parts)
        with jax.ensure_compile_time_eval() if is_known else contextlib.nullcontext():
            return _collect(self._parts, slots)

    def _places(self) -> list[tuple[Array, Array]]:
        """The rows and columns of each part. Padding has a column past the last."""
        rows = jnp.arange(self.shape[0], dtype="int32")[None]
        shifted = rows + np.array(self._offsets, "int32")[:, None]
        return [
            (rows, jnp.where(self._band_mask, shifted, self.shape[1])),
            (rows, self._head_columns),
            (self._tail_rows[None], self._tail_columns),
        ]

    def _multiply(self, v: Array) -> Array:
        zeros = jnp.zeros((self.shape[0], *v.shape[1:]), jnp.result_type(self.dtype, v))
        result = total(
            banded_terms(self._bands, self._band_mask, self._offsets, v),
            gathered_terms(self._head, self._head_columns, v),
            otherwise=zeros,
        )
        if not self._tail.size:
            return stored(result)
        chunks = gathered_terms(self._tail, self._tail_columns, v)
        return add_to_rows(
            result, self._tail_rows, total(chunks), not is_wide(self.shape)
        )


# For each pattern, its transposes. In place of a value is the slot it comes from.
_transposes: weakref.WeakKeyDictionary[Pattern, dict[int, SparseOperator]]
_transposes = weakref.WeakKeyDictionary()


def sparse_operator(matrix: Any) -> SparseOperator:
    """Convert a matrix to a pytree with a fast product, differentiable in its values.

    The solvers do this to any sparse matrix they are given. Do it yourself to pay for
    the conversion once, to pass the matrix through `jax.jit`, or to change its values
    with `with_values`. Memory is proportional to the number of entries plus rows.

    Args:
        matrix: A SciPy sparse matrix or array, a BCOO or BCSR, or a dense array, of
            any two-dimensional shape. Its pattern must be known, not traced; the
            values of a BCOO or BCSR may be traced.

    Examples:
        >>> import jax.numpy as jnp, jcg, scipy.sparse
        >>> A = jcg.sparse_operator(scipy.sparse.csr_array([[2.0, 0], [1, 3]]))
        >>> print(A.with_values(2 * A.values) @ jnp.ones(2))
        [4. 8.]
    """
    if isinstance(matrix, SparseOperator):
        return matrix
    if not (is_sparse(matrix) or eqx.is_array(matrix)) or len(matrix.shape) != 2:
        raise TypeError(
            "matrix must be a two-dimensional sparse or dense matrix; got "
            f"{type(matrix).__name__} of shape {getattr(matrix, 'shape', None)}."
        )
    if has_traced_pattern(matrix):
        raise TypeError(
            "The pattern of matrix is traced, so it cannot be laid out. Call "
            "jcg.sparse_operator outside jit, pass the result in, and change its "
            "values with .with_values."
        )
    if is_jax_sparse(matrix):
        rows, columns, values = coordinates(matrix)
        rows, columns = np.asarray(rows), np.asarray(columns)
        # JAX pads its sparse matrices with entries that lie outside them.
        (real,) = np.nonzero((rows < matrix.shape[0]) & (columns < matrix.shape[1]))
        return from_entries(rows[real], columns[real], values[real], matrix.shape)
    coo = scipy.sparse.coo_array(np.asarray(matrix) if eqx.is_array(matrix) else matrix)
    order: Any = slice(None)
    if getattr(matrix, "format", None) == "dia":  # SciPy converts this one row by row.
        place = np.zeros(sum(coo.shape), int)
        inside = (-coo.shape[0] < matrix.offsets) & (matrix.offsets < coo.shape[1])
        place[matrix.offsets[inside]] = np.flatnonzero(inside)
        order = np.lexsort((coo.col, place[coo.col - coo.row]))
    return from_entries(coo.row[order], coo.col[order], coo.data[order], coo.shape)


def from_entries(
    rows: np.ndarray,
    columns: np.ndarray,
    values: Any,
    shape: tuple[int, ...],
    widest: int = WIDEST,
) -> SparseOperator:
    """The operator with the given entries. Only the values may be traced."""
    rows, columns = np.array(rows, np.int32), np.array(columns, np.int32)
    shape = int(shape[0]), int(shape[1])
    layout = plan(rows, columns, shape, widest)
    like = (layout.band_mask, layout.head_columns, layout.tail_columns)
    arrays = (*_fill(values, layout.slots, like), *like, layout.tail_rows)
    with jax.ensure_compile_time_eval():
        leaves: list[Any] = jax.device_put(list(arrays))
    pattern = Pattern(rows, columns, layout.slots, shape)
    if widest != WIDEST:  # Plans that are cached for the usual layout do not fit it.
        pattern._key += (widest,)
    return SparseOperator(*leaves, _offsets=layout.offsets, _pattern=pattern)  # type: ignore[misc]


def transposed(A: SparseOperator, widest: int) -> SparseOperator:
    """The transpose, in chunks that are no wider than `widest`."""
    plans = _transposes.setdefault(A._pattern, {})
    if widest not in plans:
        plans[widest] = _plan_transpose(A, widest)
    return plans[widest]._with_parts(*(A._at(part) for part in plans[widest]._parts))


def _plan_transpose(A: SparseOperator, widest: int) -> SparseOperator:
    zeros = np.zeros(len(A.rows))
    blank = from_entries(A.columns, A.rows, zeros, A.shape[::-1], widest)
    slots, past = (sum(part.size for part in B._parts) for B in (blank, A))
    sources = np.full(slots, past, np.int32)
    sources[blank._pattern.slots] = A._pattern.slots
    with jax.ensure_compile_time_eval():
        return blank._with_parts(*jax.device_put(_split(sources, blank._parts)))


def is_sparse(A: Any) -> bool:
    from_scipy = "scipy.sparse" in sys.modules and scipy.sparse.issparse(A)
    return from_scipy or isinstance(A, SparseOperator) or is_jax_sparse(A)


def is_jax_sparse(A: Any) -> bool:
    return any(is_instance(A, "jax.experimental.sparse", k) for k in ("BCOO", "BCSR"))


def has_traced_pattern(A: Any) -> bool:
    if is_jax_sparse(A):
        return is_traced((A.indices, getattr(A, "indptr", None)))
    return isinstance(A, jax.core.Tracer)


def coordinates(A: Any) -> tuple[Any, Any, Array]:
    """The rows, columns and values of a BCOO or BCSR. Known indices stay known.

    As in JAX, a negative index counts from the end, and an entry outside the matrix is
    padding. All padding is moved past the end.
    """

    def wrapped(index: Array, size: int) -> Array:
        index = index.astype("int32") if index.dtype.itemsize < 4 else index
        return jnp.where(index < -size, size, jnp.where(index < 0, index + size, index))

    with jax.ensure_compile_time_eval():
        coo = A.to_bcoo() if hasattr(A, "indptr") else A
        if coo.n_batch or coo.n_dense:
            coo = coo.update_layout(n_batch=0, n_dense=0)
        rows, columns = map(wrapped, coo.indices.T, A.shape)
        return rows, columns, coo.data


@jax.jit
def _diagonal(A: SparseOperator) -> Array:
    bands, head, tail = (
        jnp.where(rows == columns, values, 0).sum(0)
        for (rows, columns), values in zip(A._places(), A._parts, strict=True)
    )
    return add_to_rows(bands + head, A._tail_rows, tail)[: min(A.shape)]


@jax.jit
def _collect(parts: tuple[Array, ...], slots: Array) -> Array:
    flat = jnp.concatenate([part.ravel() for part in parts])
    if not flat.size:
        return jnp.zeros(slots.shape, flat.dtype)
    return flat.at[slots].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def _fill(values: Any, slots: np.ndarray, like: tuple[Any, ...]) -> list[Any]:
    """Distribute values over arrays shaped like the bands, the head and the tail."""
    size, dtype = sum(part.size for part in like), jnp.result_type(values, float)
    flat: Any
    if isinstance(values, np.ndarray):
        flat = np.zeros(size, dtype)
        flat[slots] = values
    else:
        flat = jnp.zeros(size, dtype).at[slots]
        flat = flat.set(jnp.asarray(values, dtype), unique_indices=True)
    return _split(flat, like)


def _split(flat: Any, like: tuple[Any, ...]) -> list[Any]:
    ends = np.cumsum([part.size for part in like])
    return [
        flat[end - part.size : end].reshape(part.shape)
        for end, part in zip(ends, like, strict=True)
    ]
