"""A face for the derivative at a vertex whose free unknowns cannot meet the equalities.

Weights in [0, 1] that sum to 1 may be (1, 0, 0). If all three stay on their bounds, the
sum cannot follow a change in d. But the multipliers are not unique there: some ν has
B'ν = 0 on the free unknowns. So λ is moved along ν until the multiplier of one bound is
zero, and that unknown is let go, as in a pivot of the simplex method. Each pivot frees
an unknown, so they come to an end.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._constraints.limits import Mask, count, only
from jcg._constraints.nearest import negligible
from jcg._constraints.region import Region
from jcg._core.batching.loops import nested_loop
from jcg._core.vectors import vec
from jcg._core.vectors.vec import Vector

# An entry of B'ν counts if it is this many times those that should be zero.
_CLEARLY = 64


def with_full_rank(region: Region, free: Mask, z: Vector) -> Mask:
    """`free`, with as many more unknowns as B needs to have its whole rank on them."""
    if region.affine is None:
        return free
    return _pivot(*lax.stop_gradient((region, free, z)))


@jax.jit
def _pivot(region: Region, free: Mask, z: Vector) -> Mask:
    def step(carry: tuple[Mask, Vector, Array]) -> tuple[Mask, Vector, Array]:
        free, z, _ = carry
        w, least = _slack(region, free)
        able = list(
            map(
                lambda f, p, a, b: ~f & (abs(p) > least) & (a < b),
                free,
                w,
                *region.limits,
            )
        )
        shifts = only(able, list(map(jnp.divide, z, w)))
        chosen = _smallest(able, list(map(jnp.abs, shifts)))
        z = vec.add(z, -vec.total(only(chosen, shifts)), w)
        return list(map(jnp.logical_or, free, chosen)), z, count(chosen, None) > 0

    return nested_loop(lambda carry: carry[2], step, (free, z, jnp.bool_(True)))[0]


def _slack(region: Region, free: Mask) -> tuple[Vector, Array]:
    """B'ν for a ν that no free unknown feels, and the least entry that counts."""
    face, affine = region.face(free), region.affine
    assert face is not None and affine is not None
    scaling, root = affine.nearest.scaling, affine.eps**0.5

    def size(nu: Vector) -> Array:
        return vec.norm(list(map(jnp.divide, nu, scaling)))

    def reduce(_: int, pair: tuple[Vector, Array]) -> tuple[Vector, Array]:
        nu = pair[0]
        return vec.subtract(nu, face.nearest(region.force(nu), face.zero)[1]), size(nu)

    # A second pass leaves such a ν as it is, and takes away what is only rounding.
    probe = vec.multiply(scaling, vec.irregular(affine.zero))
    nu, before = lax.fori_loop(0, 2, reduce, (probe, size(probe)))
    is_real = (2 * size(nu) > before) & (before > root * size(probe))
    # If rows are redundant, ν is real and B'ν is rounding all the same.
    w, terms = region.force(nu), vec.max_abs(region.force(vec.scrambled(nu)))
    least = root * terms + negligible(affine.eps) * size(nu)
    least += _CLEARLY * vec.max_abs(only(free, w))
    return w, jnp.where(is_real, least, vec.INFINITY)


def _smallest(mask: Mask, v: Vector) -> Mask:
    """The one entry of the mask at which v is least, or the first of several."""
    v = [jnp.where(m, part, vec.INFINITY) for m, part in zip(mask, v, strict=True)]
    least = functools.reduce(jnp.minimum, (part.min(initial=np.inf) for part in v))
    chosen, is_taken = [], jnp.bool_(False)
    for within, part in zip(mask, v, strict=True):
        ties = within & (part == least)
        places = jnp.arange(part.size, dtype="int32").reshape(part.shape)
        first = jnp.where(ties, places, part.size).min(initial=part.size)
        chosen.append(ties & (places == first) & ~is_taken)
        is_taken |= ties.any()
    return chosen
