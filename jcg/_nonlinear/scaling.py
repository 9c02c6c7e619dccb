"""A diagonal preconditioner that is learned from the steps.

A memory of a few steps cannot undo a bad scaling of thousands of unknowns. But the
size of an unknown's recent steps, over that of the changes in its gradient, estimates
the inverse of its curvature. Where the trouble is coupling and not scale, that does
harm. So it is used only while it predicts new steps clearly better than a constant.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Vector

# The weight of the past in the sums, and in the score.
_DECAY, _SCORE_DECAY = 0.95, 0.9
_CLEARLY = 0.3


class DiagonalScaling(NamedTuple):
    """Fading sums of s² / s'y and y² / s'y, for steps s and changes y of the gradient.

    Attributes:
        diagonal: The square root of their ratio, scaled to be about 1.
        score: The mean logarithm of what it gains in the squared cosine of s and y.
    """

    steps: Vector
    changes: Vector
    diagonal: Vector
    score: Array

    @classmethod
    def none(cls, like: Vector) -> "DiagonalScaling":
        zero = [jnp.zeros_like(part.real) for part in like]
        score = jnp.zeros((), vec.real_dtype(like))
        return cls(zero, zero, [1 + part for part in zero], score)

    def apply(self, v: Vector) -> Vector:
        is_used = self.score > _CLEARLY
        return vec.multiply([jnp.where(is_used, d, 1) for d in self.diagonal], v)

    def after(self, s: Vector, y: Vector, axis: Axis) -> "DiagonalScaling":
        """The scaling that has seen one more step, if its curvature is positive."""
        s, y = (vec.normalise(v, axis)[0] for v in (s, y))
        squares = [[jnp.square(abs(part)) for part in v] for v in (s, y)]
        ones = [jnp.ones_like(part) for part in self.diagonal]
        weights = ones, ones, [1 / d for d in self.diagonal], self.diagonal
        pairs = [(s, y), *zip(2 * squares, weights, strict=True)]
        sy, ss, yy, scaled_ss, scaled_yy = vec.dots(pairs, axis)
        gain = jnp.log(ss / scaled_ss * (yy / scaled_yy))

        steps = vec.add(vec.scale(_DECAY, self.steps), 1 / sy, squares[0])
        changes = vec.add(vec.scale(_DECAY, self.changes), 1 / sy, squares[1])
        most = jnp.finfo(sy.dtype).eps ** -0.5
        diagonal = [
            jnp.where((a > 0) & (b > 0), jnp.sqrt(a / b).clip(1 / most, most), 1)
            for a, b in zip(steps, changes, strict=True)
        ]
        score = _SCORE_DECAY * self.score + (1 - _SCORE_DECAY) * gain
        is_usable = (sy > 0) & jnp.isfinite(gain / sy)
        return vec.where(
            is_usable, DiagonalScaling(steps, changes, diagonal, score), self
        )
