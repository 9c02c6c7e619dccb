"""What bounds change in a step of nonlinear CG (Thiébaut, Proc. SPIE 4847, 2002).

The direction is made for the unknowns that no bound holds, from their part of the
memory. The search then follows its projection onto the region, a path that bends at
each bound that it meets.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Mask, count, only
from jcg._constraints.region import Pull, Region
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# A start at which the objective is undefined is moved this far in from the bounds.
_INSET = 1 / 64


class Face(NamedTuple):
    """Where a step starts.

    Attributes:
        along: The projection onto the directions within the face.
        gradient: The gradient at x, with its entries for the unknowns that are held.
    """

    region: Region
    x: Vector
    free: Mask
    along: Operator
    gradient: Vector
    axis: Axis

    @classmethod
    def at(cls, region: Region, x: Vector, pull: Pull, axis: Axis) -> "Face":
        gradient = vec.scale(-1, pull.whole)
        return cls(region, x, pull.free, region.along(pull.free), gradient, axis)

    def confine(self, M: Operator | None) -> Operator:
        return self.along if M is None else lambda v: self.along(M(self.along(v)))

    def admissible(self, d: Vector) -> Vector:
        """The direction in which the path along d sets out."""
        return self.narrowed(d).pull(self.x, d).v

    def narrowed(self, d: Vector) -> Region:
        """The region in which a path along d lies: it lets go of nothing else."""
        moves = [free | (p != 0) for free, p in zip(self.free, d, strict=True)]
        return self.region.holding(moves, self.x)

    def meets(self, x: Vector, d: Vector) -> Array:
        """Whether d moves some unknown that is on a bound at x."""
        pairs = zip(self.region.limits.interior(x), d, strict=True)
        return count([~inside & (p != 0) for inside, p in pairs], self.axis) > 0

    def path_slope(self, x: Vector, d: Vector, g: Vector) -> Array:
        """The slope of the path along d, where it has reached x."""
        return vec.dot(only(self.region.limits.interior(x), d), g, self.axis)


def pull_of(region: Region, x: Vector, gradient: Vector) -> Pull:
    """The way down. A slope such as that of √x at 0 may be infinite, if it is held."""
    cone, most = region.limits.cone(x), jnp.finfo(vec.real_dtype(x)).max ** 0.25
    r = vec.scale(-1, gradient)
    pairs = zip(r, cone.clip(r), strict=True)
    return region.pull(
        x, [jnp.where(jnp.isinf(p) & (q == 0), jnp.sign(p) * most, p) for p, q in pairs]
    )


def inset(region: Region, x: Vector) -> Vector:
    """x, moved a little way in from any bound that it is on or near."""

    def moved(x: Array, lower: Array, upper: Array) -> Array:
        margin = _INSET * jnp.minimum(upper - lower, jnp.maximum(abs(x), 1))
        return jnp.clip(x, lower + margin, upper - margin)

    return list(map(moved, x, *region.limits))
