"""Signs that the steps of CG give of an A that it is not meant for."""

import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.recurrence import Move
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.method import Iterate

# The growth of the residual at which to look for divergence, and the steps after which
# any growth will do. Both are in multiples of an allowance.
_GROWTH, _PATIENCE = 8, 100
# A cotangent outside the range of A would keep CG wandering until its limit. It shows
# as a residual that rises again by this factor, and is left to the second try. Where
# the precision can solve for a larger κ, which allows a rise by √κ, so is the factor.
_REBOUND = 64
# The cosine between two residuals in a row at which A is taken to be unsymmetric.
_SKEW = 0.2


class Signs(NamedTuple):
    """What steps have shown of A.

    Attributes:
        diverged: That they went the wrong way.
        strayed: That they ran off an answer, and were taken back.
        flat: That x may have moved far along a null vector.
        curved, skewed: That A is not definite, and that it is not symmetric.
    """

    diverged: Any = np.False_
    strayed: Any = np.False_
    flat: Any = np.False_
    curved: Any = np.False_
    skewed: Any = np.False_

    def joined(self, other: "Signs") -> "Signs":
        return Signs(*map(operator.or_, self, other))

    def flat_only_if(self, condition: Array) -> "Signs":
        return self._replace(flat=self.flat & condition)


def is_skewed(old: Iterate, new: Iterate, move: Move, axis: Axis) -> Array:
    """Whether two residuals in a row are far from orthogonal.

    For a symmetric A they are orthogonal even in floating point. If A is only nearly
    symmetric, CG stalls with residuals that hardly turn, and a restart frees it
    (Powell, Math. Programming 12, 1977).
    """
    z, r, rho = lax.stop_gradient((move.line.z, new.r, move.line.rho))
    growth = jnp.maximum(lax.stop_gradient(new.rr / old.rr), 1)
    return move.taken & (jnp.square(vec.dot(z, r, axis) / rho) > _SKEW**2 * growth)


def rebound(least: Array, first: Array, rr: Array, rho: Array) -> tuple[Array, Array]:
    """The lowest r'r and r'Mr so far, and whether both have risen far above them."""
    now = jnp.stack([rr, jnp.abs(rho)])
    least = jnp.minimum(least, now)
    rise = max(_REBOUND, float(jnp.finfo(rr.dtype).eps) ** -0.25)
    return least, (now > rise**2 * least).all() & (least[0] < first / _REBOUND)


def has_grown(rr: Array, first: Array, steps: Array, allowance: Array) -> Array:
    """Whether the residual has grown enough to be worth the test of `has_risen`."""
    is_late = steps.astype(allowance.dtype) > _PATIENCE * allowance
    return rr > jnp.where(is_late, 1, _GROWTH * allowance) ** 2 * first


def has_risen(iterate: Iterate, first: Vector, axis: Axis) -> Array:
    """Whether the quadratic that CG minimises is higher than at the start.

    For a symmetric A the residual can grow by √κ, but x'r stays near zero beside x'r₀.
    """
    x, r, first = lax.stop_gradient((iterate.x, iterate.r, first))
    now, before = vec.dots([(x, r), (x, first)], axis)
    return now / before < -1
