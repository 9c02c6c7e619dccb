"""The product with a sparse matrix whose pattern is traced, and cannot be laid out."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.operators.sparse import coordinates
from jcg._core.operators.sparse_kernels import gathered_terms, total


def traced_product(A: Any) -> Callable[[Array], Array]:
    """The product, with its set-up done once and for all."""
    rows, columns, values = coordinates(A)
    m, n = A.shape
    columns = jnp.minimum(columns, n)

    def multiply(rows: Array, columns: Array, values: Array, v: Array) -> Array:
        sums = total(gathered_terms(values, columns, v))
        return jnp.zeros((m, *v.shape[1:]), sums.dtype).at[rows].add(sums, mode="drop")

    by_entry = functools.partial(multiply, rows, columns[None], values[None])
    if len(rows) <= 3 * m:
        return jax.tree_util.Partial(by_entry)
    # Sorting would cost more than it saves, but most matrices are sorted already.
    in_order = jnp.all(rows[:-1] <= rows[1:])
    by_chunk = functools.partial(multiply, *_chunk(rows, columns, values, m, n))
    either = functools.partial(lax.cond, in_order, by_chunk, by_entry)
    return jax.tree_util.Partial(either)


def _chunk(
    rows: Array, columns: Array, values: Array, m: int, n: int
) -> tuple[Array, Array, Array]:
    """Put all entries in the tail, on the device. The rows must be ascending."""
    # Each row wastes up to one chunk, so short rows want narrow ones.
    width = 8 if len(rows) > 20 * m else 4
    count = (len(rows) + m * (width - 1)) // width
    starts = jnp.searchsorted(rows, jnp.arange(m + 1))
    chunks = -(-jnp.diff(starts) // width)
    row = jnp.repeat(jnp.arange(m), chunks, total_repeat_length=count)
    within = jnp.arange(count) - (jnp.cumsum(chunks) - chunks)[row]
    entry = starts[row] + width * within + jnp.arange(width)[:, None]
    used = entry < starts[row + 1]
    return row, jnp.where(used, columns[entry], n), jnp.where(used, values[entry], 0)
