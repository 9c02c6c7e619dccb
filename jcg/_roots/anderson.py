"""Anderson's extrapolation (J. ACM 12, 1965; Walker and Ni, SINUM 49, 2011).

Let r = f(x) - x, and let ΔX and ΔR hold the last few changes in x and in r. Then

    γ = argmin ‖r - ΔR γ‖² + ν² ‖γ‖²        x⁺ = x - ΔX γ + β (r - ΔR γ).

Each column of ΔR carries the rounding ν of f, so this is the least residual that can be
expected. The mixing β is 1 unless f is seen to expand distances.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jcg._core.vectors import blocks, vec
from jcg._core.vectors.blocks import Block
from jcg._core.vectors.vec import Axis, Vector
from jcg._linear.checking.goal import FALL


class Image(NamedTuple):
    """A point x with f(x)."""

    x: Vector
    fx: Vector

    @property
    def r(self) -> Vector:
        return vec.subtract(self.fx, self.x)


class Secants(NamedTuple):
    """The changes in x and in r, each divided by the length of that in r.

    Attributes:
        gram: ΔR'ΔR.
        sizes: Those lengths. A column that is not in use has zero.
        last: Where the newest change ended.
        turn: It picks the column to replace, and is the same throughout a batch.
    """

    dX: Block
    dR: Block
    gram: Array
    sizes: Array
    mixing: Array
    last: Image
    turn: Array

    @classmethod
    def none(cls, rank: int, like: Vector) -> "Secants":
        block, zero = blocks.zeros(rank, like), vec.zeros_like(like)
        gram = jnp.zeros((rank, rank), vec.real_dtype(like))
        return cls(
            block, block, gram, gram[0], 1 + gram[0, 0], Image(zero, zero), jnp.int32(0)
        )

    def restarted(self, condition: Array, origin: Image) -> "Secants":
        last = vec.where(condition, origin, self.last)
        return self._replace(sizes=jnp.where(condition, 0, self.sizes), last=last)

    def damped(self, condition: Array) -> "Secants":
        return self._replace(mixing=self.mixing / vec.either(condition, FALL, 1))

    def after(self, here: Image, axis: Axis) -> "Secants":
        """With the change from the last point to this one, in place of the oldest."""
        dx, dr = vec.subtract(here.x, self.last.x), vec.subtract(here.r, self.last.r)
        moved, size = vec.norms(dx, dr, axis=axis)
        is_usable = (size > 0) & jnp.isfinite(moved / size + size)
        dx, dr = vec.where(
            is_usable, [vec.divide(v, size) for v in (dx, dr)], 2 * [vec.zeros_like(dx)]
        )
        column = self.turn % len(self.sizes)
        dX = blocks.with_shared_row(self.dX, column, dx)
        dR = blocks.with_shared_row(self.dR, column, dr)
        row, is_new = (
            blocks.inner(dR, dr, axis).real,
            jnp.arange(len(self.gram)) == column,
        )
        gram = jnp.where(is_new, row[:, None], self.gram)
        gram = jnp.where(is_new[:, None], row, gram)
        sizes = jnp.where(is_new, jnp.where(is_usable, size, 0), self.sizes)
        # If f does not expand, then ‖Δr‖ ≤ 2 ‖Δx‖.
        mixing = jnp.fmin(2 * moved / size, 2 * self.mixing).clip(max=1)
        mixing = jnp.where(is_usable, mixing, self.mixing)
        return Secants(dX, dR, gram, sizes, mixing, here, self.turn + 1)

    def extrapolate(
        self, rounding: Array, is_wanted: Array, is_bold: Array, axis: Axis
    ) -> Vector:
        """The next x. γ counts if it `is_wanted`, and leads along r or `is_bold`."""
        x, r, eps = self.last.x, self.last.r, jnp.finfo(self.gram.dtype).eps
        noise = jnp.minimum(rounding / self.sizes, 1 / eps) ** 2 + FALL * eps
        is_used = is_wanted & (self.sizes > 0)
        gram = jnp.where(is_used & is_used[:, None], self.gram, 0)
        gamma = _solve(
            gram + jnp.diag(jnp.where(is_used, noise, 1)),
            jnp.where(is_used, blocks.inner(self.dR, r, axis).real, 0),
        )
        rest = vec.subtract(r, blocks.combine(gamma, self.dR))
        move = vec.subtract(
            vec.scale(self.mixing, rest), blocks.combine(gamma, self.dX)
        )
        is_along = vec.dot(move, vec.divide(r, vec.power_of_two(rounding)), axis) > 0
        return vec.add(
            x, 1, vec.where(is_bold | is_along, move, vec.scale(self.mixing, r))
        )


def _solve(G: Array, b: Array) -> Array:
    """Gauss-Jordan elimination for a small, definite G. LAPACK is slow in a batch."""

    def eliminate(k: Array, rows: Array) -> Array:
        pivot = rows[k] / rows[k, k]
        is_pivot = (jnp.arange(len(G)) == k)[:, None]
        return jnp.where(is_pivot, pivot, rows - rows[:, k, None] * pivot)

    return lax.fori_loop(0, len(G), eliminate, jnp.hstack([G, b[:, None]]))[:, -1]
