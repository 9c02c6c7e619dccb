"""The V-cycle, and what it needs of the matrix of each level.

The set-up functions take matrices of SciPy on the host, or our own on the device.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcg._core.operators.sparse_entries import magnitudes
from jcg._core.operators.sparse_repeated import Repeated
from jcg._core.vectors.vec import matmul

# A smoother takes Jacobi steps of these lengths. They are the inverse roots of the
# Chebyshev polynomial of the fourth kind (Lottes, Numer. Linear Algebra Appl., 2023).
_SWEEPS = 2
_LENGTHS = np.sin(np.arange(1, _SWEEPS + 1) * np.pi / (2 * _SWEEPS + 1)) ** -2
# What is within this many roundings of zero, on the diagonal or in the spectrum of a
# coarse matrix, stands for a null vector of A. That must not be amplified.
_NULL_ENTRY, _NULL_EIGENVALUE = 16, 100


class Level(NamedTuple):
    """`weights` is a diagonal W for which the eigenvalues of W A are at most 1."""

    A: Repeated
    weights: Array


class Transfer(NamedTuple):
    """The way from a level to the next, with P and its adjoint."""

    prolong: Repeated
    restrict: Repeated


def v_cycle(
    levels: list[Level], transfers: list[Transfer], inverse: Array | None, r: Array
) -> Array:
    """An approximate solution for the first level. `inverse` is that of the last."""
    level, *coarser = levels
    if not coarser and inverse is not None:
        return matmul(inverse, r)
    lengths = jnp.asarray(_LENGTHS, level.weights.dtype)

    def sweep(state: tuple[Array, ...], length: Array) -> tuple[Any, None]:
        x, r, step = state
        r = r - level.A(step)
        return (x + step, r, length * level.weights * r), None

    # Loops keep the number of products in the program, and its compile time, small.
    start = jnp.zeros_like(r), r, lengths[0] * level.weights * r
    (x, r, _), _ = lax.scan(sweep, start, jnp.roll(lengths, -1))
    correction = jnp.zeros_like(r)
    if coarser:
        (prolong, restrict), *further = transfers
        correction = prolong(v_cycle(coarser, further, inverse, restrict(r)))
    (x, _, step), _ = lax.scan(sweep, (x, r, correction), lengths)
    return x + step


def smoothers(
    matrices: list[Any], restrictions: list[Any], is_direct: bool, eps: float
) -> tuple[list[Any], Any]:
    """The weights of each level, and the inverse of the last if it `is_direct`."""
    diagonals = [A.diagonal().real for A in matrices]
    xp = diagonals[0].__array_namespace__()
    # A coarse diagonal is a sum that cancels. `bulk` is what it would be if it did not.
    bulk, weights = diagonals[0], []
    for A, diagonal, R in zip(matrices, diagonals, [None, *restrictions], strict=True):
        bulk = bulk if R is None else (magnitudes(R, 2) @ bulk).real
        largest = xp.where(bulk.max() > 0, bulk.max(), 1)
        is_null = diagonal <= _NULL_ENTRY * eps * bulk
        scaling = xp.where(is_null, largest, diagonal) ** -0.5
        # Gershgorin's bound after diagonal scaling, row by row.
        sums = (magnitudes(A, 1) @ scaling).real / scaling
        weights.append(1 / xp.where(is_null, largest, sums))
    if not is_direct:
        return weights, None
    values, vectors = xp.linalg.eigh(scaling[:, None] * A.todense() * scaling)
    values, vectors = abs(values), scaling[:, None] * vectors
    highest = xp.maximum(values.max(), 1)
    values = xp.where(values < _NULL_EIGENVALUE * eps * highest, highest, values)
    return weights, (vectors / values) @ vectors.conj().T
