"""Holding on to an answer while the recurrence runs on past it.

If A is singular, rounding leaves a part of the residual outside its range. CG reduces
the rest, then turns on that part and goes far along the null space. So a solve that
goes on to an aim, or to the end of a budget, keeps its best iterate. And once it has an
answer, it stops at the first direction along which A is flat to rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.recurrence import Line
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import Goal
from jcg._linear.method import Iterate

# A Rayleigh quotient below this many eps of the largest could be that of a null vector.
_FLAT = 16
# A long step along a null vector can lower the residual a little, by luck.
BEYOND_LUCK = 1 / 8
# The residual of CG does not fall at every step, while its error does. So a rise by a
# small factor is left alone, and by a large one if the residual is far above rounding.
_RIPPLE, _WAVE, _FAR = 2, 100, 1e4


class Watch(NamedTuple):
    """What is known of a cycle, with norms in the units of its goal.

    Attributes:
        x, norm: The best iterate that has passed the threshold, and its residual.
        merit: The product of its two relative residuals. Infinite if there is none.
        answered: Whether both are small enough for it to be an answer.
        tainted: Whether a flat direction came before it.
        length: d'M⁻¹d / r'Mr for the last direction: 1 + β times the one before.
        highest, lowest: The extreme Rayleigh quotients of M A that have been seen.
        strayed: Whether a flat direction has been met since there was an answer.
        curved: Whether a direction of clearly negative curvature has been met.
        skewed: Whether two residuals in a row have shown that A is not symmetric.
    """

    x: Vector
    norm: Array
    merit: Array
    answered: Array
    tainted: Array
    length: Array
    highest: Array
    lowest: Array
    strayed: Array
    curved: Array
    skewed: Array

    @classmethod
    def start(cls, state: Iterate) -> "Watch":
        zero, infinity = jnp.zeros_like(state.rr), jnp.full_like(state.rr, jnp.inf)
        no = jnp.bool_(False)
        return cls(
            state.x, infinity, infinity, no, no, zero, zero, infinity, no, no, no
        )

    @property
    def met_flat(self) -> Array:
        """Whether any direction so far may have been a null vector."""
        return self._is_flat(self.lowest)

    def noting(
        self, x: Vector, norm: Array, weighted: Array | None, live: Array, goal: Goal
    ) -> "Watch":
        """Keep the iterate x, with these residuals, if it is `live` and the best."""
        merit = _relative(norm, goal.size)
        if weighted is not None:
            eps = jnp.finfo(norm.dtype).eps
            merit = (merit + eps) * (_relative(weighted, goal.weighted_size) + eps)
        is_suspect = self.met_flat & ~self.tainted
        bar = jnp.where(is_suspect, BEYOND_LUCK * self.merit, self.merit)
        better = live & goal.is_answer(norm, None) & (merit < bar)
        kept = x, norm, merit, goal.is_answer(norm, weighted), self.met_flat
        return Watch(*vec.where(better, kept, self[:5]), *self[5:])

    def turning(self, line: Line, live: Array) -> "Watch":
        """Take note of the direction of a step, if it is `live`."""
        rho, beta, curvature = lax.stop_gradient(line[2:5])
        length = 1 + jnp.abs(beta) * self.length
        inverse_step = jnp.abs(curvature / rho)
        quotient, live = inverse_step / length, live & jnp.isfinite(inverse_step)
        watch = self._replace(
            length=length,
            highest=jnp.where(
                live, jnp.maximum(self.highest, inverse_step), self.highest
            ),
            lowest=jnp.where(live, jnp.minimum(self.lowest, quotient), self.lowest),
        )
        flat = watch._is_flat(quotient)
        clear = quotient > jnp.finfo(quotient.dtype).eps ** 0.5 * watch.highest
        return watch._replace(
            strayed=self.strayed | (live & flat & watch.answered),
            curved=self.curved | (live & clear & ~watch.met_flat & (curvature < 0)),
        )

    def is_better_than(self, norm: Array, goal: Goal) -> Array:
        """Whether to go back to the kept iterate from one with this residual."""
        far = self.norm > _FAR * jnp.finfo(norm.dtype).eps * goal.size
        allowed = jnp.where(far, _WAVE * self.norm, _RIPPLE * self.norm)
        risen = self.answered & ~(norm <= allowed)
        lapsed = (self.norm <= goal.tolerance) & ~(norm <= goal.tolerance)
        return self.strayed | risen | (lapsed & goal.stopping.aims)

    def _is_flat(self, quotient: Array) -> Array:
        return quotient <= _FLAT * jnp.finfo(quotient.dtype).eps * self.highest


def _relative(norm: Array, size: Array) -> Array:
    return norm / jnp.where(size == 0, 1, size)
