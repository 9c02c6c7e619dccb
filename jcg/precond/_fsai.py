"""The factorised sparse approximate inverse."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jcg._core.arguments import check_size
from jcg._core.operators.sparse import SparseOperator, from_entries, sparse_operator
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_traced
from jcg.precond._base import OnEntries
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    filler,
    require_entries,
    require_semidefinite,
    wide,
)


class FSAI(OnEntries):
    """Multiplication by G'G for a sparse lower triangular G."""

    G: SparseOperator
    adjoint: SparseOperator

    def _multiply(self, v: Array) -> Array:
        return self.adjoint @ (self.G @ v)


def fsai(A: Any, *, max_row: int = 48) -> FSAI:
    """Approximate the inverse of A's Cholesky factor on the lower pattern of A.

    It does the work of incomplete Cholesky, but cannot break down, and applies by two
    sparse products with no triangular solve. Each row of the factor comes from one
    small dense system. To rebuild it inside jit, call it on `A.with_values(values)`.

    Args:
        A: A sparse or dense matrix whose pattern is known. Its values may be traced.
        max_row: The most entries in a row of the factor, whose cost is the cube of
            this. A longer row keeps its strongest entries, or, if the values are
            traced, those nearest the diagonal.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.array([[2.0, -1], [-1, 2]])
        >>> print(jcg.cg(A, jnp.array([1.0, 0]), M=jcg.precond.fsai(A)).steps)
        1

    Reference:
        Kolotilina and Yeremin, Factorized sparse approximate inverse preconditionings
        I, SIAM J. Matrix Anal. Appl. 14 (1993), 45-58.
    """
    n, max_row = require_entries(A, "fsai"), check_size(max_row, "max_row")
    if isinstance(A, jax.core.Tracer):
        A = from_entries(*np.divmod(np.arange(n * n), n), A.ravel(), (n, n))
    A = sparse_operator(A)
    valid = require_semidefinite(diagonal := A.diagonal(), A)
    # Entries are named by row * n + column. The diagonal is always among them.
    stored = A.rows.astype(np.int64) * n + A.columns
    keys, slots = np.unique(np.r_[stored, np.arange(n) * (n + 1)], return_inverse=True)
    fill = jnp.where(diagonal == 0, filler(diagonal).astype(A.dtype), 0)
    values = jax.ops.segment_sum(wide(jnp.r_[A.values, fill]), slots, len(keys))
    rows, columns = _factor_pattern(keys, values, n, max_row)

    lengths = np.bincount(rows, minlength=n)
    # Rows of like length are solved together, padded on the left.
    widths = np.minimum(2 ** np.ceil(np.log2(lengths)).astype(int), lengths.max())
    check_room("max_row", max_row, values, numbers=3 * int(np.sum(widths**2)))
    tables, order = [], []
    for width in np.unique(widths):
        (members,) = np.nonzero(widths == width)
        used = np.arange(width) >= width - lengths[members, None]
        entries = np.cumsum(lengths)[members, None] - width + np.arange(width)
        tables.append(_submatrices(keys, np.where(used, columns[entries], -1), n))
        order.append(np.where(used, entries, len(rows)).ravel())
    solved = _solve_rows(values, tables)[np.argsort(np.concatenate(order))[: len(rows)]]
    solved = checked(valid, solved, NOT_DEFINITE)
    G = from_entries(rows, columns, solved, (n, n))
    return FSAI(n, G, from_entries(columns, rows, solved.conj(), (n, n)))


def _factor_pattern(
    keys: np.ndarray, values: Array, n: int, max_row: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lower triangle, thinned to `max_row` entries a row, the diagonal last."""
    rows, columns = np.divmod(keys, n)
    strength = columns.astype(float)
    if not is_traced(values):
        sizes = np.abs(np.asarray(values))
        strength = sizes / np.sqrt(sizes[rows == columns])[columns]
    strength[rows == columns] = np.inf
    (lower,) = np.nonzero(columns <= rows)
    ranked = lower[np.lexsort((-strength[lower], rows[lower]))]
    place = np.arange(len(ranked)) - np.searchsorted(rows[ranked], rows[ranked])
    kept = np.sort(ranked[place < max_row])
    return rows[kept], columns[kept]


def _submatrices(keys: np.ndarray, J: np.ndarray, n: int) -> np.ndarray:
    """Where A[j, j] is for each row j of J, among the values followed by 0 and 1."""
    wanted = J[:, :, None] * n + J[:, None, :]
    found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    real = (J[:, :, None] >= 0) & (J[:, None, :] >= 0)
    filler = len(keys) + np.eye(J.shape[1], dtype=int)
    return np.where(real & (keys[found] == wanted), found, filler).astype(np.int32)


@jax.jit
def _solve_rows(values: Array, tables: list[Array]) -> Array:
    """The last row of the inverse Cholesky factor of each submatrix."""
    values = jnp.concatenate([values, jnp.arange(2, dtype=values.dtype)])
    results, turn = [], jnp.zeros((), values.dtype)
    for table in tables:
        # `turn` is zero. It keeps two batched LAPACK calls from running at once, which
        # can deadlock a machine with few cores.
        blocks = values[table] + turn
        last = jnp.zeros_like(blocks[..., :1]).at[:, -1].set(1)
        solve = functools.partial(solve_triangular, lower=True, trans="T")
        rows = solve(jnp.linalg.cholesky(blocks), last)[..., 0]
        # Where rounding defeats the factorisation, the diagonal alone still serves.
        diagonal = last[..., 0] * jax.lax.rsqrt(blocks[:, -1:, -1].real)
        rows = jnp.where(jnp.isfinite(rows).all(-1, keepdims=True), rows, diagonal)
        results.append(rows.ravel())
        turn = 0 * jnp.nan_to_num(rows[0, 0])
    return jnp.concatenate(results)
