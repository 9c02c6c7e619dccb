"""The projected search: how much of a step to take, when bounds bend it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._constraints.limits import count, least_positive
from jcg._constraints.region import Region
from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.bounded.quadratic import Check, Quadratic

_MAX_TRIALS = 30
# The objective must fall by this fraction of what its slope promises.
_SUFFICIENT = 0.1
# The fractions of a step that failed between which the next trial lies.
_LEAST, _MOST = np.float32(0.1), np.float32(0.5)


class Landing(NamedTuple):
    """The move s that the search ended on, which is zero if it `is_found` nothing.

    Attributes:
        is_whole: Whether that is the whole step, with no bound in the way.
    """

    s: Vector
    As: Vector
    is_found: Array
    is_whole: Array


def search(
    problem: Quadratic, here: Check, region: Region, step: Vector, wanted: Array
) -> Landing:
    """Go back along the path t ↦ nearest(x + t step) from t = 1, until f is lower.

    Up to the first bound that it meets, the step is known to lower f. So that point
    ends the search, and needs no test that rounding could fail. The search works on
    the move and not on x, so that a step may be smaller than the rounding of x.
    """
    axis, eps = problem.axis, jnp.finfo(here.norm.dtype).eps
    limits, zero = region.limits.from_point(here.x), vec.zeros_like(step)
    room = limits.room(zero, step)
    first = (1 + 4 * eps) * least_positive(room, axis)
    # An unknown that has just been let go may be pushed straight back.
    is_straight = count([t <= 0 for t in room], axis) == 0
    r, unit = here.residual.whole, here.unit

    def trial(carry: tuple[Landing, Array, Array]) -> tuple[Landing, Array, Array]:
        _, t, left = carry
        s, is_feasible = region.nearest_move(limits, vec.scale(t, step))
        As, (u, _) = problem.system.A(s), vec.normalise(s, axis)
        # f(x + s) - f(x) = s'As / 2 - s'r.
        slope, curvature = vec.dots([(u, vec.divide(v, unit)) for v in (r, As)], axis)
        has_fallen = (slope > 0) & (curvature <= 2 * (1 - _SUFFICIENT) * slope)
        is_safe = is_straight & (t <= first)
        is_found = is_feasible & (has_fallen | is_safe)
        shorter = t * jnp.fmin(jnp.fmax(slope / curvature, _LEAST), _MOST)
        # The first bound is never skipped, and is tried before the trials run out.
        bend = jnp.where(left > _MAX_TRIALS // 2, jnp.maximum(shorter, first), first)
        landing = Landing(s, As, is_found, is_safe & (t == 1))
        left = (left - 1) * (~is_found & (count([part != 0 for part in s], axis) > 0))
        return landing, jnp.where(t > first, bend, shorter), left

    no = jnp.bool_(False)
    stay = Landing(zero, zero, no, no)
    start = stay, jnp.ones_like(first), wanted * jnp.int32(_MAX_TRIALS)
    landing, *_ = nested_loop(lambda carry: carry[2] > 0, trial, start)
    return vec.where(landing.is_found, landing, stay)
