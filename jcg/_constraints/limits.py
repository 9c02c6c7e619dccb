"""Bounds on packed vectors, and the masks that say which unknowns they leave free."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jcg._core.vectors import vec
from jcg._core.vectors.vec import Axis, Operator, Vector

# A vector of booleans.
Mask = list[Array]


class Limits(NamedTuple):
    """A lower and an upper bound for each unknown. Either may be infinite."""

    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return list(map(jnp.clip, x, *self))

    def interior(self, x: Vector) -> Mask:
        """The unknowns that are on no bound."""
        return list(map(lambda p, low, high: (low < p) & (p < high), x, *self))

    def admits(self, v: Vector) -> Mask:
        """The entries that are within the limits, which do not fix them."""
        return list(map(lambda p, a, b: (a <= p) & (p <= b) & (a < b), v, *self))

    def cone(self, x: Vector) -> "Limits":
        """The limits on a direction in which x can set out."""
        lower = [
            vec.either(p <= a, 0, -jnp.inf) for p, a in zip(x, self[0], strict=True)
        ]
        upper = [
            vec.either(p >= b, 0, jnp.inf) for p, b in zip(x, self[1], strict=True)
        ]
        dtype = vec.real_dtype(x)
        return Limits(*([part.astype(dtype) for part in v] for v in (lower, upper)))

    def from_point(self, x: Vector) -> "Limits":
        """The limits on a move s from x.

        They are a rounding too wide, so that an s on one takes clip(x + s) to the bound
        exactly.
        """
        wider = 1 + 2 * jnp.finfo(vec.real_dtype(x)).eps
        return Limits(*(vec.scale(wider, vec.subtract(limit, x)) for limit in self))

    def room(self, x: Vector, d: Vector) -> Vector:
        """For each unknown, the t at which x + t d meets a bound, or infinity."""

        def of(x: Array, d: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(
                d == 0, vec.INFINITY, (jnp.where(d < 0, lower, upper) - x) / d
            )

        return list(map(of, x, d, *self))

    def are_crossed(self, axis: Axis) -> Array:
        """Whether some unknown has no finite value within them."""
        pairs = zip(*self, strict=True)
        crossed = [(a > b) | jnp.isposinf(a) | jnp.isneginf(b) for a, b in pairs]
        return count(crossed, axis) > 0


def select(mask: Mask, u: Vector, v: Vector) -> Vector:
    return list(map(jnp.where, mask, u, v))


def only(mask: Mask, v: Vector) -> Vector:
    """v within the mask and zero outside it, even where v is not finite."""
    return [jnp.where(m, part, 0) for m, part in zip(mask, v, strict=True)]


def others(mask: Mask) -> Mask:
    return [~part for part in mask]


def confined(mask: Mask, operator: Operator) -> Operator:
    """The rows and columns of an operator that are within the mask."""
    return lambda v: only(mask, operator(only(mask, v)))


def count(mask: Mask, axis: Axis) -> Array:
    return vec.total([part.astype("int32") for part in mask], axis)


def differ(u: list[Any], v: list[Any], axis: Axis) -> Array:
    return count([p != q for p, q in zip(u, v, strict=True)], axis) > 0


def least_positive(v: Vector, axis: Axis) -> Array:
    """The smallest entry above zero. Infinite if there is none."""
    return 1 / vec.max_abs([jnp.where(p > 0, 1 / p, 0) for p in v], axis)
