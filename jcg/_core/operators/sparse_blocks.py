"""A second layout, for matrices whose neighbouring rows have much the same columns.

Elasticity gives such matrices, with a small dense block for each pair of nodes. A block
here is one column of a few rows, as many as fill a vector register, so that one index
and one multiplication serve them all. It need not line up with the nodes. The blocks of
a group of rows are summed in chunks, with one scatter a chunk.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.operators.sparse_kernels import add_to_rows, rows_at
from jcg._core.operators.sparse_layout import SCATTER_COST, chunks_of

# For each size of a number in bytes, the heights of a block with their times, relative
# to one gathered entry and measured on CPU.
_COSTS = {4: {4: 1.6, 8: 2.0}, 8: {4: 2.0}}
_WIDTHS = (8, 16)
# Shorter rows would be mostly padding, which is not worth a search to find out.
_LEAST_ROW = 16


class Blocks(NamedTuple):
    """Where the blocks of a matrix are.

    Attributes:
        sources: (width, chunks, height), the slot that holds each value in the first
            layout, or one past the last for a zero.
        columns: (width, chunks).
        groups: (chunks,), the group of rows that each chunk belongs to, ascending.
    """

    sources: Any
    columns: Any
    groups: Any

    def multiply(self, values: Array, m: int, v: Array) -> Array:
        """The product of m rows with a vector, given the values at the `sources`."""
        height, fetched = values.shape[2], rows_at(v, self.columns)
        terms = (a * x[:, None] for a, x in zip(values, fetched, strict=True))
        sums = functools.reduce(operator.add, terms)
        zeros = jnp.zeros((-(-m // height), height), sums.dtype)
        return add_to_rows(zeros, self.groups, sums).ravel()[:m]


def plan_blocks(
    pattern: Any, slot_count: int, itemsize: int, to_beat: float
) -> Blocks | None:
    """The quickest blocks, if the model of `sparse_layout` has them below `to_beat`."""
    (m, n), best = pattern.shape, None
    for height, block_cost in _COSTS.get(itemsize, {}).items():
        entries = len(pattern.rows)
        if entries < _LEAST_ROW * m or entries * block_cost >= to_beat * height:
            continue
        group = pattern.rows.astype(np.int64) // height
        keys, block = np.unique(group * n + pattern.columns, return_inverse=True)
        lengths = np.bincount(keys // n)
        for width in _WIDTHS:
            chunks = chunks_of(lengths, 0, width)
            cost = chunks.sum() * (width * block_cost + SCATTER_COST)
            if cost < to_beat:
                to_beat, best = cost, (height, width, keys, block, lengths, chunks)
    if best is None:
        return None

    height, width, keys, block, lengths, chunks = best
    group, column = np.divmod(keys, n)
    place = np.arange(len(keys)) - (np.cumsum(lengths) - lengths)[group]
    slot, chunk = place % width, (np.cumsum(chunks) - chunks)[group] + place // width
    columns = np.zeros((width, chunks.sum()), np.int32)
    columns[slot, chunk] = column
    sources = np.full((*columns.shape, height), slot_count, np.int32)
    sources[slot[block], chunk[block], pattern.rows % height] = pattern.slots
    if np.count_nonzero(sources < slot_count) < len(block):  # An entry is repeated.
        return None
    groups = np.repeat(np.arange(len(chunks), dtype=np.int32), chunks)
    return Blocks(sources, columns, groups)
