"""A diagonal preconditioner for the Hessian, from products with it.

If the unknowns have unlike units, H = D C D for a benign C. Each sweep of Ruiz's
iteration, sᵢ ← sᵢ / √‖row i of S H S‖, takes the square root of the spread of D. The
scaling that the descent learns would not do: after a warm start it has seen no steps.
"""

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# A row's norm is taken to be the largest of its products with so many probes. A row
# within this factor of the longest is left alone, since chance could explain that.
_PROBES, _SPREAD = 4, 8
# Enough for a spread of 2⁶⁴.
_SWEEPS = 6


def inverse_diagonal(H: Operator, like: Vector, axis: Axis) -> Vector:
    """A multiple of S², where S H S has rows of like norms. It is 1 if H has."""
    zero = [part.real for part in vec.zeros_like(like)]

    def sweep(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
        s, left = carry

        def probe(carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            norms, seed = carry
            image = vec.multiply(s, H(vec.multiply(s, vec.irregular(like, seed))))
            sizes = [jnp.where(jnp.isfinite(p), abs(p), 0) for p in image]
            return list(map(jnp.maximum, norms, lax.stop_gradient(sizes))), seed + 1

        norms, _ = nested_loop(lambda c: c[1] < _PROBES, probe, (zero, jnp.uint32(0)))
        enough = vec.max_abs(norms, axis) / _SPREAD
        most = 1 / jnp.finfo(enough.dtype).eps
        # Whole powers of two, so that a row that is a little short is not scaled.
        powers = [jnp.where(n > 0, jnp.log2(enough / n) // 2, 0) for n in norms]
        new = [
            jnp.minimum(old * jnp.exp2(power.clip(0)), most)
            for old, power in zip(s, powers, strict=True)
        ]
        return new, (left - 1) * (vec.max_abs(vec.subtract(new, s), axis) > 0)

    start = [1 + part for part in zero], jnp.int32(_SWEEPS)
    s, _ = nested_loop(lambda carry: carry[1] > 0, sweep, start)
    # With this multiple, d'Hd in CG has the range that it has with no preconditioner.
    return vec.multiply(s, vec.divide(s, vec.max_abs(s, axis)))
