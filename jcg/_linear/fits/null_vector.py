"""Which columns of A depend on others.

The search is CGLS on G e = 0, where G is A with unit columns, from an e with a part
along every direction. That keeps its part in the null space and loses the rest, so e
vanishes at each column that is independent of the others. It may stop at any time, and
then more columns seem to be dependent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jcg._core.batching.loops import repeat
from jcg._core.recurrence import quotient
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector
from jcg._linear.checking.goal import FALL
from jcg._linear.fits.normal import NULL, Normal

# e has vanished at this length. Its entries start near 1, so this is also about the
# chance that it starts with too little of a null vector for that to show.
_VANISHED = 1e-5
# A solve to a tolerance must not wait long for the search. So after a few steps of
# grace, it goes on only while e falls tenfold in every so many steps.
_PACE = 8


class _NullSearch(NamedTuple):
    """CGLS, with r = -G e. `checked` is ‖r‖ when it was last recomputed."""

    e: Vector
    r: Vector
    d: Vector
    rho: Array
    checked: Array
    steps: Array
    goes_on: Array


def null_support(
    normal: Normal, scales: Vector, max_steps: Array, is_patient: Any
) -> Vector:
    """Where a null vector of G = A diag(`scales`) is more than rounding."""

    def G(v: Vector) -> Vector:
        return normal.A(vec.multiply(scales, v))

    shapes = zip(scales, normal.adjoint.out_types, strict=True)
    e = vec.scrambled([(scale > 0).astype(like.dtype) for scale, like in shapes], 2)
    first, eps = _length(e), jnp.finfo(vec.real_dtype(e)).eps

    def is_open(search: _NullSearch) -> Array:
        size, falls = _length(search.e), jnp.float32(search.steps) / _PACE - 0.5
        keeps_pace = is_patient | (size * np.float32(FALL) ** falls <= first)
        has_room = keeps_pace & (search.steps < max_steps)
        return has_room & (size > _VANISHED) & (_length(search.r) > NULL * eps * size)

    def restart(old: _NullSearch) -> _NullSearch:
        """Go on from the true r, if that has fallen, until it is its own rounding."""

        def step(old: _NullSearch) -> _NullSearch:
            s = vec.multiply(scales, normal.adjoint(old.r))
            rho = vec.dot(s, s)
            d = vec.add(s, quotient(rho, old.rho, old.goes_on), old.d)
            slope = vec.dot(old.r, Gd := G(d))
            # These two are equal, unless s is mostly rounding or the adjoint is wrong.
            moves = old.goes_on & (abs(slope - rho) < rho / 2)
            alpha = quotient(slope, vec.dot(Gd, Gd), moves)
            e, r = vec.add(old.e, alpha, d), vec.add(old.r, -alpha, Gd)
            new = _NullSearch(e, r, d, rho, old.checked, old.steps + old.goes_on, moves)
            return new._replace(goes_on=moves & is_open(new) & (_length(r) > rounding))

        r = vec.scale(-1, G(old.e))
        new = old._replace(r=r, rho=first + jnp.inf, checked=_length(r))
        has_fallen = new.checked < old.checked / 2
        new = new._replace(goes_on=old.goes_on & has_fallen & is_open(new))
        rounding = eps * (_length(new.e) / 2 + 2 * NULL * new.checked)
        last = repeat(lambda search: search.goes_on, step, new)
        return last._replace(goes_on=new.goes_on)

    zero, nothing = vec.zeros_like(e), vec.zeros_like(G(e))
    start = e, nothing, zero, first, first + jnp.inf, jnp.int32(0), max_steps > 0
    e = repeat(lambda search: search.goes_on, restart, _NullSearch(*start)).e
    noise = jnp.where(_length(e) > _VANISHED, eps**0.75 * vec.max_abs(e), first)
    return [abs(part) > noise for part in e]


def _length(v: Vector) -> Array:
    """Nothing here is far from 1, so no square overflows."""
    return jnp.sqrt(vec.dot(v, v))
