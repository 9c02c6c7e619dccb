"""The inverse of a small matrix that may be singular."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

# A Rayleigh quotient within this many roundings of zero stands for a null vector.
_ROUNDINGS = 8


def inverse(A: Array, eps: float) -> Array:
    """By Gauss-Jordan elimination, for each matrix in an array of shape (n, n, ...).

    An unknown whose pivot is lost in rounding depends on those before it, and is held
    at zero. So the result solves A x = b whenever that can be done, and does not
    magnify a null vector. No rows are exchanged, which suits a semidefinite A + A'.
    """
    n = len(A)
    index = jnp.arange(n, dtype="int32").reshape(n, *(1,) * (A.ndim - 2))
    sizes = abs(jnp.moveaxis(jnp.diagonal(A), -1, 0))

    def eliminate(j: Any, T: Array) -> Array:
        is_pivot, pivot = index == j, T[j, j]
        row, column = jnp.where(is_pivot, 1, T[j]), jnp.where(is_pivot, -1, T[:, j])
        # The pivot is v'A v, where v is the column down to the diagonal.
        bulk = jnp.where(index <= j, sizes * abs(column) ** 2, 0).sum(0)
        is_null = abs(pivot) <= _ROUNDINGS * eps * bulk
        row = jnp.where(is_null, 0, row / jnp.where(is_null, 1, pivot))
        return jnp.where(is_pivot | is_pivot[:, None], 0, T) - column[:, None] * row

    if A.ndim == 2:
        return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, A)
    T = A
    for j in range(n):
        T = eliminate(j, T)
    return T
