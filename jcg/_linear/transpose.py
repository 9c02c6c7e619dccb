"""The products with the adjoints of A and M, which find or check a cotangent."""

import contextlib

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import when
from jcg._core.operators.kinds import CANNOT_TRANSPOSE, adjoint
from jcg._core.results.failure import poison
from jcg._core.tracing.staging import Staged, stage
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# The two sides of ⟨A u, v⟩ = ⟨u, A v⟩ may differ by this many roundings of their terms.
_ROUNDINGS = 100


def transposed(A: Staged, like: Vector, eps: float, axis: Axis) -> Operator:
    """The adjoint of A, or else A itself made NaN where it is seen not to be that."""
    # If the members of a vmap all solve one system, each with a term of A, then JAX
    # gives each only its own share of the adjoint.
    if axis is not None or not A.program.vmap_axes:
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            return stage(lambda v: adjoint(A, like)(v), like)

    def checked(v: Vector) -> Vector:
        u = vec.scrambled([jnp.ones_like(part) for part in v])
        Au, Av = A(u), A(v)
        gap = vec.dot(Au, v, axis) - vec.dot(u, Av, axis)
        terms = vec.norm([*vec.multiply(Au, v), *Av], axis)
        return poison(Av, jnp.abs(gap) > min(_ROUNDINGS * eps, eps**0.5) * terms)

    return checked


def transposed_if_possible(M: Staged, like: Vector) -> Staged | None:
    """The adjoint of a preconditioner, if JAX can make it.

    M need not be linear, so it is linearised at a probe and not at zero.
    """
    if not M.program.vmap_axes:
        with contextlib.suppress(*CANNOT_TRANSPOSE):
            return stage(adjoint(M, like, at=vec.irregular(like)), like)
    return None


def least_noisy(
    transpose: Operator, A: Operator, x: Vector, b: Vector, wanted: Array, axis: Axis
) -> Vector:
    """b - A'x, or b - A x if that is smaller and the two differ only by rounding.

    A product with the transpose of a dense matrix adds its terms one after another, and
    may round ten times as much as one with A. A right cotangent would then look wrong.
    That is of no concern if the norm of the residual is below `wanted`.
    """
    r = vec.subtract(b, transpose(x))
    rr = vec.dot(r, r, axis)

    def quieter() -> Vector:
        own, thrice = vec.subtract(b, A(x)), lax.optimization_barrier(vec.scale(3, x))
        gap = vec.subtract(r, own)
        again = vec.subtract(A(thrice), transpose(thrice))
        # Asymmetry would leave three times the gap, and rounding an unrelated one.
        is_rounding = vec.dot(gap, again, axis) < 3 / 2 * vec.dot(gap, gap, axis)
        return vec.where(is_rounding & (vec.dot(own, own, axis) < rr), own, r)

    return when(rr > wanted**2, quieter, r)
