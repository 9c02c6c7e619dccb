"""A checked iterate, and what a solve wants of it.

All norms here are in multiples of the goal's `unit`, the power of two near the size of
b, so that no test depends on the scale of the problem.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# A guess is improved by at least this factor. In a sequence of small time steps its
# error is the whole of the change, however small it is beside x.
IMPROVEMENT = 64
# An aim is not a promise, so missing it by this factor is not worth another cycle.
_SLACK = 2
# A derivative solve that ends within this factor of a tolerance that was given is near.
NEAR = 4
# Long sums and many steps leave this many times the residual that rounding x would.
ACCUMULATION = 64


class Point(NamedTuple):
    """An iterate with its true residual, which is `unit * r`.

    Attributes:
        weighted: The norm of M times the residual, or None if it has no use.
        image: What the system made of x as it measured it, if it wants that back.
    """

    x: Vector
    r: Vector
    unit: Array
    rr: Array
    weighted: Any
    image: Any = None

    @classmethod
    def of(cls, x: Vector, residual: Vector, M: Operator | None, axis: Axis) -> "Point":
        r, unit = vec.normalise(residual, axis)
        point = cls.scaled(x, r, M, axis)
        return point._replace(unit=unit, weighted=M and unit * point.weighted)

    @classmethod
    def scaled(cls, x: Vector, r: Vector, M: Operator | None, axis: Axis) -> "Point":
        """The point with a residual that is near 1 already."""
        rr = vec.dot(r, r, axis)
        # An M that is not linear may give 0 / 0 for no residual.
        weighted = M and jnp.where(rr == 0, 0, vec.norm(lax.stop_gradient(M(r)), axis))
        return cls(x, r, jnp.ones_like(rr), rr, weighted)

    @property
    def norm(self) -> Array:
        return self.unit * jnp.sqrt(lax.stop_gradient(self.rr))


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        tolerance: The residual that `CONVERGED` requires.
        aim: The residual to go on to, which is no larger.
        weighted_aim: The same for M times the residual, or None.
        size, weighted_size: The two norms of the residual before any guess or step.
    """

    stopping: Stopping
    unit: Array
    tolerance: Array
    aim: Array
    weighted_aim: Array | None
    size: Array
    weighted_size: Any

    @classmethod
    def of(
        cls,
        stopping: Stopping,
        unit: Array,
        tolerance: Array,
        origin: Point,
        guess: Point | None,
        eps: float,
    ) -> "Goal":
        """The goal of a solve that is posed at `origin`, and may have a `guess`."""
        aim, weighted_aim = tolerance, None
        if stopping.aim is not None:
            aim = stopping.aim * origin.norm
            if guess is not None:
                aim = jnp.clip(guess.norm / IMPROVEMENT, eps / 4 * origin.norm, aim)
            aim = jnp.where(stopping.aims, aim, tolerance)
        if stopping.aim is not None and origin.weighted is not None:
            weighted_aim = stopping.aim * origin.weighted
            if guess is not None and guess.weighted is not None:
                least = 2 * eps * origin.weighted
                weighted_aim = jnp.clip(
                    guess.weighted / IMPROVEMENT, least, weighted_aim
                )
            weighted_aim = jnp.where(stopping.aims, weighted_aim, np.float32(np.inf))
        return cls(
            stopping, unit, tolerance, aim, weighted_aim, origin.norm, origin.weighted
        )

    def given(self, noise: Array | None) -> "Goal":
        """This goal, asking for no less than the `noise` of rounding if it need not."""
        if noise is None:
            return self
        return self._replace(aim=jnp.clip(noise, self.aim, self.tolerance))

    def is_met(self, point: Point, roughly: bool = False) -> Array:
        """Whether there is no more to do at `point`."""
        slack = jnp.where(roughly & self.stopping.aims, _SLACK, 1)
        met = point.norm <= jnp.minimum(self.tolerance, slack * self.aim)
        if self.weighted_aim is None:
            return met
        return met & (point.weighted <= slack * self.weighted_aim)

    def distance(self, point: Point) -> Array:
        """The residual, times the factor by which its weighted form misses its aim.

        Either may be held up by rounding, and must not then hide a fall in the other.
        """
        if self.weighted_aim is None:
            return point.norm
        norm = jnp.maximum(point.norm, self.stopping.aims * self.aim)
        return norm * jnp.fmax(point.weighted / self.weighted_aim, 1)

    def is_answer(self, norm: Array, weighted: Array | None) -> Array:
        """Whether an iterate with these residuals is not to be given up again."""
        enough = self.stopping.enough
        if enough is None:
            return jnp.bool_(False)
        # Against the tolerance, which may be relative to more than `size`.
        answer = norm <= jnp.maximum(enough * self.size, (enough > 0) * self.tolerance)
        if weighted is None:
            return answer
        return answer & (weighted <= enough * self.weighted_size)


def is_rounding(norm: Array, noise: Array, size: Array, eps: float) -> Array:
    """Whether rounding explains a residual, which has fallen well below `size` too.

    The second test is for a singular system, in which x can grow until rounding would
    explain anything.
    """
    return (norm <= ACCUMULATION * noise) & (norm <= eps**0.25 * size)
