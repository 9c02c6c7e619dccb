"""Recent steps as a preconditioner: limited-memory BFGS (Nocedal, 1980)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jcg._constraints.limits import Mask, only
from jcg._core.vectors import blocks, vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# A part of a pair that has less than this share of its curvature may be rounding.
_SHARE = 1e-6


class Pairs(NamedTuple):
    """Steps s and the changes y of the gradient over them, the newest first.

    Attributes:
        weights: 1 / s'y for each pair, and zero for one that is to be ignored.
        scale: The factor that gives M the curvature of the newest pair.
    """

    s: Vector
    y: Vector
    weights: Array
    scale: Array


def no_pairs(like: Vector, rank: int) -> Pairs:
    blank = blocks.zeros(rank, like)
    dtype = vec.real_dtype(like)
    return Pairs(blank, blank, jnp.zeros(rank, dtype), jnp.ones((), dtype))


def remember(
    pairs: Pairs, s: Vector, y: Vector, M: Operator, forget: Array, axis: Axis
) -> Pairs:
    """Add a pair if its curvature is positive, or `forget` them all."""
    sy = vec.dot(s, y, axis)
    scale = sy / vec.dot(y, M(y), axis)
    usable = ~forget & (scale > 0) & jnp.isfinite(scale / sy)
    s, y = vec.where(usable, (s, y), (vec.zeros_like(s), vec.zeros_like(y)))
    weights = _push(jnp.where(usable, 1 / sy, 0), jnp.where(forget, 0, pairs.weights))
    return Pairs(
        s=list(map(_push, s, pairs.s)),
        y=list(map(_push, y, pairs.y)),
        weights=weights,
        scale=jnp.where(usable, scale, jnp.where(forget, 1, pairs.scale)),
    )


def confined(pairs: Pairs, free: Mask, M: Operator, axis: Axis) -> Pairs:
    """The part of each pair that is `free`, if that still has positive curvature."""
    s, y = only(free, pairs.s), only(free, pairs.y)
    sy = jax.vmap(functools.partial(vec.dot, axis=axis))(s, y)
    is_usable = (pairs.weights > 0) & (sy * pairs.weights > _SHARE)
    newest = [part[0] for part in y]
    scale = sy[0] / vec.dot(newest, M(newest), axis)
    scale = jnp.where(is_usable[0] & jnp.isfinite(scale), scale, pairs.scale)
    return Pairs(s, y, jnp.where(is_usable, 1 / sy, 0), scale)


def precondition(pairs: Pairs, M: Operator, g: Vector, axis: Axis) -> Vector:
    """Apply to g the scaled M, updated so that it takes each y to its s."""

    def remove(q: Vector, pair: tuple) -> tuple[Vector, Array]:
        s, y, weight = pair
        amount = weight * vec.dot(s, q, axis)
        return vec.add(q, -amount, y), amount

    def restore(z: Vector, pair: tuple) -> tuple[Vector, None]:
        s, y, weight, amount = pair
        return vec.add(z, amount - weight * vec.dot(y, z, axis), s), None

    rows = pairs.s, pairs.y, pairs.weights
    q, amounts = lax.scan(remove, g, rows)
    z = vec.scale(pairs.scale, M(q))
    return lax.scan(restore, z, (*rows, amounts), reverse=True)[0]


def _push(new: Array, old: Array) -> Array:
    return jnp.concatenate([new[None], old[:-1]])
