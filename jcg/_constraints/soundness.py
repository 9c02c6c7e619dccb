"""Whether a user's P is a linear orthogonal projection.

It is if P(0) = 0, P(-s v) = -s P(v) and P'P = P. A fault of low rank is lost in the
rounding of one long random vector, so the defect is taken twice, as in the power
method: the first pass finds where it lies, and the second its size, whatever n is.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jcg._core.batching.loops import while_loop
from jcg._core.operators.kinds import adjoint
from jcg._core.tracing.promotion import usual_promotion
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector


@functools.partial(jax.jit, static_argnums=(2, 3))
@usual_promotion()
def is_projection(P: Operator, zero: Vector, eps: float, axis: Axis) -> Array:
    """The verdict. A NaN in P passes, and is left for the solve to report."""
    # Large enough to meet any bound that clips. Half precision has less room.
    far = 2.0**40 if eps < 1e-4 else 2.0**10

    def defect(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        v, _ = vec.normalise(carry[0], axis)
        Pv = P(v)
        oblique = vec.subtract(adjoint(P, zero)(Pv), Pv)
        bent = vec.add(Pv, 1 / far, P(vec.scale(-far, v)))
        size = vec.norm([*oblique, *bent], axis) / vec.norm(v, axis)
        # Adding twice the second keeps the two from cancelling for the usual clips.
        return vec.add(oblique, 2, bent), jnp.fmax(size, carry[1]), carry[2] + 1

    probe = vec.random_like(vec.private_key(), zero)
    start = probe, jnp.zeros((), vec.real_dtype(zero)), jnp.int32(0)
    _, size, _ = while_loop(lambda carry: carry[2] < 2, defect, start)
    moves_zero = vec.max_abs(P(zero), axis)
    return (size <= eps**0.5) & ((moves_zero == 0) | jnp.isinf(moves_zero))
