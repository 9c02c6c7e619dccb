"""A new matrix, restated on the pattern for which a hierarchy was made."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.operators.sparse import (
    SparseOperator,
    coordinates,
    has_traced_pattern,
    is_sparse,
    sparse_operator,
)
from jcg.precond._checks import require_entries

OTHER_PATTERN = (
    "refresh needs a matrix with the stored entries of the one that multigrid was "
    "given, zeros included. Change the values of that with .with_values, or call "
    "multigrid again."
)


def on_pattern_of(like: SparseOperator, A: Any) -> tuple[SparseOperator, Any]:
    """A with the layout and dtype of `like`, and whether its entries fit in that.

    They can fail to fit, with no error, only if A is dense or has traced indices.
    """
    require_entries(A, "refresh")
    if A.shape != like.shape:
        raise ValueError(f"{OTHER_PATTERN} Its shape is {like.shape}; got {A.shape}.")
    if jnp.issubdtype(A.dtype, jnp.complexfloating) and like.dtype.kind != "c":
        raise TypeError("This multigrid is real, and A is complex. Make it anew.")
    fits: Any = np.True_
    if not is_sparse(A):
        values = jnp.asarray(A)[like.rows, like.columns]
        fits = jnp.count_nonzero(values) == jnp.count_nonzero(A)
    elif has_traced_pattern(A):
        values, fits = _looked_up(like, *coordinates(A))
    elif (A := sparse_operator(A))._pattern != like._pattern:
        values = _reordered(like, A)
    else:
        return jax.tree.map(lambda new, old: new.astype(old.dtype), A, like), fits
    return like.with_values(values.astype(like.dtype)), fits


@jax.jit
def _reordered(like: SparseOperator, A: SparseOperator) -> Array:
    """The values of the same entries, which may come in any order and be repeated."""
    ours, theirs = (
        np.ravel_multi_index((B.rows, B.columns), B.shape) for B in (like, A)
    )
    distinct, slots = np.unique(theirs, return_inverse=True)
    order = np.argsort(ours)
    if not np.array_equal(distinct, ours[order]):
        shared = len(np.intersect1d(distinct, ours))
        raise ValueError(
            f"{OTHER_PATTERN} This one lacks {len(ours) - shared} of them, and has "
            f"{len(distinct) - shared} others."
        )
    return jax.ops.segment_sum(A.values, order[slots], len(ours))


def _looked_up(
    like: SparseOperator, rows: Array, columns: Array, values: Array
) -> tuple[Array, Array]:
    """The same for traced indices, each found by bisection within its row."""
    order = np.lexsort((like.columns, like.rows))
    starts = np.searchsorted(like.rows[order], np.arange(like.shape[0] + 1))
    stored = jnp.asarray(like.columns[order])
    place, end = jnp.asarray(starts)[rows], jnp.asarray(starts)[rows + 1]
    for stride in 2 ** np.arange(int(np.diff(starts).max()).bit_length())[::-1]:
        ahead = place + int(stride)
        place = jnp.where((ahead < end) & (stored[ahead] <= columns), ahead, place)
    found = (place < end) & (stored[place] == columns)
    is_padding = (rows >= like.shape[0]) | (columns >= like.shape[1])
    slots = jnp.where(found, jnp.asarray(order)[place], len(order))
    return jax.ops.segment_sum(values, slots, len(order)), (found | is_padding).all()
