"""Several sparse matrices cut into tiles of one shape, so that one loop serves all.

XLA compiles a kernel for each shape that it meets, and no two levels have the same. A
tile holds a few entries of each row in a slab of consecutive rows, and a slab has as
many tiles as its longest row needs. This is the sliced ELLPACK format.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.operators.sparse_layout import chunks_of

PADDING = np.uint32(2**31 - 1)
_WIDTHS, _HEIGHTS = range(2, 9), [2**k for k in range(3, 21)]
# The time of a turn of the loop, in entries. An accelerator must launch kernels for it.
_TURN_ON_CPU, _TURN_ELSEWHERE = 2**9, 2**17


class Entries(NamedTuple):
    """A matrix on the host, with `size` rows."""

    size: int
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Tiles(NamedTuple):
    """Some matrices, one after another.

    Attributes:
        columns: (tiles, width, height). An empty slot has `PADDING`, past the last.
        values: Of the same shape.
        starts: The first row of each tile.
        bounds: Matrix k has the tiles from `bounds[k]` to `bounds[k + 1]`.
    """

    columns: Any
    values: Any
    starts: Any
    bounds: Any

    def row_sums(self, k: Array, term: Callable[..., Array], out: Array) -> Array:
        """`out` with the row sums of `term(rows, columns, values)` over matrix k."""
        _, width, height = self.columns.shape

        def add(tile: Array, out: Array) -> Array:
            start, rows = self.starts[tile], self._rows(tile)
            is_first = (tile == self.bounds[k]) | (start != self.starts[tile - 1])
            old = jnp.where(is_first, 0, lax.dynamic_slice_in_dim(out, start, height))
            slots = (tile * width + j for j in range(width))
            terms = (
                term(rows, _line(self.columns, s), _line(self.values, s)) for s in slots
            )
            new = functools.reduce(operator.add, terms, old)
            return lax.dynamic_update_slice_in_dim(out, new, start, 0)

        return lax.fori_loop(self.bounds[k], self.bounds[k + 1], add, out)

    def updated(self, k: Array, new: Callable[..., Array], out: Array) -> Array:
        """`out` with `new(rows, values, out)` in the slots of matrix k."""

        def update(tile: Array, out: Array) -> Array:
            values = new(self._rows(tile), self.values[tile], out[tile])
            return lax.dynamic_update_index_in_dim(out, values, tile, 0)

        return lax.fori_loop(self.bounds[k], self.bounds[k + 1], update, out)

    def _rows(self, tile: Array) -> Array:
        return self.starts[tile] + jnp.arange(self.columns.shape[2], dtype="uint32")


class MaskedTiles(Tiles):
    """The same with no loops: every slot is computed, and those of others are dropped.

    That is far slower, but reverse mode cannot pass a loop whose bounds are traced.
    """

    def row_sums(self, k: Array, term: Callable[..., Array], out: Array) -> Array:
        rows = self._own_rows(k).ravel()
        terms = term(rows, self.columns.ravel(), self.values.ravel())
        return jax.ops.segment_sum(terms, rows, len(out))

    def updated(self, k: Array, new: Callable[..., Array], out: Array) -> Array:
        rows = self._own_rows(k)
        return jnp.where(rows == PADDING, out, new(rows, self.values, out))

    def _own_rows(self, k: Array) -> Array:
        """The row of each slot of matrix k, and `PADDING` for those of the others."""
        tile = lax.broadcasted_iota("uint32", (len(self.starts), 1, 1), 0)
        is_own = (self.bounds[k] <= tile) & (tile < self.bounds[k + 1])
        rows = jnp.where(is_own, self._rows(tile), PADDING)
        return jnp.broadcast_to(rows, self.columns.shape)


def tiled(
    matrices: list[Entries], uses: Any, padding: Any = 0
) -> tuple[Tiles, list[np.ndarray]]:
    """The tiles of some matrices, and the slot in them of each entry.

    `uses` says how often each is multiplied. The value of an empty slot is `padding`.
    """
    lengths = [np.bincount(A.rows, minlength=A.size) for A in matrices]
    width, height = _quickest_shape(lengths, uses)
    counts = [chunks_of(_longest(each, height), 0, width) for each in lengths]
    starts = np.concatenate([height * np.arange(len(c)).repeat(c) for c in counts])
    bounds = np.cumsum([0, *map(np.sum, counts)])
    columns = np.full((len(starts), width, height), PADDING)
    values, slots = np.full(columns.shape, padding, matrices[0].values.dtype), []
    for A, length, count, first in zip(matrices, lengths, counts, bounds, strict=False):
        slab, row = np.divmod(np.arange(A.size), height)
        origin = (first + _before(count))[slab] * width * height + row
        # The entries of a row are `height` apart, from one tile into the next too.
        where = (origin - height * _before(length))[A.rows]
        where[np.argsort(A.rows, kind="stable")] += height * np.arange(len(where))
        columns.ravel()[where], values.ravel()[where] = A.columns, A.values
        slots.append(where)
    return Tiles(columns, values, starts.astype("u4"), bounds.astype("u4")), slots


def _quickest_shape(lengths: list[np.ndarray], uses: Any) -> tuple[int, int]:
    longest = {h: [_longest(each, h) for each in lengths] for h in _HEIGHTS}
    turn = _TURN_ON_CPU if jax.default_backend() == "cpu" else _TURN_ELSEWHERE

    def cost(shape: tuple[int, int]) -> int:
        width, height = shape
        counts = [chunks_of(each, 0, width).sum() for each in longest[height]]
        # To add to a row costs about as much as an entry.
        return np.dot(uses, counts) * (height * (width + 1) + turn)

    return min(itertools.product(_WIDTHS, _HEIGHTS), key=cost)


def _longest(lengths: np.ndarray, height: int) -> np.ndarray:
    """In each slab. An empty one still needs a tile, to write its zeros."""
    return np.maximum.reduceat(lengths, np.arange(0, len(lengths), height)).clip(1)


def _before(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _line(array: Array, index: Array) -> Array:
    """Read straight from the whole array, since XLA would copy a tile."""
    return lax.dynamic_index_in_dim(lax.collapse(array, 0, 2), index, keepdims=False)
