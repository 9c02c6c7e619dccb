"""Preconditioners for A + diag(shift), from a low-rank approximation of A."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jcg._core.arguments import check_diagonal, check_size
from jcg._core.batching.preparation import set_up
from jcg._core.operators.kernel import KernelOperator, row_of, without_noise
from jcg._core.operators.kinds import (
    as_function,
    has_entries,
    packed,
    product,
    ravel,
    square_size,
)
from jcg._core.operators.sparse import is_sparse
from jcg._core.room import check_room
from jcg._core.tracing.precision import call_at_full_precision
from jcg._core.vectors import blocks
from jcg._core.vectors.space import Space, from_row, to_row
from jcg._core.vectors.vec import Vector, matmul
from jcg.precond._base import Draws, OnEntries, Precision, as_pytree
from jcg.precond._checks import (
    NOT_DEFINITE,
    checked,
    diagonal_of,
    example_vector,
    require_entries,
    require_semidefinite,
    wide,
)
from jcg.precond._over_reals import Halves, OverReals

# Limits on the default rank: for memory, and for an A whose products may be dear.
_MOST_NUMBERS, _MOST_PRODUCTS = 2**26, 64


class LowRank(OnEntries, Precision):
    """Multiplication by √gain (I - Σ u u') √gain, a sum over the rows of U.

    The gain is a scalar, or a diagonal.
    """

    U: Array
    gain: Array

    def _multiply(self, v: Array) -> Array:
        root = jnp.sqrt(self.gain)
        v = root * v
        return root * (v - matmul(matmul(self.U.conj(), v), self.U))

    def _draw(self, key: Array, count: int, space: Space, like: Vector) -> Draws:
        """By Woodbury, (I - Σ u u')⁻¹ = I + Σ w w' for certain combinations w."""
        U, gain = self.U, jnp.broadcast_to(self.gain, self.n)
        (W,), logdet, rounding = _inverse_of_update(U)
        dtype = jnp.result_type(U, *like)
        white = jax.random.normal(key, (count, self.n + len(U)), dtype)
        rows = white[:, : self.n] + matmul(white[:, self.n :], W)
        rows *= lax.rsqrt(gain)[None]
        samples = jax.vmap(lambda row: from_row(space.groups, row, like))(rows)
        samples = [a.astype(b.dtype) for a, b in zip(samples, like, strict=True)]
        return Draws(samples, logdet - jnp.log(gain).sum(), rounding)


def nystrom(
    A: Any,
    rank: int | None = None,
    *,
    key: Array,
    shift: ArrayLike = 0.0,
    like: Any = None,
) -> LowRank | OverReals:
    """Precondition A + shift·I with a randomised Nyström approximation of A.

    It removes the `rank` largest eigenvalues, and so suits kernel and Gauss-Newton
    matrices. It is made from one product of A with `rank` vectors, and works under jit.

    Args:
        A: The positive semidefinite part, *without* the shift, in any form.
        rank: Ideally a little more than the number of eigenvalues above `shift`. By
            default that of `pivoted_cholesky`, or at most 64 if A is a function.
        key: A `jax.random` key.
        shift: What is added to the diagonal of A in the solve: a scalar or a vector.
            The noise of a `kernel_operator` is counted without being given here.
        like: If A is a function, an example of its argument. If that is complex, A need
            only be linear over the reals, and the work is twice that for a matrix.

    Examples:
        >>> import jax, jax.numpy as jnp, jcg
        >>> t = jnp.linspace(0, 3, 200)
        >>> K = jnp.exp(-((t[:, None] - t) ** 2))
        >>> M = jcg.precond.nystrom(K, 15, key=jax.random.key(0), shift=0.1)
        >>> A = K + 0.1 * jnp.eye(200)
        >>> print(jcg.cg(A, jnp.sin(9 * t), M=M, rtol=1e-3).steps <= 3)
        True

    Reference:
        Frangella, Tropp and Udell, Randomized Nyström preconditioning, SIAM J. Matrix
        Anal. Appl. 44 (2023), 718-752.
    """
    like = example_vector(A, like, "nystrom")
    space = Space.of(like, "like")
    A, shift = _apart(A, shift, space.size)
    if rank is None:
        rank = _default_rank(space.size)
        shares_products = has_entries(A) or isinstance(A, KernelOperator)
        rank = rank if shares_products else min(rank, _MOST_PRODUCTS)
    rank = check_size(rank, "rank", space.size)
    vector = space.pack(like, "like")
    check_room("rank", rank, vector, vectors=3 * rank, numbers=3 * rank**2)
    like = space.unpack(vector)
    halves = Halves.of(like)
    if has_entries(A) or not any(halves.are_complex):
        return _nystrom(A, rank, key, shift, like)
    if jnp.ndim(shift):
        each = ravel(like)[1](lax.complex(*2 * [wide(shift)]))
        shift = ravel(halves.split(each))[0].real
    parts, function = halves.split(like), as_function(A, "A")
    rank = min(2 * rank, sum(part.size for part in parts))
    M = _nystrom(
        lambda v: halves.split(function(halves.join(v, like))), rank, key, shift, parts
    )
    return OverReals(M, halves)


def _nystrom(A: Any, rank: int, key: Array, shift: Any, like: Any) -> LowRank:
    space = Space.of(like, "like")
    vector, apply = space.pack(like, "like"), packed(A, "A", space)

    def multiply(v: Array) -> Array:
        return to_row(space.groups, apply(from_row(space.groups, v, vector)))

    probes = jax.random.normal(key, (rank + 1, space.size), space.real_dtype)
    probes = probes.astype(jnp.result_type(*vector))
    images = call_at_full_precision(jax.vmap(multiply), probes)
    factor, remainder, valid = _sketch(probes, images)
    return _inverse(factor, shift + remainder, valid)


def pivoted_cholesky(
    A: Any, rank: int | None = None, *, shift: ArrayLike = 0.0
) -> LowRank:
    """Precondition A + shift·I with `rank` steps of Cholesky on the largest pivots.

    It does the job of `nystrom` from the diagonal and `rank` columns of A, with no
    products and no randomness. It works under jit.

    Args:
        A: The positive semidefinite matrix or `kernel_operator`, *without* the shift.
        rank: The number of columns to use. By default 5√n for n unknowns, or fewer
            if that would be more than 2²⁶ numbers.
        shift: What is added to the diagonal of A in the solve: a scalar or a vector.
            The noise of a `kernel_operator` is counted without being given here.

    Examples:
        >>> import jax.numpy as jnp, jcg
        >>> K = jnp.ones((50, 50))
        >>> M = jcg.precond.pivoted_cholesky(K, 2, shift=1.0)
        >>> print(jcg.cg(K + jnp.eye(50), jnp.arange(50.0), M=M, rtol=1e-3).steps)
        1

    Reference:
        Harbrecht, Peters and Schneider, On the low-rank approximation by the pivoted
        Cholesky decomposition, Appl. Numer. Math. 62 (2012), 428-440.
    """
    is_kernel = isinstance(A, KernelOperator)
    n = square_size(A, "A") if is_kernel else require_entries(A, "pivoted_cholesky")
    rank = _default_rank(n) if rank is None else rank
    rank, (A, shift) = check_size(rank, "rank", n), _apart(A, shift, n)
    diagonal = wide(diagonal_of(A))
    check_room("rank", rank, diagonal, vectors=2 * rank, numbers=3 * rank**2)
    valid = require_semidefinite(diagonal, A)
    factor, remainder = _pivot(as_pytree(A, "A", None), diagonal, rank)
    return _inverse(factor, shift + remainder, valid)


def _default_rank(n: int) -> int:
    """The set-up takes n·rank² operations, which is then a few products with A."""
    return max(1, min(n, round(5 * n**0.5), _MOST_NUMBERS // max(n, 1)))


def _apart(A: Any, shift: Any, n: int) -> tuple[Any, Any]:
    """The part of A + shift that may be of low rank, and the diagonal that is left."""
    check_diagonal(shift, "shift", n)
    if not isinstance(A, KernelOperator):
        return A, shift
    A, noise = without_noise(A)
    return A, shift + noise


# Both methods write A as Σ f f', over the rows f of a factor, and a remainder, of which
# they return the mean eigenvalue.


@set_up
def _sketch(probes: Array, images: Array) -> tuple[Array, Array, Array]:
    """Y (Ω'Y)⁺ Y' for Y = A Ω, and whether A seems semidefinite.

    The last probe is held out to measure the remainder.
    """
    G, eps = blocks.gram([probes], [images]), float(jnp.finfo(probes.dtype).eps)
    # Each entry carries rounding from the largest, which must not pass for a part of A.
    rounding = 10 * len(G) ** 0.5 * eps * jnp.abs(G).max()
    G += rounding * jnp.eye(len(G), dtype=G.dtype)
    C = blocks.orthonormaliser(G[:-1, :-1], eps)
    left, valid = blocks.unexplained(G, C)
    (factor,) = blocks.combine(C, [images[:-1]])
    return factor, jnp.maximum(left[-1], 0) / probes.shape[1], valid


@set_up
def _pivot(A: Any, diagonal: Array, rank: int) -> tuple[Array, Array]:
    n, multiply = len(diagonal), product(A)
    negligible = 10 * jnp.finfo(diagonal.dtype).eps * diagonal.real.max()

    def column(i: Array) -> Array:
        if isinstance(A, KernelOperator):
            return row_of(A, i).conj()
        unit = jax.nn.one_hot(i, n, dtype=diagonal.dtype)
        return multiply(unit) if is_sparse(A) else A[i].conj()

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, remaining = carry
        i = jnp.argmax(remaining)
        weight = jnp.where(remaining[i] <= negligible, 0, lax.rsqrt(remaining[i]))
        row = weight * (column(i) - matmul(factor[:, i].conj(), factor))
        return factor.at[k].set(row), (remaining - jnp.abs(row) ** 2).at[i].set(0)

    start = jnp.zeros((rank, n), diagonal.dtype), diagonal.real
    factor, remaining = lax.fori_loop(0, rank, eliminate, start)
    return factor, jnp.maximum(remaining, 0).mean()


def _inverse(factor: Array, shift: ArrayLike, valid: Array) -> LowRank:
    factors = _woodbury(factor, jnp.asarray(shift, factor.real.dtype))
    return LowRank(factor.shape[1], *checked(valid, factors, NOT_DEFINITE))


@set_up
def _woodbury(factor: Array, shift: Array) -> tuple[Array, Array]:
    """The U and gain of a multiple of (Σ f f' + diag(shift))⁻¹."""
    G, info = blocks.gram([factor], [factor]), jnp.finfo(shift.dtype)
    eps, gain = float(info.eps), jnp.ones_like(shift)
    # The least eigenvalue of the result is shift / ‖G‖, and must stay above rounding.
    shift = jnp.maximum(shift, eps**0.75 * jnp.abs(G).sum(0).max())
    if shift.ndim:
        shift = jnp.maximum(shift, info.tiny)
        gain, shift = shift.min() / shift, shift.min()
        factor = factor * jnp.sqrt(gain)[None]
        G = blocks.gram([factor], [factor])
    C = blocks.orthonormaliser(G + shift * jnp.eye(len(G), dtype=G.dtype), eps)
    return blocks.combine(C, [factor])[0], gain


@set_up
def _inverse_of_update(U: Array) -> tuple[Vector, Array, Array]:
    """The rows w, the log-determinant of I + Σ w w', and its rounding error."""
    eps = float(jnp.finfo(U.dtype).eps)
    G = jnp.eye(len(U), dtype=U.dtype) - blocks.gram([U], [U])
    C = blocks.orthonormaliser(G, eps)
    # An error of eps in each entry of G changes its log-determinant by eps ‖G⁻¹‖.
    rounding = eps * jnp.linalg.norm(matmul(C, C.conj().T))
    return blocks.combine(C, [U]), 2 * jnp.log(jnp.diagonal(C).real).sum(), rounding
