"""The V-cycle, and what it needs of the matrix of each level.

The set-up functions take arrays of NumPy on the host, or of JAX on the device.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array, lax

from jcg._core.operators.sparse_repeated import Repeated
from jcg._core.vectors.vec import matmul
from jcg.precond._multigrid.packed import Packed

# A smoother takes Jacobi steps of these lengths. They are the inverse roots of the
# Chebyshev polynomial of the fourth kind (Lottes, Numer. Linear Algebra Appl., 2023).
_SWEEPS = 2
_LENGTHS = np.sin(np.arange(1, _SWEEPS + 1) * np.pi / (2 * _SWEEPS + 1)) ** -2
# What is within this many roundings of zero, on the diagonal or in the spectrum of a
# coarse matrix, stands for a null vector of A. That must not be amplified.
_NULL_ENTRY, _NULL_EIGENVALUE = 16, 100


class Cycle(eqx.Module):
    """The levels, from the finest to the coarsest.

    Attributes:
        fine: The matrix of the first.
        coarse: Those of the others.
        transfers: For each level but the last, the P that leads to it, and its adjoint.
        weights: For each in turn, a diagonal W that keeps the eigenvalues of W A to 1.
        inverse: That of the last matrix, or None if that level is only smoothed.
    """

    fine: Repeated
    coarse: Packed
    transfers: Packed
    weights: Array
    inverse: Array | None

    @property
    def sizes(self) -> list[int]:
        return [self.fine.matrix.shape[0], *(at.shape[0] for at in self.coarse.places)]

    def __call__(self, b: Array, k: int = 0) -> Array:
        """An approximate solution for level k."""
        is_last, start = k == len(self.coarse.places), sum(self.sizes[:k])
        if is_last and self.inverse is not None:
            return matmul(self.inverse, b)

        def step(r: Array, length: Any) -> Array:
            return length * r * self.weights[start : start + len(r)]

        def sweep(state: tuple[Array, Array], length: Any) -> tuple[Any, None]:
            x, _ = state
            r = b - (self.coarse.product(k - 1, x) if k else self.fine(x))
            return (x + step(r, length), r), None

        # Loops keep the number of products in the program small. The next level stays
        # outside them, since XLA can take minutes to compile deeply nested loops.
        lengths = np.array([*_LENGTHS, 0], self.weights.dtype)  # The 0 is to get r.
        first = step(b, lengths[0])
        (x, r), _ = lax.scan(sweep, (first, first), lengths[1:])
        if not is_last:
            restricted = self.transfers.product(2 * k + 1, r)
            x += self.transfers.product(2 * k, self(restricted, k + 1))
        (x, _), _ = lax.scan(sweep, (x, r), lengths[:-1])
        return x


def smoother(
    diagonal: Any, bulk: Any, magnitudes: Callable[[Any], Any], eps: float
) -> tuple[Any, Any]:
    """The weights of a level, and the scaling that gives its matrix a unit diagonal.

    A coarse diagonal is a sum that cancels. `bulk` is what it would be if it did not.
    `magnitudes` multiplies by the absolute values of the matrix.
    """
    xp = diagonal.__array_namespace__()
    largest = xp.where(bulk.max() > 0, bulk.max(), 1)
    is_null = diagonal <= _NULL_ENTRY * eps * bulk
    scaling = 1 / xp.sqrt(xp.where(is_null, largest, diagonal))
    # Gershgorin's bound after diagonal scaling, row by row.
    return 1 / xp.where(is_null, largest, magnitudes(scaling) / scaling), scaling


def definite_inverse(A: Any, scaling: Any, eps: float) -> Any:
    """The inverse of the last matrix, with its null vectors left small."""
    xp = scaling.__array_namespace__()
    values, vectors = xp.linalg.eigh(scaling[:, None] * A * scaling)
    values, vectors = abs(values), scaling[:, None] * vectors
    highest = xp.maximum(values.max(), 1)
    values = xp.where(values < _NULL_EIGENVALUE * eps * highest, highest, values)
    return (vectors / values) @ vectors.conj().T


class Level(NamedTuple):
    """A level as pickles of format 2 have it. They look for it here."""

    A: Repeated
    weights: Array


class Transfer(NamedTuple):
    """The same for the way from a level to the next."""

    prolong: Repeated
    restrict: Repeated
