"""The componentwise norm of a step δ from x: max |δᵢ| / max(|xᵢ|, least size)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import acceptable

# A quadratic model is not followed further than this.
HORIZON = 1 / 4


class ComponentwiseNorm(NamedTuple):
    """The norms of steps from x: a `coarse` one and a `fine` one.

    Attributes:
        reach: The size that is assumed for an unknown near zero: that of the largest
            unknown, but no more than 1, so that a large one excuses no other.
    """

    x: Vector
    reach: Array
    eps: float
    axis: Axis

    @classmethod
    def at(cls, x: Vector, eps: float, axis: Axis) -> "ComponentwiseNorm":
        return cls(x, jnp.minimum(vec.max_abs(x, axis), 1), eps, axis)

    @property
    def floor(self) -> Array:
        """The size below which an unknown is as good as zero."""
        return self.eps**0.5 * self.reach

    @property
    def acceptable(self) -> float:
        """The most that rounding is allowed to leave of the way to a minimiser."""
        return acceptable(self.eps)

    @property
    def negligible(self) -> float:
        """A length that is not worth going: 4e-6 in float32 and 1e-12 in float64."""
        return min(max(32 * self.eps, 1e-12), self.eps**0.5)

    def coarse(self, step: Vector) -> Array:
        """max |δᵢ| / max(|xᵢ|, reach)."""
        return largest_ratio(step, self.sizes(self.reach), self.axis)

    def fine(self, step: Vector) -> Array:
        """max |δᵢ| / max(|xᵢ|, floor), in which small unknowns count in full."""
        return largest_ratio(step, self.sizes(self.floor), self.axis)

    def in_sizes(self, v: Vector) -> Vector:
        """The entries whose largest is the fine length."""
        pairs = zip(v, self.sizes(self.floor), strict=True)
        return [jnp.where(part == 0, 0, part / size) for part, size in pairs]

    def sizes(self, least: Array) -> Vector:
        return [jnp.maximum(jnp.abs(part), least) for part in self.x]


def largest_ratio(v: Vector, sizes: Vector, axis: Axis) -> Array:
    """The largest of |v| / sizes, where 0 / 0 is 0."""
    pairs = zip(v, sizes, strict=True)
    return vec.max_abs([jnp.where(p == 0, 0, jnp.abs(p) / s) for p, s in pairs], axis)
