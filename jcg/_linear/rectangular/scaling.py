"""The preconditioner that gives all the columns of a matrix one length.

Features in unlike units, such as years beside a constant, make a fit slow and hide its
short columns in the rounding of its long ones. Scaling mends both, but it would change
the answer if many x fit equally well. So it is used only once a search for a null
vector has shown that there is none.

The search is CGLS on A e = 0, from an e with a part along every direction. That keeps
its part in the null space and loses the rest, so the columns are independent if it
vanishes. Each pass takes a step, and there are at most `max_steps` of them.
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
from jcg._linear.rectangular.fit import NULL, Pair

# Columns whose lengths are within this factor gain little from being scaled.
_ALIKE = 4
# e has vanished at this length. Its entries start near 1, so this is also about the
# chance that it starts with too little of a null vector for that to show.
_VANISHED = 1e-5
# With a tolerance, the search ends unless e shrinks by this factor at each step after
# the first few. A quick, rough solve then never waits long for it.
_PACE, _GRACE = np.float32(0.75), 4
# With no tolerance, such columns are searched too, since an ill-conditioned fit can go
# further if they are independent. That ends if e shrinks this much in so many steps.
_EASY, _GLANCE = 8, 6


class _Search(NamedTuple):
    """CGLS for G e = 0, where G is A with unit columns, and r = -G e."""

    e: Vector
    r: Vector
    d: Vector
    rho: Array
    steps: Array
    goes_on: Array


def column_weights(
    pair: Pair, lengths: Vector, stopping: Stopping
) -> tuple[Vector, Array]:
    """The diagonal of M, and whether the columns of A were found to be independent.

    If they were not, M is the identity. A damping does not count towards that, since a
    small one is too weak to hold x where the identity would.
    """
    return _weights(*lax.stop_gradient((pair, lengths, stopping)))


@jax.jit
@tiled
def _weights(pair: Pair, lengths: Vector, stopping: Stopping) -> tuple[Vector, Array]:
    eps, longest = jnp.finfo(vec.real_dtype(lengths)).eps, vec.max_abs(lengths)
    # An empty column is a null vector that no scaling disturbs.
    scales = [jnp.where(each > eps**2 * longest, 1 / each, 0) for each in lengths]
    is_uneven = longest * vec.max_abs(scales) > _ALIKE
    bare = dataclasses.replace(pair, damping=None)
    is_safe = _are_independent(bare, scales, stopping, is_uneven)
    columns: Any = pair.with_columns(lengths).columns
    weights = [
        jnp.where(is_safe & (scale > 0), (vec.max_abs(columns) / column) ** 2, 1)
        for scale, column in zip(scales, columns, strict=True)
    ]
    return weights, is_safe & (vec.total([scale == 0 for scale in scales]) == 0)


def _are_independent(
    pair: Pair, scales: Vector, stopping: Stopping, is_uneven: Array
) -> Array:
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
        is_wanted = is_uneven | (stopping.aims & ~is_easy)
        return is_wanted & has_room & (size > _VANISHED) & ~is_null

    def step(floor: Array, old: _Search) -> _Search:
        s = vec.multiply(scales, pair.backward(old.r))
        rho = vec.dot(s, s)
        d = vec.add(s, quotient(rho, old.rho, old.goes_on), old.d)
        Gd, moves = G(d), old.goes_on & (rho > 0)
        alpha = quotient(vec.dot(old.r, Gd), vec.dot(Gd, Gd), moves)
        e, r = vec.add(old.e, alpha, d), vec.add(old.r, -alpha, Gd)
        new = _Search(e, r, d, rho, old.steps + old.goes_on, moves)
        return new._replace(goes_on=moves & is_open(new) & (_length(r) > floor))

    def run(old: _Search) -> _Search:
        """Go on from the true r, until it has fallen to its own rounding."""
        new = old._replace(r=vec.scale(-1, G(old.e)), rho=first + jnp.inf)
        new = new._replace(goes_on=old.goes_on & is_open(new))
        rounding = eps * (_length(new.e) / 2 + 2 * NULL * _length(new.r))
        onward = functools.partial(step, rounding)
        last = repeat(lambda search: search.goes_on, onward, new)
        return last._replace(goes_on=new.goes_on)

    zero = vec.zeros_like(e)
    start = _Search(e, G(zero), zero, first, jnp.int32(0), is_uneven | stopping.aims)
    return _length(repeat(lambda search: search.goes_on, run, start).e) <= _VANISHED


def _length(v: Vector) -> Array:
    """Nothing here is far from 1, so no square overflows."""
    return jnp.sqrt(vec.dot(v, v))
