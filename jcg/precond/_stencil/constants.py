"""The constants that A sends to zero, as it does when no wall is fixed.

Rounding leaves the sum of a residual a little off zero. A cycle would answer that as it
does a point source, and CG would diverge long before x is accurate. So the cycle gets
fields with no mean, and the mean gets a weight as small as a smoother's.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jcg._core.batching.loops import when
from jcg._core.tracing.placement import vary, varying_axes
from jcg.precond._stencil.fields import add_up, along, apart, own
from jcg.precond._stencil.reading import Rows
from jcg.precond._stencil.stencil import Product, Stencil

# A row whose sum is within this many roundings of its entries adds up to zero.
_ROUNDINGS = 4


class Constants(NamedTuple):
    """One entry for each unknown of a node.

    Attributes:
        share: That of a cell in the mean, or 0 if A does not leave the constant free.
        weight: What the mean is multiplied by.
    """

    share: Array
    weight: Array

    @classmethod
    def of(cls, A: Product, rows: Rows, signs: Array, eps: float) -> "Constants":
        unknowns = along(jnp.arange(len(signs), dtype="int32"), -signs.ndim)
        noise = _ROUNDINGS * eps * add_up(rows.size + abs(rows.diagonal), 1)

        def is_free(unknown: Array) -> Array:
            ones = jnp.where(unknowns == unknown, abs(signs), 0)
            return jnp.all(abs(A(ones.astype(rows.diagonal.dtype))) <= noise)

        largest = (signs * own(rows.diagonal).real).max(_grid(signs), keepdims=True)
        count = abs(signs).sum(_grid(signs), keepdims=True).clip(min=1)
        share = lax.map(is_free, unknowns).reshape(count.shape) / count
        return cls(share, jnp.where(largest > 0, 1 / largest, 0))

    def kept_by(self, A: Stencil) -> Stencil:
        """A coarse stencil, without the rounding in the sums of its rows."""
        is_sum = along(~A.offsets.any(1), -A.blocks.ndim)
        blocks = jnp.where(is_sum & (self.share > 0), 0, A.blocks)
        return eqx.tree_at(lambda A: A.blocks, A, blocks)

    def around(self, cycle: Product, scales: Array, r: Array) -> Array:
        """The cycle for r less its mean, with a mean of its own."""

        def cells(u: Array) -> Array:
            return jnp.where(scales != 0, u, 0)

        def mean(u: Array) -> Array:
            def found() -> Array:
                sums = lax.collapse(apart(cells, u), 1).sum(1)
                return self.share * sums.reshape(self.share.shape)

            nothing = vary(jnp.zeros(self.share.shape, u.dtype), varying_axes(u))
            return when(self.share.any(), found, nothing)

        before = mean(r)
        z = cycle(r - cells(before))
        wanted = self.weight * before
        return apart(
            lambda z, got: z - cells(got) + jnp.sign(scales) * wanted, z, mean(z)
        )


def _grid(u: Array) -> tuple[int, ...]:
    return tuple(range(1, u.ndim))
