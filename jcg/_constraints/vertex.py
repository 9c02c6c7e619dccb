"""A face for the derivative at a vertex where an equality has no free unknown.

Weights in [0, 1] that sum to 1 may be (1, 0, 0). If all three stay on their bounds, the
sum cannot follow a change in d. But the multipliers are not unique there. That of the
row can be moved until the multiplier of one bound is zero, and that unknown is let go.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jcg._constraints.limits import Mask, count, only
from jcg._constraints.region import Region
from jcg._core.batching.loops import while_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector


def with_every_row(region: Region, free: Mask, force: Vector) -> Mask:
    """`free`, with one more unknown for each row that has none and can have one."""
    if region.affine is None:
        return free
    return _let_go(*lax.stop_gradient((region, free, force)))


@jax.jit
def _let_go(region: Region, free: Mask, force: Vector) -> Mask:
    affine, movable = region.affine, list(map(jnp.less, *region.limits))
    assert affine is not None

    def rows_with(mask: Mask) -> Mask:
        return [row != 0 for row in affine.matrix(only(mask, vec.irregular(force)))]

    def step(carry: tuple[Mask, Vector, Mask]) -> tuple[Mask, Vector, Mask]:
        free, force, empty = carry
        this = _first(empty)
        row = region.force(only(this, [1 + zero for zero in affine.zero]))
        able = [m & (entry != 0) for m, entry in zip(movable, row, strict=True)]
        shifts = only(able, list(map(jnp.divide, force, row)))
        ways = [
            jnp.where(a, abs(s), vec.INFINITY)
            for a, s in zip(able, shifts, strict=True)
        ]
        least = functools.reduce(jnp.minimum, (w.min(initial=np.inf) for w in ways))
        chosen = _first([a & (w == least) for a, w in zip(able, ways, strict=True)])
        free = list(map(jnp.logical_or, free, chosen))
        force = vec.add(force, -vec.total(only(chosen, shifts)), row)
        return free, force, _without(_without(empty, this), rows_with(free))

    start = free, force, _without(rows_with(movable), rows_with(free))
    return while_loop(lambda carry: count(carry[2], None) > 0, step, start)[0]


def _without(mask: Mask, other: Mask) -> Mask:
    return [a & ~b for a, b in zip(mask, other, strict=True)]


def _first(mask: Mask) -> Mask:
    """The first entry of a mask alone."""
    firsts, is_taken = [], jnp.bool_(False)
    for part in mask:
        places = jnp.arange(part.size, dtype="int32").reshape(part.shape)
        first = jnp.where(part, places, part.size).min(initial=part.size)
        firsts.append(part & (places == first) & ~is_taken)
        is_taken |= part.any()
    return firsts
