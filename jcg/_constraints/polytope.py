"""The point nearest to v that is within limits and has B x = d.

It is x = clip(v - w), for the w in the row space of B that makes B x = d. That w
maximises a concave, piecewise quadratic function, whose gradient is the way c from the
affine set to x, and whose Hessian is -Q D: D marks the entries that are not clipped,
and Q projects onto the row space. Newton's method finds it, with an exact line search
(Hager and Zhang, SIAM J. Optim. 26, 2016). For one row, a line search is all of it.

Each step is taken from v - w itself, so a large v costs the answer no accuracy. Every
loop here has a fixed bound on its length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jcg._constraints.affine import NullSpace
from jcg._constraints.limits import Limits, least_positive, only
from jcg._constraints.nearest import negligible, shortest
from jcg._core.batching.loops import nested_loop
from jcg._core.recurrence import roughly_solve
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector

_MAX_STEPS, _MAX_TRIALS = 200, 40
# Steps that may fail to halve a violation that is negligible already.
_PATIENCE = 2
# The fall in the residual that CG gives a Newton step.
_FORCING = 1e-3


class Shifted(NamedTuple):
    """v - w, which clips to the answer, and whether that `is_feasible`."""

    v: Vector
    is_feasible: Array


class _Ascent(NamedTuple):
    """Newton's method between steps.

    Attributes:
        violation: B x - d, for x = clip(v).
        best, least: The v with the least violation so far, and the size of that.
        share: The same as a fraction of its terms.
        idle: The steps since `least` was halved.
    """

    v: Vector
    violation: Vector
    best: Vector
    least: Array
    share: Array
    idle: Array
    steps_left: Array


@jax.jit
def shift_into(
    affine: NullSpace, data: Vector | None, limits: Limits, v: Vector, wanted: Array
) -> Shifted:
    """Find v - w, if it is `wanted`.

    Without `data` it is a move, with B x = 0. That is measured against ‖x‖, since a
    probe of the terms can cancel as B x does.
    """
    is_move, data = data is None, affine.zero if data is None else data
    eps, scaling = jnp.finfo(vec.real_dtype(v)).eps, affine.nearest.scaling

    def terms_of(x: Vector) -> Array:
        if is_move:
            return vec.norm(x)
        return vec.norm(vec.multiply(scaling, affine.matrix(vec.scrambled(x))))

    # If the answer is zero, it has no size to measure a violation by.
    floor = vec.norm(vec.multiply(scaling, data))
    floor = jnp.where(floor == 0, eps * terms_of(limits.clip(v)), floor)

    def measure(v: Vector) -> tuple[Vector, Array, Array]:
        x = limits.clip(v)
        violation = vec.subtract(affine.matrix(x), data)
        size = vec.norm(vec.multiply(scaling, violation))
        return violation, size, jnp.where(size == 0, 0, size / (terms_of(x) + floor))

    def goes_on(state: _Ascent) -> Array:
        is_rounding = (state.share <= negligible(eps)) & (state.idle >= _PATIENCE)
        return (state.share > 2 * eps) & ~is_rounding & (state.steps_left > 0)

    def step(old: _Ascent) -> _Ascent:
        terms = terms_of(limits.clip(old.v)) + floor
        p, slope, damping = _direction(affine, limits, old.v, old.violation, terms)
        # A violation that persists is beyond the reach of the entries that are free.
        t = _line_maximum(
            limits, old.v, p, slope, vec.either(old.idle == 0, damping, 0)
        )
        is_endless = ~jnp.isfinite(t)
        v = vec.where(is_endless, old.v, vec.add(old.v, -t, p))
        violation, size, share = measure(v)
        best = vec.where(size < old.least, (v, size, share), old[2:5])
        idle = jnp.where(size < old.least / 2, 0, old.idle + 1)
        left = (old.steps_left - 1) * ~(is_endless & (old.idle > 0))
        return _Ascent(v, violation, *best, idle, left)

    violation, size, share = measure(v)
    start = _Ascent(
        v, violation, v, size, share, jnp.int32(0), wanted * jnp.int32(_MAX_STEPS)
    )
    done = nested_loop(goes_on, step, start)
    return Shifted(done.best, done.share <= negligible(affine.eps))


def _direction(
    affine: NullSpace, limits: Limits, v: Vector, violation: Vector, terms: Array
) -> tuple[Vector, Array, float]:
    """The Newton step p, scaled to be near 1, the slope p'c, and the damping used."""
    eps = float(jnp.finfo(vec.real_dtype(v)).eps)
    c, unit = vec.normalise(shortest(affine.nearest, v, violation, terms))
    if sum(part.size for part in violation) == 1:
        return c, unit * vec.dot(c, c), 0.0
    free, damping = limits.admits(v), eps**0.5

    def hessian(p: Vector) -> Vector:
        rows, size = affine.matrix(only(free, p)), vec.max_abs(p)
        return vec.add(shortest(affine.nearest, v, rows, size), damping, p)

    p, _ = vec.normalise(roughly_solve(hessian, c, _FORCING * vec.norm(c)))
    return p, unit * vec.dot(p, c), damping


def _line_maximum(
    limits: Limits, v: Vector, p: Vector, slope: Array, damping: Array
) -> Array:
    """The t at which the slope along v - t p is used up. Infinite if it never is.

    Each entry is unclipped for one stretch of t, over which it takes p² from the slope
    for each unit of t.
    """
    x, eps = limits.clip(v), jnp.finfo(slope.dtype).eps
    # An entry that is only rounding would come free at a huge t.
    moves = [abs(part) > negligible(eps) for part in p]
    entries = only(moves, [(a - b) / c for a, b, c in zip(v, x, p, strict=True)])
    moves = [m & (entry >= 0) for m, entry in zip(moves, entries, strict=True)]
    lengths = only(moves, limits.room(x, vec.scale(-1, p)))
    weights, steady = vec.multiply(p, p), damping * vec.dot(p, p)

    def trial(bracket: Any) -> Any:
        low, t, high, left = bracket
        spent = [t - entry for entry in entries]
        used = [jnp.clip(s, 0, most) for s, most in zip(spent, lengths, strict=True)]
        free = [(s >= 0) & (s < most) for s, most in zip(spent, lengths, strict=True)]
        excess = slope - steady * t - vec.dot(weights, used)
        rate = steady + vec.total(only(free, weights))
        low, high = vec.where(excess > 0, (t, high), (low, t))
        newton = t + excess / rate
        # Where nothing is free, go on to where something is.
        ahead = only([most > 0 for most in lengths], vec.scale(-1, spent))
        jump = (t + least_positive(ahead, None)) * (1 + 4 * eps)
        middle = jnp.sqrt(jnp.maximum(low, slope / vec.dot(p, p))) * jnp.sqrt(high)
        fallback = jnp.where(jnp.isinf(high), jump, middle)
        following = jnp.where((low < newton) & (newton < high), newton, fallback)
        is_done = (abs(excess) <= 4 * eps * slope) | (abs(newton - t) <= 4 * eps * t)
        # If only a trace of the slope is never used, the set is on the edge of the box.
        is_done |= jnp.isinf(following) & (excess <= slope / 2)
        is_done |= high - low <= 4 * eps * low
        left = (left - 1) * ~(is_done | jnp.isinf(following))
        return low, jnp.where(is_done, t, following), high, left

    zero = jnp.zeros_like(slope)
    start = zero, zero, zero + jnp.inf, (slope > 0) * jnp.int32(_MAX_TRIALS)
    return nested_loop(lambda bracket: bracket[3] > 0, trial, start)[1]
