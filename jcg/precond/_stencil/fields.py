"""Operations on fields, written so that XLA makes few kernels of them, and quick ones.

A field has shape (k, *sides), for k unknowns at a node, and blocks have shape
(k, k, *sides). The axes of the grid are counted from the end.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.batching.loops import settler
from jcg._core.tracing.placement import most_shards


def add_up(terms: Array, axis: int = 0) -> Array:
    """The sum along a short axis. XLA fuses this, as it would not a reduction."""
    return functools.reduce(operator.add, jnp.unstack(terms, axis=axis))


def times(blocks: Array, u: Array) -> Array:
    """The product of a small matrix and a vector at each node."""
    return add_up(blocks * u[None], 1)


def own(blocks: Array) -> Array:
    """The diagonal of each block."""
    return add_up(blocks * identity(blocks))


def identity(blocks: Array) -> np.ndarray:
    k, _, *sides = blocks.shape
    return np.eye(k, dtype=blocks.dtype).reshape(k, k, *(1 for _ in sides))


def along(values: Any, axis: int) -> Any:
    """A vector that broadcasts along an axis."""
    return values.reshape(-1, *(1,) * (-axis - 1))


def window(u: Array, start: Sequence[int], shape: Sequence[int]) -> Array:
    """A block of the periodic extension of u."""
    if most_shards(u) > 1:  # A gather is one kernel, but would fetch every shard.
        for axis, (first, size) in enumerate(zip(start, shape, strict=True)):
            n = u.shape[axis]
            ends = [first, *range((first // n + 1) * n, first + size, n), first + size]
            parts = (
                lax.slice_in_dim(u, a % n, a % n + b - a, 1, axis)
                for a, b in itertools.pairwise(ends)
            )
            u = jnp.concatenate(list(parts), axis)
        return u
    index: Any = np.uint32(0)
    for axis, (n, first) in enumerate(zip(u.shape, start, strict=True)):
        cell = lax.broadcasted_iota("uint32", (*map(int, shape), 1), axis)
        cell = lax.rem(cell + np.uint32(first % n), np.uint32(n)) if first else cell
        index = index * np.uint32(n) + cell
    numbers = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(u.ravel(), index, numbers, (1,), mode="promise_in_bounds")


def rolled(u: Array, by: int, axis: int) -> Array:
    """`jnp.roll`, of which XLA would make three kernels along the last axis."""
    if axis != -1:
        return jnp.roll(u, by, axis)
    return window(u, [0] * (u.ndim - 1) + [-by], u.shape)


def apart(function: Callable[..., Array], *args: Any) -> Array:
    """function(*args), which XLA is not to fuse with what comes before or after.

    It would compute a level again for each cell of the next that reads it. This way it
    also makes the same kernels wherever the function is called, and compiles them once.
    """
    if jax.__version_info__ >= (0, 12) or jax.default_backend() != "cpu":
        return lax.optimization_barrier(function(*lax.optimization_barrier(args)))
    # Older versions drop barriers on CPU, but keep a branch that is always taken.
    like, settle = jax.eval_shape(function, *args), settler(args)
    return lax.cond(
        lax.optimization_barrier(np.True_),
        lambda: settle(function(*args)),
        lambda: settle(jnp.zeros(like.shape, like.dtype)),
    )
