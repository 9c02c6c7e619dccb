"""Cholesky factors of C C' for a sparse C, computed and applied on the device.

Reverse Cuthill-McKee ordering gathers the entries of C C' near the diagonal. Cut into
blocks as wide as that band, the matrix is block tridiagonal, and its factorisation and
substitutions are scans of small dense operations. These run on every platform with no
host callback, and only the pattern of C has to be known beforehand.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jcg._core.batching.preparation import factorising
from jcg._core.operators.sparse import SparseOperator
from jcg._core.vectors.vec import matmul

# Narrower blocks spend their time on the overhead of the scan.
_MIN_BLOCK = 16
# Past these, the factor is too slow to make or too large to hold.
_MAX_BLOCK = 1000
_MAX_ENTRIES = 1 << 24
# Added to the diagonal, in units of eps, so that redundant rows leave it definite.
_SHIFT = 16


class BandedCholesky(eqx.Module):
    """An approximate inverse of C C' for a C with rows of unit length.

    Attributes:
        order: The rows of C in the order of the factor.
        inverses: The inverse of each diagonal block of the factor.
        below: The block to the left of each diagonal block.
    """

    order: Array
    inverses: Array
    below: Array

    def __call__(self, rhs: Array) -> Array:
        m, (count, width, _) = len(self.order), self.inverses.shape
        blocks = jnp.pad(rhs[self.order], (0, count * width - m)).reshape(count, width)

        def forward(previous: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, below, block = row
            y = matmul(inverse, block - matmul(below, previous))
            return y, y

        def backward(carried: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            inverse, below, block = row
            x = matmul(block - carried, inverse.conj())
            return matmul(x, below.conj()), x

        zero, factor = jnp.zeros_like(blocks[0]), (self.inverses, self.below)
        if count == 1:
            inverse = self.inverses[0]
            blocks = matmul(matmul(inverse, blocks[0]), inverse.conj())
        else:
            _, blocks = lax.scan(forward, zero, (*factor, blocks))
            _, blocks = lax.scan(backward, zero, (*factor, blocks), reverse=True)
        return jnp.zeros_like(rhs).at[self.order].set(blocks.ravel()[:m])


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

    _, (inverses, below) = lax.scan(eliminate, jnp.zeros_like(band[0, :, :width]), band)
    return BandedCholesky(order, inverses, below)
