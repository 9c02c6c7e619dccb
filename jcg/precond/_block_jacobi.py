"""The inverse of the diagonal blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jcg._core.arguments import check_size
from jcg._core.batching.loops import when
from jcg._core.operators.kinds import AsDefiniteAsA
from jcg._core.operators.sparse import (
    coordinates,
    is_jax_sparse,
    is_sparse,
    sparse_operator,
)
from jcg._core.room import check_room
from jcg._core.tracing.placement import is_traced
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors.vec import matmul
from jcg.precond._base import OnEntries
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    filler,
    require_entries,
    require_semidefinite,
    wide,
)


class BlockJacobi(OnEntries, AsDefiniteAsA):
    """Multiplication by a block diagonal matrix."""

    inverses: Array

    def _multiply(self, v: Array) -> Array:
        count, size, _ = self.inverses.shape
        columns = jnp.pad(v, (0, count * size - self.n)).reshape(count, size, 1)
        return matmul(self.inverses, columns).ravel()[: self.n]

    def _definite(self) -> "BlockJacobi":
        known = self.inverses if is_traced(self.inverses) else np.asarray(self.inverses)
        valid = require_semidefinite(known.diagonal(axis1=1, axis2=2), what="M")
        return BlockJacobi(self.n, checked(valid, self.inverses, NOT_DEFINITE))


@usual_promotion()
def block_jacobi(A: Any, size: int) -> BlockJacobi:
    """Solve with the diagonal blocks of A. It suits several unknowns to a node.

    It stores, and costs at each step, `size` numbers for each unknown. For `gmres` and
    `bicgstab` the blocks need not be symmetric or definite. One that is singular, as
    in a saddle point, is replaced by its diagonal.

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
    return BlockJacobi(n, _inverses(jnp.where(is_empty, fill, blocks), fill.max()))


@jax.jit
def _inverses(blocks: Array, fill: Array) -> Array:
    """By Cholesky's method where it applies, so that those are definite as computed."""
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[None]
    factors = jnp.linalg.cholesky(blocks)
    roots = solve_triangular(factors, identity + 0 * factors, lower=True)
    definite = matmul(roots.conj().mT, roots)
    skew, size = (abs(B).max((1, 2)) for B in (blocks - blocks.conj().mT, blocks))
    is_symmetric = skew <= jnp.finfo(size.dtype).eps ** 0.5 * size
    is_definite = _is_finite(definite) & is_symmetric[:, None, None]

    def general() -> Array:
        inverses = jnp.linalg.inv(blocks)
        diagonal = identity / jnp.where(blocks == 0, fill, blocks)
        is_singular = _is_finite(blocks) & ~_is_finite(inverses)
        inverses = jnp.where(is_singular, diagonal, inverses)
        return jnp.where(is_definite, definite, inverses)

    return when(~is_definite.all(), general, definite)


def _is_finite(blocks: Array) -> Array:
    return jnp.isfinite(blocks).all((1, 2), keepdims=True)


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
