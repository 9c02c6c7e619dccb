"""The way between a grid and the one with every second cell along some of its axes.

A dropped cell is interpolated from the two beside it so that its equation holds, for a
field that varies along that axis alone. So the flux is continuous across a jump, and
nothing passes through a wall. This is done for one axis after another.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg.precond._stencil.fields import add_up, along, apart, rolled

# Shares are multiples of 1 / this, the root of float32's eps. They then add up to 1
# exactly, and none is so small that its coarse unknown would be made of rounding.
_PARTS = 2**12


class Transfer(NamedTuple):
    """P, and its transpose. Axes are counted from the end.

    Attributes:
        scales: The factor for each row of A, or 0 for an unknown that P leaves out.
        shares: For each axis and each dropped cell: the share of its value that leaks
            away, and the share of the cell after it. The one before has the rest.
    """

    scales: Array
    shares: dict[int, Array]

    @classmethod
    def of(cls, scales: Array, faces: dict[int, Array], wraps: Array) -> "Transfer":
        """From the rows leak·u[i] + before·(u[i] - u[i-1]) + after·(u[i] - u[i+1])."""
        shares: dict[int, Array] = {}
        for axis, parts in sorted(faces.items()):
            parts, n = _every_second(parts, 1, axis), scales.shape[axis]
            for other, earlier in shares.items():
                parts = _restrict(
                    parts, _every_second(earlier, 1, axis)[:, None], other
                )
            # With no link along the axis a cell takes the mean, to keep a constant.
            has_next = wraps[axis] | along(np.arange(1, n, 2) < n - 1, axis)
            part = along(np.arange(3), -parts.ndim)
            mean = (part == 1) | (part == 2) & has_next
            parts = jnp.where(add_up(parts) == 0, mean, parts)
            shares[axis] = jnp.round(_PARTS * parts[::2] / add_up(parts)) / _PARTS
        return cls(scales, shares)

    def prolong(self, u: Array, is_scaled: bool = False) -> Array:
        for axis in sorted(self.shares, reverse=True):
            leak, after = _padded(self.shares[axis], u.shape[axis], axis)
            between = u - leak * u + after * (rolled(u, -1, axis) - u)
            pairs = jnp.stack([u, between], axis)
            u = lax.collapse(pairs, u.ndim + axis, u.ndim + axis + 2)
            u = lax.slice_in_dim(u, 0, self.scales.shape[axis], axis=axis)
        return self._factors(is_scaled) * u

    def restrict(self, r: Array, is_scaled: bool = True) -> Array:
        first, *others = sorted(self.shares)

        def scaled(r: Array) -> Array:
            return _restrict(self._factors(is_scaled) * r, self.shares[first], first)

        r = apart(scaled, r)
        for axis in others:
            r = apart(functools.partial(_restrict, axis=axis), r, self.shares[axis])
        return r

    def _factors(self, is_scaled: bool) -> Array:
        return self.scales if is_scaled else self.scales != 0


def _restrict(r: Array, shares: Array, axis: int) -> Array:
    (leak, after), kept, dropped = shares, *(_every_second(r, j, axis) for j in (0, 1))
    back, on = (
        _padded(w * dropped, kept.shape[axis], axis) for w in (1 - leak - after, after)
    )
    return kept + back + rolled(on, 1, axis)


def _every_second(x: Array, first: int, axis: int) -> Array:
    return lax.slice_in_dim(x, first, None, 2, axis)


def _padded(x: Array, size: int, axis: int) -> Array:
    """On an odd side, no cell is dropped after the last."""
    widths = [(0, 0)] * x.ndim
    widths[axis] = 0, size - x.shape[axis]
    return jnp.pad(x, widths)
