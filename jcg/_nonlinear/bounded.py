"""What bounds change in a step of nonlinear CG (Thiébaut, Proc. SPIE 4847, 2002).

The direction is made for the unknowns that no bound holds, from their part of the
memory. The search then follows its projection onto the region, a path that bends at
each bound that it meets.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._constraints.limits import Limits, Mask, count, differ, only
from jcg._constraints.region import Pull, Region
from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector
from jcg._nonlinear.line_search import Probe, Trial

# A start at which the objective is undefined is moved this far in from the bounds.
_INSET = 1 / 64
# A trial at which it is undefined is made again, this fraction short of the bounds.
_SHORT = 1 / 16
# Past a bend, a slope of this fraction of the first is no reason to go further.
_SLACKENED = 0.9


class StartingFace(NamedTuple):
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
    def at(cls, region: Region, x: Vector, pull: Pull, axis: Axis) -> "StartingFace":
        gradient = vec.scale(-1, pull.whole)
        return cls(region, x, pull.free, region.along(pull.free), gradient, axis)

    def confine(self, M: Operator | None) -> Operator:
        return vec.within(self.along, M) or self.along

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


class Path(NamedTuple):
    """The projection onto the region of the line from a face along d.

    Its minimum is often at a bend, where no slope is small. So past a bend a point is
    taken if f is lower, and is no longer falling as it was.

    Attributes:
        start: The evaluation at the face's point.
        zero, noise: The trial at the start and the rounding of f, both in `unit`s.
        decrease: The fraction of the promised fall that counts as lower.
    """

    face: StartingFace
    start: Any
    evaluate: Callable[..., Any]
    d: Vector
    zero: Trial
    unit: Array
    noise: Array
    decrease: float

    def probe(self, t: Array, room: Array) -> Probe:
        face, d, zero, axis = self.face, self.d, self.zero, self.face.axis
        point, unclipped, cost = self._reach(t, room)
        g = vec.divide(point.gradient, self.unit)
        is_bent = differ(only(unclipped, d), d, axis)
        # A path that has ended in a corner must not be taken for a plateau.
        slope = vec.dot(only(unclipped, d), g, axis)
        slope += is_bent * jnp.finfo(t.dtype).eps * zero.slope
        trial = Trial(t, point.value / self.unit, slope)

        s = vec.divide(vec.subtract(point.x, face.x), self.unit)
        before, after = vec.dots([(s, face.gradient), (s, point.pull.whole)], axis)
        change = trial.value - zero.value
        # Where values are lost to rounding, the slopes tell the change.
        change = jnp.where(abs(change) <= self.noise, (before - after) / 2, change)
        is_lower = (before < 0) & (change <= self.decrease * before)
        is_past = is_bent & (slope >= _SLACKENED * zero.slope)
        return Probe(trial, point, cost, is_lower & is_past)

    def _reach(self, t: Array, room: Array) -> tuple[Any, Mask, Array]:
        """The point at t, its entries that were not clipped, and the evaluations.

        If the objective is not finite on a bound, the path stops short of the bounds.
        """
        x, region = self.face.x, self.face.narrowed(self.d)
        target = vec.add(x, t, self.d)

        def short_of(limit: Array, x: Array) -> Array:
            return jnp.where(jnp.isinf(limit), limit, limit + _SHORT * (x - limit))

        short = Limits(*(list(map(short_of, limit, x)) for limit in region.limits))

        def attempt(carry: tuple[Any, Mask, Array]) -> tuple[Any, Mask, Array]:
            limits = vec.where(carry[2] == 0, region.limits, short)
            point = self.evaluate(target, dataclasses.replace(region, limits=limits))
            return point, limits.interior(point.x), carry[2] + 1

        def is_due(carry: tuple[Any, Mask, Array]) -> Array:
            point, unclipped, cost = carry
            size = vec.max_abs(point.gradient, self.face.axis)
            is_lost = ~jnp.isfinite(point.value + size) & (room > 1)
            is_lost &= differ(only(unclipped, self.d), self.d, self.face.axis)
            return (cost == 0) | ((cost == 1) & is_lost)

        return nested_loop(is_due, attempt, (self.start, self.face.free, jnp.int32(0)))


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
