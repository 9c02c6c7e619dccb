"""A stencil on a grid, and its products.

Every grid wraps round. A wall is then a place where the links are zero, which need not
be known while tracing.
"""

import functools
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg.precond._stencil.fields import apart, times, window

Product = Callable[[Array], Array]


class Stencil(eqx.Module):
    """(A u)[i] = S[0, i] u[i] + Σ S[o, i] (u[i + o] - u[i]), over the offsets o.

    So S[0] is the sum of a row, and not its diagonal. A smooth field has so little
    energy that on a coarse level the rounding of a diagonal would swamp it.

    Attributes:
        blocks: S, with shape (offsets, k, k, *sides).
    """

    blocks: Array
    reach: tuple[int, ...] = eqx.field(static=True)

    @property
    def offsets(self) -> np.ndarray:
        return np.argwhere(np.ones(2 * np.array(self.reach) + 1)) - self.reach

    def __call__(self, u: Array) -> Array:
        # A loop that reads slices of one padded copy has no bounds to test.
        margin, terms = np.r_[0, self.reach], []
        padded = apart(lambda u: window(u, -margin, u.shape + 2 * margin), u)
        for block, offset in zip(self.blocks, self.offsets, strict=True):
            start = np.r_[0, self.reach + offset]
            there = lax.slice(padded, start, start + u.shape)
            terms.append(times(block, there - u if offset.any() else u))
        return functools.reduce(operator.add, terms)

    def dense(self) -> Array:
        """The matrix, for fields that are flattened."""
        shape = self.blocks.shape[2:]
        index = np.arange(n := math.prod(shape), dtype="int32").reshape(shape)
        columns = [np.roll(index, -o, range(1, index.ndim)) for o in self.offsets]
        middle = len(columns) // 2
        diagonal = 2 * self.blocks[middle] - self.blocks.sum(0)
        entries = self.blocks.at[middle].set(diagonal)
        places = index[None, :, None], np.stack(columns)[:, None]
        return jnp.zeros((n, n), entries.dtype).at[places].add(entries)
