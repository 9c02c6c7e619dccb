"""A face for the derivative at a vertex where an equality has no free unknown.

Weights in [0, 1] that sum to 1 may be (1, 0, 0). If all three stay on their bounds, the
sum cannot follow a change in d. But the multipliers are not unique there. That of the
row can be moved until the multiplier of one bound is zero, and that unknown is let go.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jcg._constraints.limits import Mask, only
from jcg._constraints.region import Region
from jcg._core.batching.loops import while_loop
from jcg._core.tracing.placement import automatically, explicit_sharding
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector


def with_every_row(region: Region, free: Mask, force: Vector) -> Mask:
    """`free`, with one more unknown for each row that has none and can have one."""
    if region.affine is None:
        return free
    out = list(map(explicit_sharding, free))
    return automatically(_let_go, out, *lax.stop_gradient((region, free, force)))


@jax.jit
def _let_go(region: Region, free: Mask, force: Vector) -> Mask:
    affine, movable = region.affine, list(map(jnp.less, *region.limits))
    assert affine is not None
    probe = vec.irregular(force)
    (_, as_rows), (_, as_mask) = ravel_pytree(affine.zero), ravel_pytree(free)

    def rows_with(mask: Mask) -> Array:
        return ravel_pytree(affine.matrix(only(mask, probe)))[0] != 0

    def first(flags: Array) -> Array:
        return jnp.arange(flags.size) == jnp.argmax(flags)

    def step(carry: tuple[Mask, Vector, Array]) -> tuple[Mask, Vector, Array]:
        free, force, empty = carry
        row = region.force(as_rows(first(empty).astype(vec.real_dtype(force))))
        w, z = (ravel_pytree(v)[0] for v in (only(movable, row), force))
        ways = jnp.where(w != 0, abs(z / w), vec.INFINITY)
        chosen = first(ways == ways.min()) & (w != 0)
        free = list(map(jnp.logical_or, free, as_mask(chosen)))
        force = vec.add(force, -jnp.where(chosen, z / w, 0).sum(), row)
        return free, force, empty & ~first(empty) & ~rows_with(free)

    start = free, force, rows_with(movable) & ~rows_with(free)
    return (
        while_loop(lambda carry: carry[2].any(), step, start)[0]
        if start[2].size
        else free
    )
