"""The inverse of the diagonal blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jcg._core.arguments import check_size
from jcg._core.operators.sparse import (
    coordinates,
    is_jax_sparse,
    is_sparse,
    sparse_operator,
)
from jcg._core.room import check_room
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors.vec import matmul
from jcg.precond._base import OnEntries
from jcg.precond._checks import NOT_DEFINITE, checked, filler, require_entries, wide


class BlockJacobi(OnEntries):
    """Multiplication by a block diagonal matrix."""

    inverses: Array

    def _multiply(self, v: Array) -> Array:
        count, size, _ = self.inverses.shape
        columns = jnp.pad(v, (0, count * size - self.n)).reshape(count, size, 1)
        return matmul(self.inverses, columns).ravel()[: self.n]


@usual_promotion()
def block_jacobi(A: Any, size: int) -> BlockJacobi:
    """Solve with the diagonal blocks of A. It suits several unknowns to a node.

    It stores, and costs at each step, `size` numbers for each unknown.

    Args:
        A: A dense or sparse matrix.
        size: The order of the blocks. The last is smaller if `size` does not divide n.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> A = jnp.kron(jnp.diag(jnp.arange(1.0, 4)), jnp.array([[2.0, 1], [1, 2]]))
        >>> print(jcg.cg(A, jnp.arange(6.0), M=jcg.precond.block_jacobi(A, 2)).steps)
        1
    """
    n = require_entries(A, "block_jacobi")
    size = check_size(size, "size", n)
    check_room("size", size, np.float32(0), numbers=3 * n * size)
    index = np.arange(-(-n // size) * size).reshape(-1, size)
    if is_sparse(A):
        blocks = _sparse_blocks(A, len(index), size)
    else:
        where = index[:, :, None], index[:, None, :]
        blocks = wide(A).at[where].get(mode="fill", fill_value=0)
    identity = jnp.eye(size, dtype=blocks.dtype)
    # An empty row is that of a masked unknown, or lies past the end of A.
    is_empty = (blocks == 0).all(2, keepdims=True)
    fill = filler(blocks.diagonal(axis1=1, axis2=2)) * identity
    factors = jnp.linalg.cholesky(jnp.where(is_empty, fill, blocks))
    roots = solve_triangular(factors, identity + 0 * factors, lower=True)
    valid = jnp.isfinite(roots).all() | ~jnp.isfinite(blocks).all()
    return BlockJacobi(n, checked(valid, matmul(roots.conj().mT, roots), NOT_DEFINITE))


def _sparse_blocks(A: Any, count: int, size: int) -> Array:
    if is_jax_sparse(A):
        rows, columns, values = coordinates(A)
    else:
        A = sparse_operator(A)
        rows, columns, values = A.rows, A.columns, A.values
    inside = (rows // size == columns // size) & (rows < A.shape[0])
    values = jnp.where(inside, wide(values), 0)
    blocks = jnp.zeros((count, size, size), values.dtype)
    return blocks.at[rows // size, rows % size, columns % size].add(values, mode="drop")
