"""Cholesky factors of C C' for a sparse C, computed and applied on the device.

Reverse Cuthill-McKee ordering gathers the entries of C C' near the diagonal. Cut into
blocks as wide as that band, the matrix is block tridiagonal, and its factorisation and
substitutions are scans of small dense operations. These run on every platform with no
host callback, and only the pattern of C has to be known beforehand.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jcg._core.batching.preparation import factorising
from jcg._core.operators.sparse import SparseOperator
from jcg._core.vectors.vec import matmul

# Narrower blocks spend their time on the overhead of the scan.
_MIN_BLOCK, _NARROW = 16, 32
# A scan copies each block before it multiplies. Up to this many are kept apart.
_FEW = 4
# Past these, the factor is too slow to make or too large to hold.
_MAX_BLOCK = 1000
_MAX_ENTRIES = 1 << 24
# Added to the diagonal, in units of eps, so that redundant rows leave it definite.
_SHIFT = 16


class BandedCholesky(eqx.Module):
    """An approximate inverse of C C' for a C with rows of unit length.

    Attributes:
        order: The rows of C in the order of the factor.
        rows: For each row of blocks, the inverse of the diagonal block and the block to
            its left. They are two stacks, or a list of pairs if they are few.
    """

    order: Array
    rows: Any

    def __call__(self, rhs: Array) -> Array:
        m, width = len(self.order), jax.tree.leaves(self.rows)[0].shape[-1]
        blocks = jnp.pad(rhs[self.order], (0, -m % width)).reshape(-1, width)

        def forward(previous: Any, row: Any) -> tuple[Array, Array]:
            (inverse, below), block = row
            block = block if previous is None else block - _times(below, previous)
            y = _times(inverse, block)
            return y, y

        def backward(carried: Any, row: Any) -> tuple[Array, Array]:
            (inverse, below), block = row
            x = _times(inverse.conj(), block if carried is None else block - carried, 0)
            return _times(below.conj(), x, 0), x

        blocks = self._sweep(backward, self._sweep(forward, blocks), reverse=True)
        return jnp.zeros_like(rhs).at[self.order].set(blocks.ravel()[:m])

    def _sweep(self, step: Any, blocks: Array, reverse: bool = False) -> Array:
        if not isinstance(self.rows, list):
            zero = jnp.zeros_like(blocks[0])
            return lax.scan(step, zero, (self.rows, blocks), reverse=reverse)[1]
        carry, done = None, list(blocks)
        for k in sorted(range(len(done)), reverse=reverse):
            carry, done[k] = step(carry, (self.rows[k], done[k]))
        return jnp.stack(done)


def _times(block: Array, v: Array, axis: int = 1) -> Array:
    """block @ v, or v @ block for axis 0."""
    if len(v) > _NARROW:
        return matmul(block, v) if axis else matmul(v, block)
    # Unlike a matrix product, this fuses with the rest of a step.
    return jnp.sum(block * (v if axis else v[:, None]), axis)


def banded_cholesky(C: SparseOperator, values: Array) -> BandedCholesky | None:
    """Factorise for `values` on the pattern of C, or None if the band is too wide."""
    m, n = C.shape
    heights = np.bincount(C.columns, minlength=n)
    if heights @ heights > _MAX_ENTRIES:
        return None
    first, second = _pairs_in_a_column(C.columns, heights)
    i, j = C.rows[first], C.rows[second]
    graph = scipy.sparse.csr_array((np.ones(len(i), bool), (i, j)), shape=(m, m))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank = np.argsort(order)
    i, j = rank[i], rank[j]
    width = max(int(np.max(i - j, initial=0)), _MIN_BLOCK)
    if 2 * width > m:
        width = m
    if width > _MAX_BLOCK or m * width > _MAX_ENTRIES:
        return None
    (lower,) = np.nonzero(i >= j)
    i, j = i[lower], j[lower]
    # Row i of the band holds the block left of the diagonal, then the diagonal block.
    slots = i * 2 * width + j - (i // width - 1) * width
    indices = [index.astype(np.int32) for index in (first[lower], second[lower], slots)]
    return _factorise(values, order.copy(), *indices, width)


def _pairs_in_a_column(
    columns: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every ordered pair of entries that share a column: the terms of C C'."""
    by_column = np.argsort(columns, kind="stable")
    partners = heights[columns]
    first = np.repeat(np.arange(len(columns)), partners)
    within = np.arange(len(first)) - (np.cumsum(partners) - partners)[first]
    return first, by_column[(np.cumsum(heights) - heights)[columns[first]] + within]


@factorising
def _factorise(
    values: Array, order: Array, first: Array, second: Array, slots: Array, width: int
) -> BandedCholesky:
    count = -(-len(order) // width)
    band = jnp.zeros(count * width * 2 * width, values.dtype)
    band = band.at[slots].add(values[first] * values[second].conj())
    band = band.reshape(count, width, 2 * width)
    identity = jnp.eye(width, dtype=values.dtype)
    shift = _SHIFT * jnp.finfo(values.dtype).eps * jnp.abs(band).sum(-1).max(initial=1)

    def eliminate(previous: Any, row: Any) -> tuple[Array, Any]:
        below = matmul(row[:, :width], previous.conj().T)
        schur = row[:, width:] - matmul(below, below.conj().T) + shift * identity
        factor = lax.linalg.cholesky(schur, symmetrize_input=False)
        inverse = solve_triangular(factor, identity, lower=True)
        return inverse, (inverse, below)

    _, rows = lax.scan(eliminate, jnp.zeros_like(band[0, :, :width]), band)
    return BandedCholesky(
        order, list(zip(*rows, strict=True)) if count <= _FEW else rows
    )
