"""The preconditioner that evens out the lengths of the columns of A.

Features in unlike units, such as years beside a constant, make a fit slow and hide its
short columns in the rounding of its long ones. Scaling mends both. If many x fit
equally well it would also change which is the shortest, unless all the columns that
depend on others are scaled alike. So a search for a null vector first finds those.

The search is CGLS on A e = 0, from an e with a part along every direction. That keeps
its part in the null space and loses the rest, so e vanishes at each column that is
independent of the others. It may stop at any time, and then fewer columns are scaled.
Each pass takes a step, and there are at most `max_steps` of them.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.batching.loops import repeat
from jcg._core.batching.tiles import tiled
from jcg._core.recurrence import quotient
from jcg._core.results.stopping import Stopping
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.rectangular.pair import NULL, Pair, Scaling, are_filled

# Columns whose lengths are within this factor gain little from being scaled. Estimated
# lengths are rough, and must differ by more.
_ALIKE, _ROUGHLY_ALIKE = 4, 32
# e has vanished at this length. Its entries start near 1, so this is also about the
# chance that it starts with too little of a null vector for that to show.
_VANISHED = 1e-5
# An entry of a null vector is rounding below this power of eps times the largest.
_TRACE = 0.75
# With a tolerance, the search ends unless e shrinks by this factor at each step after
# the first few. A quick, rough solve then never waits long for it.
_PACE, _GRACE = np.float32(0.75), 4
# With no tolerance, columns that are alike are searched too, since an ill-conditioned
# fit can go further if they are independent. That ends if e shrinks this much in so
# many steps. Those of a function are searched only if they are few.
_EASY, _GLANCE, _SMALL = 8, 6, 64
# A damped fit takes about this many steps, times its longest column over √damping, and
# its search takes no more. If they are few, the fit is not ill-conditioned.
_DAMPED_STEPS, _FEW = 8, 512


class _Search(NamedTuple):
    """CGLS for G e = 0, where G is A with unit columns, and r = -G e.

    Attributes:
        checked: ‖r‖ when it was last recomputed.
    """

    e: Vector
    r: Vector
    d: Vector
    rho: Array
    checked: Array
    steps: Array
    goes_on: Array


def scaling_for(
    pair: Pair, lengths: Vector, stopping: Stopping, are_exact: bool, insists: Any
) -> Scaling:
    """The scaling of columns with these lengths, which `are_exact` or are estimates.

    A damping does not make them independent, since a small one is too weak to hold x
    where it would be without M. A caller who `insists` has even like columns searched.
    """
    alike = vec.either(insists, 0, _ALIKE if are_exact else _ROUGHLY_ALIKE)
    may_glance = are_exact or sum(part.size for part in lengths) <= _SMALL
    return _weights(*lax.stop_gradient((pair, lengths, stopping)), alike, may_glance)


@jax.jit
@tiled
def _weights(
    pair: Pair, lengths: Vector, stopping: Stopping, alike: Array, may_glance: Array
) -> Scaling:
    eps, filled = jnp.finfo(vec.real_dtype(lengths)).eps, are_filled(lengths)
    # An empty column is a null vector that no scaling disturbs.
    scales = [
        jnp.where(f, 1 / each, 0) for f, each in zip(filled, lengths, strict=True)
    ]
    columns: Any = pair.with_columns(lengths).columns
    least, most = _range(columns, filled)
    may_glance &= stopping.aims
    if pair.damping is not None:
        steps = _DAMPED_STEPS * most / jnp.sqrt(pair.damping)
        limit = jnp.fmin(steps, stopping.max_steps.astype(steps.dtype))
        stopping = stopping._replace(max_steps=limit.astype("int32"))
        may_glance &= steps > _FEW
    bare = dataclasses.replace(pair, damping=None)
    e = _null_vector(bare, scales, stopping, most > alike * least, may_glance)

    noise = eps**_TRACE * vec.max_abs(e)
    noise = jnp.where(_length(e) <= _VANISHED, vec.INFINITY, noise)
    low, high = _range(columns, [abs(part) > noise for part in e])
    # An entry of e may vanish by chance, so every column in the range of the dependent
    # ones counts as one of them. Each of the rest is scaled to the nearer end.
    pairs = zip(columns, filled, strict=True)
    dependent = [((low <= c) & (c <= high)) | ~is_filled for c, is_filled in pairs]
    low, high = vec.where(high > 0, (low, high), (most, most))
    pairs = zip(columns, dependent, strict=True)
    factors = [jnp.where(stays, 1, c.clip(low, high) / c) for c, stays in pairs]
    factors = vec.divide(factors, vec.power_of_two(high))
    return Scaling(vec.multiply(factors, factors), dependent)


def _range(lengths: Vector, chosen: Vector) -> tuple[Array, Array]:
    """The least and the most of the chosen lengths, or infinity and zero."""
    pairs = list(zip(lengths, chosen, strict=True))
    least = [part.min(where=mask, initial=jnp.inf) for part, mask in pairs]
    most = [part.max(where=mask, initial=0) for part, mask in pairs]
    return jnp.stack(least).min(), jnp.stack(most).max()


def _null_vector(
    pair: Pair, scales: Vector, stopping: Stopping, is_uneven: Array, may_glance: Array
) -> Vector:
    def G(v: Vector) -> Vector:
        return pair.forward(vec.multiply(scales, v))

    shapes = zip(scales, pair.adjoint.out_types, strict=True)
    e = vec.scrambled([(scale > 0).astype(like.dtype) for scale, like in shapes], 2)
    first, eps = _length(e), jnp.finfo(vec.real_dtype(e)).eps

    def is_open(search: _Search) -> Array:
        size, steps = _length(search.e), search.steps
        is_null = ~(_length(search.r) > NULL * eps * size)
        keeps_pace = stopping.aims | (
            size <= first * _PACE ** jnp.float32(steps - _GRACE)
        )
        has_room = keeps_pace & (steps < stopping.max_steps)
        is_easy = (steps == _GLANCE) & (size < first / _EASY)
        return (is_uneven | ~is_easy) & has_room & (size > _VANISHED) & ~is_null

    def step(floor: Array, old: _Search) -> _Search:
        s = vec.multiply(scales, pair.backward(old.r))
        rho = vec.dot(s, s)
        d = vec.add(s, quotient(rho, old.rho, old.goes_on), old.d)
        Gd = G(d)
        slope = vec.dot(old.r, Gd)
        # These two are equal, unless s is mostly rounding or the adjoint is wrong.
        moves = old.goes_on & (abs(slope - rho) < rho / 2)
        alpha = quotient(slope, vec.dot(Gd, Gd), moves)
        e, r = vec.add(old.e, alpha, d), vec.add(old.r, -alpha, Gd)
        new = _Search(e, r, d, rho, old.checked, old.steps + old.goes_on, moves)
        return new._replace(goes_on=moves & is_open(new) & (_length(r) > floor))

    def run(old: _Search) -> _Search:
        """Go on from the true r, if that has fallen, until it is its own rounding."""
        r = vec.scale(-1, G(old.e))
        new = old._replace(r=r, rho=first + jnp.inf, checked=_length(r))
        has_fallen = new.checked < old.checked / 2
        new = new._replace(goes_on=old.goes_on & has_fallen & is_open(new))
        rounding = eps * (_length(new.e) / 2 + 2 * NULL * new.checked)
        onward = functools.partial(step, rounding)
        last = repeat(lambda search: search.goes_on, onward, new)
        return last._replace(goes_on=new.goes_on)

    zero, is_wanted = vec.zeros_like(e), is_uneven | may_glance
    start = _Search(e, G(zero), zero, first, first + jnp.inf, jnp.int32(0), is_wanted)
    return repeat(lambda search: search.goes_on, run, start).e


def _length(v: Vector) -> Array:
    """Nothing here is far from 1, so no square overflows."""
    return jnp.sqrt(vec.dot(v, v))
