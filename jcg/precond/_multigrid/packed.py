"""The sparse matrices of a cycle, in a form that is cheap to compile.

The layout is that of `sparse_layout`, but all matrices share one array of values and
one of indices. Every array is an operand of every loop that it passes through, and one
that changes takes three more kernels for a `scan` to keep it for the gradient.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.operators.sparse import Pattern
from jcg._core.operators.sparse_blocks import plan_blocks
from jcg._core.operators.sparse_kernels import add_to_rows, total
from jcg._core.operators.sparse_layout import cost_of, plan


class Place(NamedTuple):
    """Where a matrix starts in each array, and the shapes of its parts.

    Attributes:
        offsets: Those of the bands.
        head: The number of other entries that every row has.
        tail: (width, chunks, height). A chunk is a few columns of `height` rows.
    """

    values: int
    indices: int
    shape: tuple[int, int]
    offsets: tuple[int, ...]
    head: int
    tail: tuple[int, int, int]


class Packed(eqx.Module):
    """Some matrices. Padding is zero, so a product lets a NaN in the vector spread."""

    values: Array
    indices: Array
    places: tuple[Place, ...] = eqx.field(static=True)

    def product(self, k: int, v: Array) -> Array:
        """Matrix k times v."""
        value, index, (m, n), offsets, head, (width, chunks, height) = self.places[k]
        values, indices = _Reader(self.values, value), _Reader(self.indices, index)

        def fetched(count: int) -> Array:
            rows = v.at[indices.next(count)]
            return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)

        left, right = -min(offsets, default=0), max(offsets, default=0) + m - n
        padded = lax.pad(v, jnp.zeros((), v.dtype), [(left, right, 0)])
        result = total(
            (values.next(m) * padded[left + d : left + d + m] for d in offsets),
            (values.next(m) * fetched(m) for _ in range(head)),
            otherwise=jnp.zeros(m, v.dtype),
        )
        if not chunks:
            return result
        terms = (
            values.next(chunks, height) * fetched(chunks)[:, None] for _ in range(width)
        )
        sums = functools.reduce(operator.add, terms)
        groups = jnp.pad(result, (0, -m % height)).reshape(-1, height)
        return add_to_rows(groups, indices.next(chunks), sums, False).ravel()[:m]


class _Reader:
    """Consecutive slices of a flat array. XLA reads them in place."""

    def __init__(self, array: Array, start: int):
        self.array, self.end = array, start

    def next(self, *shape: int) -> Array:
        start, self.end = self.end, self.end + math.prod(shape)
        return lax.slice(self.array, [start], [self.end]).reshape(shape)


def packed(matrices: list[Any], dtype: Any, price: float) -> tuple[Packed, np.ndarray]:
    """Some CSR matrices, and the entry that each value is, counting through them all.

    Padding is entry -1. A part of a layout must save the `price` of its kernels.
    """
    sources, indices, places, before = [np.zeros(0, int)], [np.zeros(0, int)], [], 0
    for A in matrices:
        entries, index, parts = _laid_out(A.tocoo(), np.dtype(dtype), price)
        places.append(Place(sum(map(len, sources)), sum(map(len, indices)), *parts))
        sources.append(np.where(entries < A.nnz, before + entries, -1))
        indices.append(index)
        before += A.nnz
    source = np.concatenate(sources)
    values = np.concatenate([*(A.data for A in matrices), [0]]).astype(dtype)[source]
    values, index = jax.device_put((values, np.concatenate(indices).astype("int32")))
    return Packed(values, index, tuple(places)), source


def _laid_out(A: Any, dtype: np.dtype, price: float) -> tuple[Any, Any, Any]:
    """The entry in each slot or one past the last, the indices, and the shapes."""
    shape, entries = (int(A.shape[0]), int(A.shape[1])), np.arange(A.nnz)
    offsets, bands, head, tail, rows, slots = plan(A.row, A.col, shape, price=price)
    if dtype.kind == "f" and jax.default_backend() == "cpu":
        pattern = Pattern(A.row, A.col, entries, shape)
        # Blocks are a tail too, so they pay the price unless they replace one.
        to_beat = cost_of(bands, head, tail) - price * (not tail.size)
        if blocks := plan_blocks(pattern, A.nnz, dtype.itemsize, to_beat):
            sources, columns, groups = blocks
            parts = shape, (), 0, sources.shape
            return sources.ravel(), np.append(columns, groups), parts
    sources = np.full(bands.size + head.size + tail.size, A.nnz)
    sources[slots] = entries
    columns = np.append(head, tail).clip(max=shape[1] - 1)
    chunks = (*tail.shape, 1)
    return sources, np.append(columns, rows), (shape, offsets, len(head), chunks)
