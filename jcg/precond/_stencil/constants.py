"""The constants that A sends to zero, as it does when no wall is fixed.

Rounding leaves the sum of a residual a little off zero. A cycle would answer that as it
does a point source, and CG would diverge long before x is accurate. So the cycle gets
fields with no mean, and the mean gets a weight as small as a smoother's.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jcg.precond._stencil.fields import add_up, along, own
from jcg.precond._stencil.reading import Rows
from jcg.precond._stencil.stencil import Product, Stencil

_ROUNDINGS = 4


class Constants(NamedTuple):
    """For each unknown of a node: whether it `is_free`, and the weight of its mean."""

    is_free: Array
    weight: Array

    @classmethod
    def of(cls, A: Product, rows: Rows, signs: Array, eps: float) -> "Constants":
        unknowns = along(jnp.arange(len(signs), dtype="int32"), -signs.ndim)
        noise = _ROUNDINGS * eps * add_up(rows.size + abs(rows.diagonal), 1)

        def is_free(unknown: Array) -> Array:
            ones = jnp.where(unknowns == unknown, abs(signs), 0)
            return jnp.all(abs(A(ones.astype(rows.diagonal.dtype))) <= noise)

        largest = (signs * own(rows.diagonal).real).max(_grid(signs), keepdims=True)
        weight = jnp.where(largest > 0, 1 / largest, 0)
        return cls(lax.map(is_free, unknowns).reshape(weight.shape), weight)

    def kept_by(self, A: Stencil) -> Stencil:
        """A coarse stencil, without the rounding in the sums of its rows."""
        is_sum = along(~A.offsets.any(1), -A.blocks.ndim)
        blocks = jnp.where(is_sum & self.is_free, 0, A.blocks)
        return eqx.tree_at(lambda A: A.blocks, A, blocks)

    def around(self, cycle: Product, signs: Array, r: Array) -> Array:
        cells = abs(signs)
        share = self.is_free / cells.sum(_grid(r), keepdims=True).clip(min=1)

        def mean(u: Array) -> Array:
            return share * jnp.sum(cells * u, _grid(u), keepdims=True)

        z = cycle(r - cells * mean(r))
        return z - cells * mean(z) + signs * self.weight * mean(r)


def _grid(u: Array) -> tuple[int, ...]:
    return tuple(range(1, u.ndim))
