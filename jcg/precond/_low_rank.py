"""Preconditioners for A + shift·I, from a low-rank approximation of A."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jcg._core.batching import factorising
from jcg._core.operators import packed, product
from jcg._core.space import Space, from_row, to_row
from jcg._core.sparse import is_sparse
from jcg._core.stopping import check_size, check_tolerance
from jcg._core.tree import matmul
from jcg.precond._base import OnEntries, as_pytree
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    diagonal_of,
    example_vector,
    require_entries,
    require_positive,
    wide,
)


class LowRank(OnEntries):
    """Multiplication by `gain` (I + U diag(shrink) U')², for orthonormal U.

    Being a square, it is not made indefinite by rounding.
    """

    U: Array
    shrink: Array
    gain: Array

    def _multiply(self, v: Array) -> Array:
        for _ in range(2):
            v = v + matmul(self.U, self.shrink * matmul(v, self.U.conj()))
        return self.gain * v


def nystrom(
    A: Any, rank: int, *, key: Array, shift: ArrayLike = 0.0, like: Any = None
) -> LowRank:
    """Precondition A + shift·I with a randomised Nyström approximation of A.

    It removes the `rank` largest eigenvalues, and so suits kernel and Gauss-Newton
    matrices. It is made from one product of A with `rank` vectors, and works under jit.

    Args:
        A: The positive semidefinite part, *without* the shift, in any form.
        rank: Ideally a little more than the number of eigenvalues above `shift`.
        key: A `jax.random` key.
        shift: The multiple of the identity that is added to A in the solve.
        like: If A is a function, an example of its argument.

    Example:
        >>> import jax, jax.numpy as jnp, jcg
        >>> t = jnp.linspace(0, 3, 200)
        >>> K = jnp.exp(-((t[:, None] - t) ** 2))
        >>> M = jcg.precond.nystrom(K, 15, key=jax.random.key(0), shift=0.1)
        >>> print(jcg.cg(K + 0.1 * jnp.eye(200), jnp.sin(9 * t), M=M).steps <= 3)
        True

    Reference:
        Frangella, Tropp and Udell, Randomized Nyström preconditioning, SIAM J. Matrix
        Anal. Appl. 44 (2023), 718-752.
    """
    check_tolerance(shift, "shift")
    like = example_vector(A, like, "nystrom")
    space = Space.of(like, "like")
    rank = check_size(rank, "rank", space.size)
    vector, apply = space.pack(like, "like"), packed(A, "A", space)

    def multiply(v: Array) -> Array:
        return to_row(space.groups, apply(from_row(space.groups, v, vector)))

    probes = _orthonormal(jax.random.normal(key, (space.size, rank), space.real_dtype))
    probes = probes.astype(jnp.result_type(*vector))
    factor, valid = _nystrom_factor(probes, jax.vmap(multiply, 1, 1)(probes))
    return _from_factor(factor, shift, valid)


def pivoted_cholesky(A: Any, rank: int, *, shift: ArrayLike = 0.0) -> LowRank:
    """Precondition A + shift·I with `rank` steps of Cholesky on the largest pivots.

    It does the job of `nystrom` from the diagonal and `rank` columns of A, with no
    products and no randomness. It works under jit.

    Args:
        A: The positive semidefinite matrix, *without* the shift.
        rank: The number of columns to use.
        shift: The multiple of the identity that is added to A in the solve.

    Example:
        >>> import jax.numpy as jnp, jcg
        >>> K = jnp.ones((50, 50))
        >>> M = jcg.precond.pivoted_cholesky(K, 2, shift=1.0)
        >>> print(jcg.cg(K + jnp.eye(50), jnp.arange(50.0), M=M).steps)
        1

    Reference:
        Harbrecht, Peters and Schneider, On the low-rank approximation by the pivoted
        Cholesky decomposition, Appl. Numer. Math. 62 (2012), 428-440.
    """
    check_tolerance(shift, "shift")
    rank = check_size(rank, "rank", require_entries(A, "pivoted_cholesky"))
    diagonal = wide(diagonal_of(A))
    valid = require_positive(diagonal + shift * (diagonal == 0).astype(diagonal.dtype))
    return _from_factor(_pivot(as_pytree(A, "A", None), diagonal, rank), shift, valid)


@factorising
def _orthonormal(matrix: Array) -> Array:
    return jnp.linalg.qr(matrix)[0]


@factorising
def _nystrom_factor(probes: Array, images: Array) -> tuple[Array, Array]:
    """F with F F' = Y (Ω'Y)⁺ Y' for Y = A Ω, and whether A seems semidefinite."""
    values, vectors = jnp.linalg.eigh(matmul(probes.conj().T, images))
    eps, largest = jnp.finfo(values.dtype).eps, jnp.abs(values).max()
    weights = jnp.where(values <= 10 * eps * largest, 0, lax.rsqrt(values))
    return matmul(images, vectors * weights), ~(values[0] < -(eps**0.5) * largest)


@factorising
def _pivot(A: Any, diagonal: Array, rank: int) -> Array:
    n, multiply = len(diagonal), product(A)
    negligible = 10 * jnp.finfo(diagonal.dtype).eps * diagonal.real.max()

    def row_of_A(i: Array) -> Array:
        unit = jax.nn.one_hot(i, n, dtype=diagonal.dtype)
        return multiply(unit) if is_sparse(A) else A[i].conj()

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, remaining = carry
        i = jnp.argmax(remaining)
        weight = jnp.where(remaining[i] <= negligible, 0, lax.rsqrt(remaining[i]))
        row = weight * (row_of_A(i) - matmul(rows[:, i].conj(), rows))
        return rows.at[k].set(row), (remaining - jnp.abs(row) ** 2).at[i].set(0)

    start = jnp.zeros((rank, n), diagonal.dtype), diagonal.real
    return lax.fori_loop(0, rank, eliminate, start)[0].T


@factorising
def _spectrum(factor: Array, shift: Array) -> tuple[Array, Array]:
    """The directions of F F' + shift, and what brings each down to the least."""
    Q, R = jnp.linalg.qr(factor)
    values, vectors = jnp.linalg.eigh(matmul(R, R.conj().T))
    values = jnp.maximum(values, 0) + shift
    # With no shift, directions that the approximation lacks are left as they are.
    present = values > 10 * jnp.finfo(values.dtype).eps * values[-1]
    level = jnp.min(jnp.where(present, values, values[-1]))
    return matmul(Q, vectors), jnp.where(present, jnp.sqrt(level / values) - 1, 0)


def _from_factor(factor: Array, shift: ArrayLike, valid: Array) -> LowRank:
    U, shrink = _spectrum(factor, jnp.asarray(shift, factor.real.dtype))
    factors = U, shrink, jnp.ones((), shrink.dtype)
    return LowRank(len(U), *checked(valid, factors, NOT_DEFINITE))
